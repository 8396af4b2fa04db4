"""`etaloop ctl sweep` and `get-sweep`, on the real daemon."""

import csv
import json
import signal
import subprocess
import sys

import control
import numpy as np
import pytest

from controller.analysis.own_files import require_replaceable
from controller.analysis.report.bode import bode_file
from controller.analysis.sweep_result import Sweep
from protocol.errors import Refusal
from tests.analysis.sweeps import swept
from tests.runtime.rigs import PUSH, write_gain
from tests.support.in_process import etaloop

pytestmark = pytest.mark.slow
NAME = "=cmd|' /C calc'!A0"


def regulating(bench, *flags):
    bench.plant({"A": [[0.9]], "B": [[0.1]], "C": [[1.0]], "sensor_noise": 0.001})
    learning = {"method": "none", "start_gain": write_gain(bench, PUSH)}
    daemon = bench.daemon("--arm", *flags, learning=learning, channels={"outputs": [NAME]})
    daemon.wait_for_state("regulating")
    daemon.wait_ticks(250)
    return daemon, lambda *arguments: etaloop(bench.folder, "ctl", "--endpoint", daemon.endpoint, *arguments)


def test_it_prints_the_margins_and_saves_a_true_table_a_plot_and_a_log_for_the_report(bench):
    daemon, ctl = regulating(bench, "--lockstep")
    assert "no sweep has finished" in ctl("get-sweep").stderr
    done = ctl("sweep", "--f-min", 1, "--f-max", 50, "--table", "a.csv", "--plot", "a.png")
    found = json.loads(ctl("get-sweep").stdout)
    assert done.returncode == 0 and "it will take" in done.stdout.splitlines()[0]
    assert f"{found['sensitivity_peak']:.2f}\nmodel" in done.stdout
    assert all(warning in done.stderr for warning in found["warnings"])
    with (bench.folder / "a.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["response"] == "plant"]
    hertz, size, phase = (
        [float(x[key]) for x in rows] for key in ("frequency (Hz)", "magnitude", "phase (degrees)")
    )
    truth = control.tf(0.1, [1, -0.9], 0.005)(np.exp(2j * np.pi * 0.005 * np.array(hertz)))
    assert hertz == found["frequency"] and {row["to"] for row in rows} == {f"'{NAME}"}
    assert size * np.exp(1j * np.radians(phase)) == pytest.approx(truth, rel=0.05)
    assert (bench.folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ctl("get-sweep", "--table", "a.csv", "--plot", "a.png").returncode == 0  # they are etaloop's own
    daemon.end()
    report = etaloop(bench.folder, "report", "runs", "--out", "a.html").stdout
    assert (
        f"(tick {found['tick']}): gain margin" in report and f"peak {found['sensitivity_peak']:.2f}" in report
    )


def test_a_bad_destination_is_refused_before_the_rig_is_moved(bench):
    daemon, ctl = regulating(bench, "--lockstep")
    (mine := bench.folder / "mine.csv").write_text("frequency (Hz),gain\n1,2\n")
    (bench.folder / "folder.svg").mkdir()
    for flags, status, message in (
        (["--table", mine], 1, "--force"),
        (["--table", "run.mcap", "--force"], 2, "must end in .csv"),
        (["--plot", "a.jpg"], 2, ".png or .svg or .pdf"),
        (["--plot", "absent/a.pdf"], 2, "not a folder"),
        (["--plot", "folder.svg"], 2, "it is a folder"),
        (["--plot", "a.svg", "--no-wait"], 2, "get-sweep"),
        (["--f-max", "1e6"], 1, "half the rate"),
    ):
        result = ctl("sweep", *flags)
        assert result.returncode == status and message in result.stderr, result
    assert daemon.status()["sweep"] is None and mine.read_text().endswith("1,2\n")
    assert ctl("sweep", "--table", mine, "--force").returncode == 0 and "sensitivity" in mine.read_text()


def test_ctrl_c_or_another_command_cuts_it_short_and_the_rig_goes_on(bench):
    daemon, ctl = regulating(bench)
    for cut, reason in (
        (lambda process: process.popen.send_signal(signal.SIGINT), "Ctrl-C"),
        (lambda process: process.popen.terminate(), "a signal"),
        (lambda _: daemon.do("set_gain", gain=PUSH), "another command"),
    ):
        waiting = bench.start(
            "ctl", "--endpoint", daemon.endpoint, "sweep", "--f-min", 0.05, "--table", "a.csv"
        )
        waiting.wait_for_output("it will take")
        assert " left\n" in ctl("status").stdout
        cut(waiting)
        assert waiting.popen.wait(30) == 1 and reason in waiting.output
        assert ((status := daemon.status())["state"], status["sweep"]["state"]) == ("regulating", "ended")
        daemon.wait_ticks(150)
    assert not (bench.folder / "a.csv").exists()
    assert ctl("sweep", "--f-min", 0.05, "--no-wait").returncode == 0
    assert "░" in bench.run("watch", "--once", "--endpoint", daemon.endpoint).stdout


@pytest.mark.parametrize("form", ["png", "svg", "pdf"])
def test_a_plot_replaces_only_a_plot_of_a_sweep(tmp_path, form):
    from matplotlib.figure import Figure

    (path := tmp_path / f"a.{form}").write_bytes(bode_file(Sweep(swept(inputs=["$\\bad{$ 温度"])), form))
    require_replaceable([path], "bode", force=False)
    Figure().savefig(path)
    with pytest.raises(Refusal, match="not a Bode plot"):
        require_replaceable([path], "bode", force=False)


def test_ctl_starts_without_the_heavy_libraries():
    code = "import sys, controller.cli.ctl; print({'numpy', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
