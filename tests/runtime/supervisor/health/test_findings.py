"""PIDs on simulated rigs. Each scenario is a list of acts, each with the findings that it must end with."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.design.pid import pid_gain
from controller.runtime.ipc.ring import HOLDING_SHIFT, Flag
from protocol.roles import Roles
from sim_plant.rigs import RIGS, Span
from sim_plant.rigs.parts import follow, reads
from sim_plant.rigs.rig import sim_rig
from tests.runtime.supervisor.health.playing import Played
from tests.support.learned import surveyed


@sim_rig(
    summary="three lags, which come to rest at 20 + 100·u − 40·load",
    sensors=reads(2),
    x0=(20.0,) * 3,
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-100.0, 300.0),
    working_range=Span(40.0, 100.0),
    dwell=300,
    noise=0.05,
    substeps=1,
)
def oven(x, u, load, dt):
    heat = 20 + 100 * (u[0] - sum(u[1:])) - 40 * load
    return follow(x[0], heat, 40.0, dt), follow(x[1], x[0], 8.0, dt), follow(x[2], x[1], 4.0, dt)


def pid(rig, kp, ki=0.0, setpoint=70.0, u0=0.0, start=None, **options):
    rig = replace(rig, x0=(start,) * 3) if start else rig
    m, p = rig.channels, rig.outputs
    kp, ki = (np.array(term, float, ndmin=2) if m != p else np.full(m, term) for term in (kp, ki))
    gain = pid_gain(kp, ki, 0 * kp, period=rig.period, u0=np.full(m, u0), y0=np.full(p, setpoint))
    return Played(rig, gain, **options)


def act(ticks, *kinds, load=None, to=None, ramp=0):
    return ticks, kinds, load, to, ramp


def daily(k):
    return 0.2 * np.sin(2 * np.pi * k / 1500)


PI = {"kp": 0.02, "ki": 0.0005}
SPLIT = {"kp": [[0.02], [-0.02]], "ki": [[0.0005], [-0.0005]]}
FAST, COARSE = oven.at_period(0.02), replace(oven, quantisation=1.0, noise=0.1)
WITH_COOLER = replace(oven, channels=2, roles=("held",))
# Its valve does all of its work in mid-stroke, so a loop can swing without reaching the input's limits.
VALVE = replace(
    oven, physics=lambda x, u, *rest: oven.physics(x, 0.5 + 0.05 * np.tanh((u - 0.5) / 0.05), *rest)
)
SWINGING = {"kp": 0.01, "ki": 0.0022, "u0": 0.5, "start": 68.0}
SERVO, TWINS = RIGS["servo"], RIGS["twin_heaters"]
STEPS = [act(600), act(600, to=95), act(600, to=45), act(600, to=46)]
SCENARIOS = {
    "steps": (oven, PI, STEPS),
    "a coarse sensor": (COARSE, PI, [*STEPS, act(2000, to=60.4)]),
    "a noisy sensor": (replace(oven, noise=2.0), PI, [*STEPS, act(2000)]),
    "no noise and no range": (replace(oven, noise=0.0), PI | {"ranged": False}, [*STEPS, act(3000)]),
    "a relay": (oven, PI | {"hold": 5}, [*STEPS, act(2000, to=26), act(2000, to=112)]),
    "a load that comes and goes": (oven, PI, [act(600), act(4000, load=lambda k: k // 250 % 2)]),
    "a slow swing": (oven, PI, [act(6000, load=daily)]),
    "a long ramp": (oven, PI, [act(600, to=40), act(1500, to=100, ramp=1000)]),
    "a long climb at full power": (FAST, {"kp": 0.04, "ki": 0.0005, "setpoint": 110}, [act(12_000)]),
    "a cooler at rest": (WITH_COOLER, SPLIT, STEPS),
    "no integral action": (oven, {"kp": 0.03}, [act(300, "offset"), act(150, load=-1.25)]),
    "the same under a changing load": (
        oven,
        {"kp": 0.03},
        [act(4000, "offset", load=lambda k: k // 500 % 2)],
    ),
    "the same with a relay": (oven, {"kp": 0.03, "hold": 3}, [act(400, "offset"), act(1000, "offset")]),
    "the same with no range": (oven, {"kp": 0.03, "ranged": False}, [act(300, "offset")]),
    "the same, sampled fast": (FAST, {"kp": 0.03}, [act(9000, "offset")]),
    "a feeble integral": (oven, {"kp": 0.03, "ki": 1e-6}, [act(800, "offset")]),
    "out of reach": (oven, PI, [act(600), act(400, "saturated", to=130), act(50, to=100), act(600)]),
    "too great a load": (
        oven,
        PI,
        [act(600), act(300, "saturated", load=2), act(3000, "saturated"), act(75, load=0)],
    ),
    "off and still too hot": (oven, PI, [act(600), act(300, "saturated", load=-2), act(75, load=0)]),
    "a relay that stays on": (
        oven,
        PI | {"hold": 5},
        [act(600), act(400, "saturated", load=2), act(100, load=0)],
    ),
    "a cooler that is too weak": (
        WITH_COOLER,
        SPLIT,
        [act(600), act(300, "saturated", load=-4.5), act(100, load=0)],
    ),
    "one of two heaters": (
        TWINS,
        {"kp": 8.0, "ki": 0.06, "setpoint": 45},
        [act(600), act(600, "saturated", to=[80, 50])],
    ),
    "too much ki": (VALVE, SWINGING, [act(600, "hunting"), act(1500, "hunting"), act(500, load=0.115)]),
    "too much kp": (
        VALVE,
        {"kp": 0.15, "u0": 0.5, "start": 68.0},
        [act(400, "hunting"), act(2000, "hunting")],
    ),
    "swinging with a relay": (oven, {"kp": 0.01, "ki": 0.0025, "hold": 2}, [act(1200, "hunting")]),
    "stick and slip": (SERVO, {"kp": 0.3, "ki": 1.5, "setpoint": 1.0}, [act(3000, "hunting")]),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_finding_comes_and_goes_with_its_cause(name):
    rig, numbers, acts = SCENARIOS[name]
    played, ends = pid(rig, **numbers), []
    for ticks, kinds, load, to, ramp in acts:
        if to is not None:
            played.go_to(to, ramp)
        played.run(ticks, load)
        ends.append((ticks + (ends[-1][0] if ends else 0), kinds))
    found = played.recording.findings()
    for end, kinds in ends:
        assert tuple(kind for kind, _, first, last, _ in found if first < end <= last + 25) == kinds, found
    # Nothing else lasts, and what is found does not flicker.
    expected = [kind for kind, *_ in found if any(kind in kinds for _, kinds in ends)]
    assert len(expected) <= 1, found
    assert all(kind in expected or (last - first) * rig.period < 50 for kind, _, first, last, _ in found), (
        found
    )


def test_the_texts_give_the_sizes_that_the_physics_does():
    played = pid(replace(oven, noise=0.0), kp=0.03)
    played.run(1200)
    text = played.recording.findings()[0][-1]
    assert "zone1 is 12.5 °C below its setpoint, and has been off it for 19.6 min" in text  # 50 / (1 + 3)
    assert "no integral action" in text
    played.run(1200, load=-3)
    assert played.recording.findings()[-1][-1].startswith(
        "heater1 is at its lower limit of 0 W, yet zone1 is 70 °C above"
    )


@pytest.fixture(scope="module")
def troubled():
    played = pid(VALVE, **SWINGING)
    played.run(1200)
    played.run(600, load=3)
    return played.recording


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 1800), max_size=80), st.sampled_from([2.0**-20, 1.0, 2.0**20]), st.booleans())
def test_findings_depend_on_neither_batches_nor_units_nor_lost_samples(troubled, cuts, unit, gaps):
    rows, limits = troubled.rows.copy(), troubled.limits
    rows["y"], rows["r"] = unit * rows["y"], unit * rows["r"]
    if gaps:
        rows = np.insert(
            rows,
            cuts,
            np.array((0, 0, 0, Flag.DRIVING | Flag.BRIDGED, 0, 0, 0, *[np.nan] * 5, 0), rows.dtype),
        )
    other = troubled._replace(rows=rows, limits=replace(limits, working_range=unit * limits.working_range))
    expected = [spell[:4] for spell in troubled.findings()]
    assert [kind for kind, *_ in expected] == ["hunting", "saturated"]
    assert [spell[:4] for spell in other.findings(sorted(cuts))] == expected


@pytest.mark.parametrize("seed", range(8))
def test_no_noise_is_a_finding(troubled, seed):
    random, rows = np.random.default_rng(seed), np.resize(troubled.rows, 20_000)
    sigma, step = 10 ** random.uniform(-2, 1), random.choice([1e-6, 0.25, 1.0])
    rows["y"][:, 0], rows["u"] = step * np.round(random.normal(70.3, sigma, len(rows)) / step), 0.5
    rows["r"] = 70.3
    assert troubled._replace(rows=rows).findings() == []


def test_a_keep_limit_a_test_signal_and_whole_turns_are_no_offset():
    played = pid(oven, kp=0.03)
    played.run(600)
    recording = played.recording
    kept, tested, turned = (recording.rows.copy() for _ in range(3))
    kept["flags"] |= 1 << HOLDING_SHIFT
    tested["xi"], turned["y"] = 0.1, 70.0 + 720
    angle = replace(
        recording.limits,
        y_min=np.array([-np.inf]),
        y_max=np.array([np.inf]),
        roles=Roles(("held",), (360.0,)),
    )
    assert recording._replace(rows=turned).findings()
    for rows, limits in ((kept, recording.limits), (tested, recording.limits), (turned, angle)):
        assert recording._replace(rows=rows, limits=limits).findings() == []


@pytest.mark.slow
def test_a_learned_gain_is_healthy_through_the_trial_and_then_meets_too_great_a_load():
    played = Played(rig := RIGS["hotend"], surveyed("hotend"))
    played.take_the_trial()
    assert played.recording.findings() == []
    played.run(3 * rig.dwell, load=8)
    assert [kind for kind, *_ in played.recording.findings()] == ["saturated"]
