"""The guard in the exported C, on the daemon's own table of scenarios."""

from dataclasses import replace

import numpy as np
import pytest

from sim_plant.rigs import RIGS, Simulation
from tests.analysis.export.test_c_setpoint import GAINS, rig_for
from tests.analysis.export.twins import Both, InC, ModelPlant, closed_loop
from tests.benchmarks.c_failures import FAILURES, file_of, run
from tests.core.guard.playing import check, gain_of, needs_the_daemon, play
from tests.core.guard.scenarios import FROZEN, NO_ANSWER, OSCILLATES, SCENARIOS
from tests.support.learned import surveyed
from tests.support.range_models import range_gain

# The C code takes no orders but setpoints, and has no monitor.
IN_C = [one for one in SCENARIOS if not needs_the_daemon(one) and one.verdict != OSCILLATES]


def rows(scenarios):
    """The failures of a plain lag are quick, and have every rule."""
    quick = [one.name for one in scenarios if one.verdict and one.rig.name == "lag"]
    return [
        pytest.param(one, id=one.name, marks=() if one.name in quick else pytest.mark.slow)
        for one in scenarios
    ]


def played(scenario, twin, real):
    sim, warnings = scenario.rig, []
    limits = {"response_time": scenario.response_time * sim.period} if scenario.response_time else {}
    gain = replace(gain_of(scenario), period=sim.period)
    law = twin(gain, file_of(sim, scenario.relay, **limits), real, warnings)
    assert all("cannot take a setpoint" in warning for warning in warnings)  # a thermostat
    check(scenario, play(scenario, law))
    return law


@pytest.mark.parametrize("scenario", rows(IN_C))
def test_each_scenario_has_its_verdict_in_the_same_tick_as_in_the_core(scenario):
    assert played(scenario, Both, "double").agreed


@pytest.mark.parametrize("scenario", rows(IN_C))
def test_each_scenario_has_its_verdict_in_single_precision(scenario):
    played(scenario, InC, "float")


@pytest.mark.slow
@pytest.mark.parametrize("failure", [None, *FAILURES])
@pytest.mark.parametrize("name", ["hotend", "gearmotor"])
def test_a_failure_on_a_ramp_and_between_glitches_is_found_as_in_the_core(name, failure):
    sim = RIGS[name]
    rate = 2 * sim.working_range.width / (sim.dwell * sim.period)
    both = Both(surveyed(name), file_of(sim, regulation={"setpoint_rate": [rate]}, bad_samples=2))
    end = run(both, sim, failure, int(0.3 * sim.dwell), lose_every=7)
    assert bool(end.cause) == bool(failure) and end.within_limits and both.agreed and both.c.bad_samples


@pytest.mark.slow
@pytest.mark.parametrize("low", [0.0, -10.0], ids=["one way", "both ways"])
@pytest.mark.parametrize(("kind", "time"), [("pid", 2.0), ("integrating", None), ("two scheduled", 3.0)])
def test_random_misfortunes_get_the_same_verdict_in_the_same_tick_as_in_the_core(kind, time, low):
    (gain, model), verdicts = GAINS[kind](), set()
    gain, m = replace(gain, rig={}), gain.inputs
    rig = rig_for(gain, 1e9, u_min=[low] * m, bad_samples=1, response_time=time)
    for seed in range(16):
        rng, both, plant = np.random.default_rng(seed), Both(gain, rig), ModelPlant(model, [35.0] * m)
        step, noise, shown, power = rng.choice([1e-6, 0.25]), rng.choice([0.0, 0.02]), 1.0, 1.0
        share, frozen, y = 1.0, False, plant.read()
        for _ in range(600):
            if rng.random() < 0.02:
                both.set_setpoint(rng.uniform(25, 70, m))
                plant.load, power, share = rng.normal(), *rng.choice([1, 1, 1, 0.5, 0], 2)
                frozen = rng.random() < 0.2
            shown += (share - shown) / 30
            reading = 20 + shown * (plant.read() - 20) + noise * rng.normal(size=m)
            y = y if frozen else step * np.rint(reading / step)
            plant.hold(power * np.array(both.u))
            if verdict := both.step(y):
                break
        assert both.agreed, seed
        verdicts.add(verdict)
    assert verdicts >= {FROZEN, NO_ANSWER}


def test_an_infinite_response_time_switches_the_guard_off():
    sim = RIGS["hotend"]
    end = run(InC(surveyed("hotend"), file_of(sim, response_time=np.inf)), sim, "detached", 900)
    assert end.cause is None and not end.within_limits


def test_a_heater_that_is_off_may_stay_above_its_setpoint():
    sim = RIGS["kettle"]
    u, y = closed_loop(InC(surveyed("kettle"), file_of(sim)), Simulation(sim), 2000, {0: [10.0]})
    assert y.min() > 19 and not u[100:].any()


def test_the_fault_names_its_output_and_lasts_until_init():
    gain = range_gain(2)
    law, plant = InC(gain, rig_for(gain)), ModelPlant(gain, gain.y0)
    _, y = closed_loop(law, plant, 100)
    for _ in range(500):
        plant.hold(law.u)
        if cause := law.step([plant.read()[0], 10.0]):
            break
    assert cause in (FROZEN, NO_ANSWER) and law.culprit == 1
    law.inputs[0] = 5.0
    assert law.step(y[-1]) == cause and law.u == [0.0, 0.0]
    assert law.init().step(y[-1]) is None and any(law.u)
