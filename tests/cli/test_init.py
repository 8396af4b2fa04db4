import os

import pytest

from protocol.rig import load_rig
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
    os.write(keyboard, b"-2\n2\n\n-9\n9\n1\n0.5\n3\n")
    result = bench.run(*flags[:4], "--period", "0.01", stdin=terminal, timeout=60)
    os.close(keyboard), os.close(terminal)
    assert "must be above" in result.stdout
    assert load_rig(bench.folder / "rig.toml").channels(1).working_range.tolist() == [[1], [3]]
