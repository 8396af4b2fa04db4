"""What the daemon says of a gain with no period, and of a sensor that is not on the plant."""

import numpy as np
import pytest

from controller.learning.record import Record
from controller.model.gain import constant_gain
from controller.runtime.ipc.jobs import Learn
from controller.runtime.learner.fit import fit
from tests.learning.auto import recorded
from tests.runtime.rigs import write_gain
from tests.support.wire_plant import WirePlant

GAIN = {"G1": [[0.0]], "G2": [[0.0, 1.0]], "K": [[0.1]], "u0": [0.0], "y0": [0.0]}
LAG = {"A": [[0.9]], "B": [[0.1]], "C": [[1.0]]}
WARNING = "the gain has no period, so it is taken to be for the rig's 0.005 s"


def warned(content):
    return any(WARNING in warning for warning in content.get("warnings", ()))


def test_a_gain_with_no_period_is_warned_of_while_it_is_in(bench):
    WirePlant(bench, **LAG)
    daemon = bench.daemon("--arm", learning={"method": "none", "start_gain": write_gain(bench, GAIN)})
    assert warned(daemon.wait_for_state("regulating"))
    daemon.wait_for_output(WARNING)
    assert not warned(daemon.do("set_gain", gain=GAIN | {"period": 0.005})) and not warned(daemon.status())
    assert not warned(daemon.do("set_gain", gain={"K": [[0.2]]}))
    assert warned(daemon.do("set_gain", gain=GAIN)) and warned(daemon.status())
    daemon.wait_until(lambda _: daemon.output.count(WARNING) == 2)
    assert WARNING in bench.run("ctl", "--rig", daemon.rig, "set-gain", "start.json").stderr


@pytest.mark.slow
def test_the_status_names_an_output_that_the_inputs_do_not_move(bench):
    WirePlant(bench, A=[[0.9]], B=[[0.1]], C=[[1.0], [0.0]], noise=0.01, disturbance=0.2)
    daemon = bench.daemon("--arm", "--lockstep", channels={"outputs": ["speed", "loose"]})
    warnings = " ".join(daemon.wait_for_state("regulating", timeout=300)["warnings"])
    assert "next to nothing of loose" in warnings and "speed" not in warnings


@pytest.mark.slow
@pytest.mark.parametrize("fault", recorded.DEAD_SENSORS)
def test_no_look_at_a_dead_sensor_gives_a_gain(fault):
    rng = np.random.default_rng(2)
    u = recorded.input_signal("prbs", rng, 20_000)
    record = Record(u[:, None], recorded.dead_sensor(fault, u, rng)[:, None])
    for rows in (500, 3000, 20_000):
        idle = constant_gain(np.zeros(1), 1)
        job = Learn(
            "auto",
            record.rows(0, rows),
            idle,
            None,
            None,
            0.01,
            None,
            None,
            None,
            was_firm=True,
            last_fit=True,
        )
        result = fit(job, lambda _: None)
        assert result.gain is None and "sensor" in result.message
