"""Files as released versions stored them. They must open, whole, for ever: never write them again."""

from pathlib import Path

from controller import api
from controller.analysis.report import render_report
from controller.analysis.run_log import read_run

LOG = Path(__file__).with_name("run-format-1.mcap")  # a run of `etaloop demo`


def test_a_format_1_run_log_opens_whole_with_its_gains():
    run = api.read_run(LOG)
    assert (run.complete, run.period, run.inputs, run.outputs) == (
        True,
        0.05,
        ["elevator"],
        ["angle of attack"],
    )
    assert run.k.tolist() == list(range(129))
    assert (run.y[-1].tolist(), run.setpoint[-1].tolist()) == ([0.09952817695875116], [0.1])
    assert [(k, gain.states, gain.grade) for k, gain in run.gains] == [
        (0, 9, None),
        (56, 9, "firm"),
        (58, 9, None),
        (58, 9, "firm"),
        (58, 13, "firm"),
    ]
    assert run.gains[1][1].evidence["method"] == "si"
    assert "Learned a firm gain" in render_report(read_run(LOG))[1].headline
