import pytest

from sim_plant.rigs import RIGS


def test_the_help_names_every_rig(bench):
    text = bench.run("plant", "--help").stdout
    assert [name for name in RIGS if name not in text] == []


def test_a_rig_says_how_to_run_it(bench):
    assert (
        f"etaloop init --endpoint {bench.plant_endpoint} --period 0.3 --u-min 0 --u-max 1 --y-min 0 "
        "--y-max 290 --setpoint-min 180 --setpoint-max 250\n  etaloop run rig.toml --arm --lockstep"
    ) in bench.plant("hotend").output


@pytest.mark.slow
def test_the_pid_that_maglev_prints_holds_its_ball(bench):
    output = bench.plant("maglev").output
    assert "--u0 1\n" in output
    assert "pid = {kp = -0.13, ki = -0.2, kd = -0.004, setpoint = 10.0}" in output
    limits = {"u_min": [0.0], "u_max": [2.5], "y_min": 9.0, "y_max": 11.0}
    learning = {"method": "none", "u0": [1.0], "pid": RIGS["maglev"].start_pid.table}
    daemon = bench.daemon("--arm", "--lockstep", period=0.002, limits=limits, learning=learning)
    daemon.wait_for_state("regulating")
    daemon.wait_ticks(500)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["hotned"], "Did you mean hotend?"),
        (["hotend", "--noise", "-1"], "--noise"),
        (["hotend", "--dead-time", "-1"], "--dead-time"),
        (["maglev", "--period", "60"], "too far"),
    ],
)
def test_bad_usage_is_explained(bench, arguments, words):
    result = bench.run("plant", *arguments, "--endpoint", bench.plant_endpoint, timeout=60)
    assert result.returncode == 2
    assert words in result.stderr
