import tracemalloc
from itertools import islice

import numpy as np
import pytest

from tests.core.guard.playing import InLoop, check, play
from tests.core.guard.scenarios import SCENARIOS, SURVEYED


def rows():
    """Of the gains that need a survey, the hotend's stands for all in a quick run."""
    for row in SCENARIOS:
        slow = row.law == SURVEYED and row.rig.name != "hotend"
        yield pytest.param(row, id=row.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("scenario", list(rows()))
def test_the_verdict_and_its_time(scenario):
    check(scenario, play(scenario, InLoop(scenario)))


@pytest.mark.parametrize(
    "name",
    [
        "a thermostat on a hotend",
        "an operator plays with a model",
        "an operator plays with no model",
        pytest.param("a jacket's limit keeps the milk cold for ever", marks=pytest.mark.slow),
        pytest.param("a load hands a chamber from heater to cooler and back", marks=pytest.mark.slow),
    ],
)
def test_no_rule_allocates(name):
    """The run is shown again to a fresh loop. Its last stretch is at a limit, or in manual."""
    scenario = next(row for row in SCENARIOS if row.name == name)
    run, law, whole = play(scenario, InLoop(scenario)), InLoop(scenario), slice(None)
    for k, y in enumerate(run.y[:2400]):
        if "manual" in (changes := scenario.story.get(k, {})):
            law.manual(changes["manual"])
        if "setpoint" in changes:
            law.set_setpoint([changes["setpoint"]])
        assert law.step(y) is None
    active, samples = law.loop.active, iter([row.data for row in np.column_stack([run.u, run.y])[2400:]])

    def feed(some):
        for sample in some:
            active.tick.sample[whole] = sample
            if active.absorb(True):
                pytest.fail("an alarm")

    feed(islice(samples, 100))
    tracemalloc.start()
    try:
        feed(samples)
        assert tracemalloc.get_traced_memory()[1] == 0
    finally:
        tracemalloc.stop()
