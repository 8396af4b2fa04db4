import os
import shlex
from collections import defaultdict
from math import inf

import pytest

from controller.cli.interview import Interview
from controller.tools.new_rig import new_rig
from drivers.link import PlantInfo
from protocol.errors import BadInput
from protocol.rig import load_rig
from sim_plant.rigs import RIGS
from tests.runtime.rigs import LAG
from tests.support.wire_plant import WirePlant

TWO_BY_ONE = {"A": [[0.9]], "B": [[0.1, 0.2]], "C": [[1.0]]}
LIMITS = ("--u-min", "-2", "--u-max", "2")


@pytest.mark.slow
def test_flags_write_a_rig_that_learns_and_the_plant_is_not_moved(bench):
    plant = WirePlant(bench, **LAG)
    assert bench.run("init", "--endpoint", bench.plant_endpoint, *LIMITS, "--y-max", "9").returncode == 0
    assert [(m["type"], m["u_safe"]) for m in plant.messages] == [("hello", [0.0])]
    bench.start("run", "rig.toml", "--arm", "--lockstep")
    assert bench.run("ctl", "wait").returncode == 0
    assert (
        "already running" in bench.run("init", "b.toml", "--endpoint", bench.plant_endpoint, *LIMITS).stderr
    )


def test_questions_are_asked_again_until_the_answer_fits(bench):
    bench.plant(TWO_BY_ONE, "--pty", "port", "--clock", "plant", "--period", "0.05")
    answers = ["port", "", "1", "0", "1,2,3", "11, 21", "0", "1", "", "80", "", ""]
    result = bench.run("init", input="\n".join(answers) + "\n")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "must be above" in result.stdout
    assert "wanted 2 number(s)" in result.stdout
    rig = load_rig(bench.folder / "rig.toml")
    assert (rig.period, rig.file.plant.driver, rig.file.plant.port) == (0.05, "serial", "port")
    assert (rig.u_max.tolist(), rig.u_safe.tolist(), rig.u0.tolist()) == ([11, 21], [1, 1], [5, 9])
    assert (rig.file.limits.y_min, rig.file.limits.y_max) == (None, [80])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--u-min", "1", "--u-max", "2"), "--u-safe is needed"),
        (("--u-min", "0", "--u-max", "1,5"), "decimal point"),
        ((), "no answer"),
    ],
)
def test_nothing_is_written_without_sound_limits(bench, flags, words):
    bench.plant()
    result = bench.run("init", "--endpoint", bench.plant_endpoint, *flags, input="")
    assert (result.returncode, words in result.stderr) == (2, True), result.stderr
    assert not (bench.folder / "rig.toml").exists()


@pytest.mark.slow
def test_a_file_is_overwritten_only_when_asked(bench):
    bench.plant()
    (path := bench.folder / "rig.toml").write_text("mine")
    assert bench.run("init", "--endpoint", bench.plant_endpoint, *LIMITS).returncode == 2
    assert path.read_text() == "mine"
    assert bench.run("init", "--endpoint", bench.plant_endpoint, *LIMITS, "--force").returncode == 0
    assert load_rig(path).u_max.tolist() == [2]


@pytest.mark.slow
def test_a_working_range_needs_no_amplitude_and_is_asked_for_at_a_terminal(bench):
    bench.plant()
    flags = ("init", "--force", "--endpoint", bench.plant_endpoint, *LIMITS, "--y-min", "-9", "--y-max", "9")
    assert bench.run(*flags, "--setpoint-min", "-1", "--setpoint-max", "4").returncode == 0
    rig = load_rig(bench.folder / "rig.toml")
    assert rig.channels(1).working_range.tolist() == [[-1], [4]]
    assert rig.surveys(1) and not rig.has_amplitude
    for bad in (("-1", "9"), ("4", "1")):
        assert bench.run(*flags, "--setpoint-min", bad[0], "--setpoint-max", bad[1]).returncode == 2

    keyboard, terminal = os.openpty()
    os.write(keyboard, b"\n\n-2\n2\n\n-9\n9\n1\n0.5\n3\n\n\n")
    result = bench.run(*flags[:4], "--period", "0.01", stdin=terminal, timeout=60)
    os.close(keyboard), os.close(terminal)
    assert "must be above" in result.stdout
    assert load_rig(bench.folder / "rig.toml").channels(1).working_range.tolist() == [[1], [3]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chamber", "drive"])
def test_the_line_that_a_plant_prints_describes_it(bench, name):
    line = next(line for line in bench.plant(name).output.splitlines() if "etaloop init" in line)
    result = bench.run(*shlex.split(line)[1:])
    assert (result.returncode, "warning" in result.stdout) == (0, False), result.stderr
    file, simulated = load_rig(bench.folder / "rig.toml").file, RIGS[name]
    assert (file.excitation, file.learning.u0, file.cost.Qy, file.cost.R) == (None,) * 4
    assert (*file.channels.inputs, *file.channels.outputs) == simulated.input_names + simulated.output_names
    keys = dict(file.limits) | dict(file.regulation)
    for stem, rows in simulated.bounds.items():
        assert [keys[f"{stem}_min"], keys[f"{stem}_max"]] == rows.tolist()


@pytest.mark.slow
def test_any_shape_is_asked_for_at_a_terminal_and_a_slip_is_asked_again(bench):
    bench.plant({"A": [[0.9]], "B": [[0.1, -0.1]], "C": [[1.0], [1.0], [0.0]]})
    answers = [
        *("heater", "heater, cooler", "wall, air, outdoors"),
        *("free", "hold", "disturbance", "Free", "", "disturbance"),
        *("5", "0", "1", "", "-20", "90, 80, none"),
        *("0", "85", "0", "50"),
        *("", "70", "", "70, none, none"),
    ]
    keyboard, terminal = os.openpty()
    os.write(keyboard, "\n".join(answers).encode() + b"\n")
    result = bench.run("init", "--endpoint", bench.plant_endpoint, stdin=terminal, timeout=60)
    os.close(keyboard), os.close(terminal)
    assert result.returncode == 0, result.stdout + result.stderr
    for complaint in ("must have 2 entries", "'hold'", "must lie between", "which no input moves"):
        assert complaint in result.stdout
    file = load_rig(bench.folder / "rig.toml").file
    assert (file.channels.inputs, file.channels.roles) == (
        ["heater", "cooler"],
        ["free", "held", "disturbance"],
    )
    assert (file.regulation.setpoint_max, file.limits.y_max) == ([50], [90, 80, inf])
    assert (file.regulation.keep_min, file.regulation.keep_max, file.excitation) == (
        None,
        [70, inf, inf],
        None,
    )


def written(tmp_path, **flags):
    """For a plant with one input and two outputs."""
    interview = Interview(defaultdict(lambda: None, {"u_min": "-1", "u_max": "1"} | flags))
    interview.conduct(PlantInfo(1, 2, "host"), False)
    return new_rig(tmp_path / "rig.toml", {"driver": "zmq"} | interview.answers, PlantInfo(1, 2, "host")).file


@pytest.mark.parametrize(
    ("outputs", "roles", "keep_max"),
    [
        ("Infinity speed,I [A]", "held,free", "inf,6"),
        (" Infinity speed; I [A]; ", "Held Free", "None 6"),
        ('["Infinity speed", "I [A]"]', "['held', 'free']", "[inf, 6.0]"),
    ],
)
def test_lists_are_read_as_people_type_them(tmp_path, outputs, roles, keep_max):
    file = written(tmp_path, outputs=outputs, roles=roles, keep_max=keep_max)
    assert (file.channels.outputs, file.channels.roles) == (["Infinity speed", "I [A]"], ["held", "free"])
    assert file.regulation.keep_max == [inf, 6]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"roles": "held"}, "one role for each of 2"),
        ({"roles": "free,free"}, "at least one held"),
        ({"outputs": "a,a"}, "a name of its own"),
        ({"inputs": "a", "outputs": "b,a"}, "a names both an input and an output"),
        ({"roles": "held,free", "setpoint_min": "1,2", "setpoint_max": "3"}, "1 number.*for y1,"),
        ({"y_max": "9", "keep_max": "none,10"}, "must lie between"),
    ],
)
def test_flags_that_do_not_fit_the_plant_are_refused(tmp_path, flags, words):
    with pytest.raises(BadInput, match=words):
        written(tmp_path, **flags)


def test_too_few_inputs_for_the_held_outputs_get_a_test_signal_and_a_warning(tmp_path, capsys):
    assert written(tmp_path, setpoint_min="1", setpoint_max="2").excitation.amplitude == [0.2]
    assert "--roles" in capsys.readouterr().out
