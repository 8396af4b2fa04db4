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
