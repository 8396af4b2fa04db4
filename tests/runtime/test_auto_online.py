"""`auto` on noisy plants, between real processes."""

import os
import signal

import msgpack
import numpy as np
import pytest
import zmq

from tests.runtime.rigs import lqg, mean_cost, write_gain
from tests.support.wire_plant import WirePlant

STABLE = {
    "A": np.array([[0.9, 0.2, 0, 0], [-0.2, 0.9, 0, 0], [0, 0, 0.95, 0.1], [0, 0, 0, 0.6]]),
    "B": np.array([[0, 0.05], [0.3, 0], [0.05, 0], [0, 0.5]]),
    "C": np.array([[1, 0, 0.3, 0], [0.2, 0, 1, 0]]),
}
UNSTABLE = {
    "A": np.array([[1.01, 0.1], [0.1, 0.98]]),
    "B": np.array([[0.005], [0.1]]),
    "C": np.array([[1.0, 0]]),
}
MOTOR = {"A": [[0.85, 0.1], [0, 0.7]], "B": [[0.02], [0.4]], "C": [[1.0, 0]]}
NOISE, DISTURBANCE = 0.01, 0.2
FLAWS = {"noise": NOISE, "disturbance": DISTURBANCE}


def cost_terms(model):
    B, p = model["B"], len(model["C"])
    return (
        *model.values(),
        np.eye(p),
        0.1 * np.eye(B.shape[1]),
        DISTURBANCE**2 * B @ B.T,
        NOISE**2 * np.eye(p),
    )


def learning_rig(bench, inputs=1, y_limit=20.0, u_limit=25.0, **tables):
    limits = {"u_min": [-u_limit] * inputs, "u_max": [u_limit] * inputs, "y_min": -y_limit, "y_max": y_limit}
    return bench.daemon("--arm", "--lockstep", limits=limits, cost={"Qy": 1.0, "R": 0.1}, **tables)


def learned(daemon):
    status = daemon.wait_for_state("regulating", timeout=300)
    assert (status["gain"]["source"], status["gain"]["grade"]) == ("learned", "firm"), status
    return status


def recent(plant, name, ticks):
    """Let `ticks` pass, and return the second half of them."""
    plant.wait_ticks(ticks)
    return np.array([getattr(exchange, name) for exchange in plant.exchanges[-ticks // 2 :]])


@pytest.mark.slow
@pytest.mark.parametrize("model", [STABLE, UNSTABLE], ids=["stable", "unstable"])
def test_defaults_end_near_the_optimum_despite_a_sensor_offset(bench, model):
    plant = WirePlant(bench, **model, **FLAWS, offset=0.7)
    terms, learning = cost_terms(model), {}
    if model is UNSTABLE:
        gentle = lqg(*model.values(), 0.01 * np.eye(1), np.eye(1), 0.01 * np.eye(2), np.eye(1))
        learning = {"start_gain": write_gain(bench, gentle)}
    daemon = learning_rig(bench, model["B"].shape[1], learning=learning)
    learned(daemon)
    optimum = mean_cost(lqg(*terms), *terms)
    ratio = mean_cost(daemon.do("get_gain")["gain"], *terms) / optimum
    print(f"cost over the optimum: {ratio:.4f}")
    assert ratio < 1.15
    u, y = recent(plant, "u", 8000), recent(plant, "y", 8000)
    assert 0.1 * u.var(axis=0).sum() + y.var(axis=0).sum() < 1.3 * optimum


def test_clean_data_need_no_long_exploration(bench):
    WirePlant(bench, **MOTOR, x0=[1, 1])
    assert learned(learning_rig(bench))["gain"]["tick"] < 150


@pytest.mark.slow
def test_setpoints_loads_pulses_and_a_long_run_bring_no_rollback(bench):
    plant = WirePlant(bench, **MOTOR, **FLAWS, offset=2.0)
    daemon = learning_rig(bench, u_limit=8.0)
    learned(daemon)
    assert "outside its limits" in daemon.ask("setpoint", y=[15.0])["error"]
    assert "limits" in daemon.ask("setpoint", y=[25.0])["error"]
    daemon.do("setpoint", y=[6.0])
    plant.load = 1.5
    assert recent(plant, "y", 4000).mean() == pytest.approx(6.0, abs=0.02)
    plant.x = plant.x + 3.0
    daemon.do("setpoint", y=[-3.0], blend=10)
    assert recent(plant, "y", 4000).mean() == pytest.approx(-3.0, abs=0.02)
    status = daemon.wait_ticks(100_000, timeout=400)
    assert (status["rollback"], status["setpoint"], status["log"]["dropped"]) == (None, [-3.0], 0)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 20_000], ids=["just after", "long after"])
def test_a_changed_plant_brings_the_previous_gain_back_before_a_limit_trips(bench, delay):
    plant = WirePlant(bench, **MOTOR, **FLAWS)
    quiet = []

    def reverse_once_xi_has_stopped(u):
        quiet.append(abs(abs(u[0] - 0.5) - 1) > 1e-9)
        if sum(quiet[-3:]) == 3 and len(quiet) > quiet.index(True) + delay:
            plant.actuator, plant.B = lambda u: u, -3 * plant.B
        return u

    plant.actuator = reverse_once_xi_has_stopped
    start = {"G1": [[0.0]], "G2": [[0.0, 1.0]], "K": [[1e-12]], "u0": [0.5]}
    daemon = learning_rig(bench, y_limit=6.0, learning={"start_gain": write_gain(bench, start)})
    status = daemon.wait_until(lambda s: s.get("rollback") or s["fault"], timeout=300)
    assert status["rollback"], status["fault"]
    assert status["rollback"]["tick"] > quiet.index(True) + delay
    status = daemon.wait_ticks(500)
    assert (status["state"], status["gain"]["source"]) == ("regulating", "start")
    assert plant.column("asked")[status["rollback"]["tick"] :] == pytest.approx(0.5)


@pytest.mark.slow
def test_relearn_keeps_the_setpoint_and_an_operators_gain_is_checked(bench):
    plant = WirePlant(bench, **MOTOR, **FLAWS)
    daemon = learning_rig(bench, regulation={"setpoint": [2.0]})
    first = learned(daemon)["gain"]["tick"]
    assert "speed" not in daemon.status()["gain"]["evidence"], "since weights chose it"
    good = daemon.do("get_gain")["gain"]
    bad = {"G1": [[0.0]], "G2": [[0.0, 1.0]], "K": [[-5.0]], "y0": [2.0]}
    assert not daemon.ask("set_gain", gain=bad)["ok"]
    assert "destabilising" in daemon.ask("set_gain", gain={"K": (-9 * np.array(good["K"])).tolist()})["error"]
    assert daemon.do("set_gain", gain=good)["armed"]
    assert daemon.do("set_gain", gain={"K": (0.999 * np.array(good["K"])).tolist()})["grade"] == "firm"
    daemon.do("relearn")
    status = learned(daemon)
    assert (status["gain"]["tick"] > first, status["setpoint"]) == (True, [2.0])
    assert recent(plant, "y", 4000).mean() == pytest.approx(2.0, abs=0.02)
    daemon.do("stop")
    daemon.do("arm", resume=True)
    assert recent(plant, "y", 4000).mean() == pytest.approx(2.0, abs=0.02)
    assert daemon.do("tune", speed=2.0)["speed"] == daemon.status()["gain"]["evidence"]["speed"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("pid", [None, {"kp": 0.2, "ki": 2.0, "setpoint": 1.0}])
def test_a_budget_that_ends_without_a_firm_gain_stops_xi_and_says_what_to_change(bench, pid):
    plant = WirePlant(bench, **MOTOR, noise=0.3)
    daemon = learning_rig(bench, excitation={"amplitude": 0.001}, learning={"budget": 0.5, "pid": pid})
    status = daemon.wait_until(lambda s: (s.get("learning") or {}).get("failed"))
    assert "excitation.amplitude" in status["learning"]["message"]
    assert (status["state"], status["gain"]["source"]) == (
        ("regulating", "start") if pid else ("idle", "none")
    )
    if pid:
        daemon.do("setpoint", y=[3.0])
        assert recent(plant, "y", 10_000).mean() == pytest.approx(3.0, abs=0.05)
    else:
        plant.wait_until_safe()


@pytest.mark.slow
def test_excitation_shrinks_before_an_output_limit_trips(bench):
    plant = WirePlant(bench, A=[[0.98]], B=[[0.1]], C=[[1.0]], **FLAWS)
    daemon = learning_rig(bench, y_limit=2.0, excitation={"amplitude": 3.0})
    tick = learned(daemon)["gain"]["tick"]
    xi = abs(plant.column("asked")[:tick])
    assert (xi.max(), xi.min() < 2.0) == (3.0, True)


def test_a_gain_that_is_still_being_checked_cannot_undo_a_later_rollback(bench):
    WirePlant(bench, **MOTOR, **FLAWS)
    daemon = learning_rig(bench)
    learner, gain = learned(daemon)["processes"]["learner"], daemon.do("get_gain")["gain"]
    gain["K"] = (0.9 * np.array(gain["K"])).tolist()
    wild = gain | {"plant": gain["plant"] | {"y_spread": [5e-324]}}
    assert daemon.ask("set_gain", gain=wild).keys() & {"tick", "error"}
    gain["K"] = (0.9 * np.array(gain["K"])).tolist()
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.rcvtimeo = 0, 60_000
        client.connect(daemon.endpoint)
        os.kill(learner, signal.SIGSTOP)
        client.send(msgpack.packb({"command": "set_gain", "gain": gain}))
        client.send(msgpack.packb({"command": "rollback"}))
        rolled_back = msgpack.unpackb(client.recv())
        os.kill(learner, signal.SIGCONT)
        assert not msgpack.unpackb(client.recv())["ok"]
    assert daemon.status()["gain"]["tick"] == rolled_back["tick"]


@pytest.mark.slow
def test_a_start_gain_without_an_operating_point_explores_around_u0(bench):
    plant = WirePlant(bench, **MOTOR)
    start = write_gain(bench, {"G1": [[0.0]], "G2": [[0.0, 0.0]], "K": [[0.0]]})
    learning_rig(bench, learning={"start_gain": start, "u0": [5.0]})
    plant.wait_for_tick(30)
    assert set(plant.column("asked")[:30].ravel()) == {4.0, 6.0}
