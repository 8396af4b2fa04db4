"""Gains that go in through the control socket, judged on the plant's side."""

import json
import math

import msgpack
import numpy as np
import pytest

from tests.runtime.rigs import PUSH, law, pushing, write_gain
from tests.support.processes import wait_for

NOISY = {"noise": 0.3}


def assert_follows(plant, schedule):
    """Every input from the first tick of `schedule` on is that of the gain acknowledged for it."""
    plant.wait_for_tick(schedule[-1][0] + 5)
    exchanges = list(plant.exchanges)
    asked, u, y = (np.array([getattr(e, name) for e in exchanges]) for name in ("asked", "u", "y"))
    expected = np.empty_like(asked)
    for tick, gain in schedule:
        expected[tick:] = law(gain, u, y)[tick:]
    np.testing.assert_allclose(asked, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("flags", [(), ("--lockstep",)])
def test_a_hundred_swaps_each_take_effect_whole_at_their_tick(bench, flags):
    plant, daemon = pushing(bench, *flags, plant_options=NOISY, period=0.002)
    plant.actuator = lambda u: np.minimum(u, 3.2)
    rng, gain, schedule = np.random.default_rng(0), PUSH, [(0, PUSH)]
    for swap in range(100):
        if swap % 2:
            sent = {"K": rng.uniform(-0.2, 0.2, np.shape(gain["K"])).tolist()}
            gain = gain | sent
        else:
            n = rng.integers(1, 5)
            sent = gain = {
                "G1": np.diag(rng.uniform(-0.9, 0.99, n)).tolist(),
                "G2": rng.uniform(-0.03, 0.03, (n, 2)).tolist(),
                "K": rng.uniform(-0.2, 0.2, (1, n)).tolist(),
                "u0": [rng.uniform(2, 4)],
                "y0": [rng.uniform(2, 4)],
            }
        schedule.append((daemon.do("set_gain", gain=sent)["tick"], gain))
    assert_follows(plant, schedule)


def test_on_the_plants_clock_each_numbered_input_has_its_gain(bench):
    plant, daemon = pushing(bench, plant_options=NOISY | {"period": 0.005})
    other = PUSH | {"G1": [[0.95]], "K": [[0.02]]}
    tick = daemon.do("set_gain", gain=other)["tick"]
    plant.wait_for_tick(tick + 20)
    inputs = {m["k"]: m["u"] for m in list(plant.messages) if m["type"] == "input" and m["k"] < tick + 20}
    u, y = plant.column("u")[: tick + 20], plant.column("y")[: tick + 20]
    expected = np.r_[law(PUSH, u, y)[:tick], law(other, u, y)[tick:]]
    np.testing.assert_allclose(list(inputs.values()), expected[list(inputs)], rtol=1e-9)


def test_rollback_goes_back_one_gain_at_a_time_with_a_warm_state(bench):
    plant, daemon = pushing(bench, plant_options=NOISY)
    assert "no previous gain" in daemon.ask("rollback")["error"]
    second, third = PUSH | {"G1": [[0.98]], "K": [[0.01]]}, PUSH | {"G1": [[0.2]]}
    schedule = [(0, PUSH), *((daemon.do("set_gain", gain=gain)["tick"], gain) for gain in (second, third))]
    for gain in (second, PUSH):
        plant.wait_ticks(5)
        schedule.append((daemon.do("rollback")["tick"], gain))
    assert_follows(plant, schedule)


def test_a_blend_and_a_rate_limit_smooth_a_swap(bench):
    still = PUSH | {"K": [[0.0]]}
    limits = {"u_min": [-25.0], "u_max": [25.0], "u_rate": 200.0}
    plant, daemon = pushing(bench, gain=still, limits=limits)
    plant.wait_for_tick(5)
    tick = daemon.do("set_gain", gain=still | {"u0": [5.0]}, blend=3)["tick"]
    plant.wait_for_tick(tick + 5)
    asked = plant.column("asked").ravel()
    assert asked[:4].tolist() == [1, 2, 3, 3]
    assert asked[tick - 1 : tick + 5].tolist() == [3, 3.5, 4, 4.5, 5, 5]


def test_bad_requests_are_refused_with_the_reason_and_change_nothing(bench):
    plant, daemon = pushing(bench, plant_options=NOISY)
    deep = []
    for _ in range(40):
        deep = [deep]
    gains = {
        "shape": {"K": [[1.0, 2.0]]},
        "wrong shape": PUSH | {"G2": [[0.0, 0.0, 0.0]], "y0": [0.0, 0.0]},
        "NaN": PUSH | {"K": [[math.nan]]},
        "period": PUSH | {"period": 0.1},
        "provisional": PUSH | {"grade": "provisional"},
        "format 3": PUSH | {"format": 3},
        "matrix": PUSH | {"G1": "text"},
        "map": None,
        "nests": PUSH | {"evidence": deep},
        "limit": PUSH | {"evidence": "x" * 3_000_000},
    }
    for reason, gain in gains.items():
        assert reason in daemon.ask("set_gain", gain=gain)["error"]
    assert "blend" in daemon.ask("set_gain", gain=PUSH, blend=-1)["error"]
    assert "unknown command" in daemon.ask("explode")["error"]
    assert "stop" in daemon.ask("arm")["error"]
    assert "model" in daemon.ask("setpoint", y=[1.0])["error"]
    assert "MessagePack" in daemon.raw(b"\xc1")["error"]
    assert "map" in daemon.raw(msgpack.packb([1]))["error"]
    assert "single frame" in daemon.raw(b"a", b"b")["error"]
    assert_follows(plant, [(0, PUSH)])


def test_a_gain_set_while_idle_is_the_one_that_arm_starts_from_zero(bench):
    plant, daemon = pushing(bench)
    daemon.do("stop")
    plant.wait_until_safe()
    other = PUSH | {"u0": [7.0]}
    daemon.do("set_gain", gain=other)
    tick = daemon.do("arm")["tick"]
    plant.wait_for_tick(tick + 10)
    asked, u, y = (plant.column(name)[tick - 1 : tick + 10] for name in ("asked", "u", "y"))
    assert asked[0] == -1
    np.testing.assert_allclose(asked[1:], law(other, u[1:], y[1:]))


@pytest.mark.slow
def test_ctl_finds_the_daemon_unaided_and_a_restart_can_use_the_saved_gain(bench):
    plant, first = pushing(bench)
    first.end()
    rig = bench.write_rig(control={}, learning={"method": "none", "start_gain": "start.json"})
    bench.start("run", rig, "--arm")
    assert bench.run("ctl", "wait").returncode == 0
    assert (bench.folder / "sockets").stat().st_mode & 0o777 == 0o700
    assert bench.run("ctl", "set-gain", write_gain(bench, {"K": [[0.25]]}, "k.json")).returncode == 0
    assert json.loads(bench.run("ctl", "get-gain").stdout)["K"] == [[0.25]]
    assert "has changed" not in bench.run("ctl", "--rig", rig, "status").stdout
    rig.write_text(rig.read_text().replace("25.0", "2.5"))
    assert "has changed" in bench.run("ctl", "status", "--rig", rig).stdout
    assert "etaloop ctl stop" in bench.run("stop").stderr
    assert json.loads(bench.run("ctl", "status", "--json").stdout)["gain"]["source"] == "operator"
    saved = bench.folder / "runs" / "rig-latest-gain.json"
    wait_for(saved.exists)
    assert json.loads(saved.read_text())["K"] == [[0.25]]
    assert bench.run("ctl", "setpoint", "-1.5").returncode == 1
    assert bench.run("ctl", "set-gain", "absent.json").returncode == 2
    assert bench.run("ctl", "stop").returncode == 0
    wait_for(lambda: plant.u == [0.0])
