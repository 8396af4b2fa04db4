"""The recipe for a rig that falls over with no start gain, and the messages that lead to it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from sim_plant.rigs import RIGS, Simulation, Span
from tests.support.lockstep import Setback, lockstep, rig_tables

pytestmark = pytest.mark.slow

MAGLEV = replace(RIGS["maglev"], start_pid=None)
RECIPE = "docs/recipes.md"


class InHand(Simulation):
    """Whenever the coil is off, the ball is put back."""

    def step(self, u):
        answer = super().step(u)
        if not any(u):
            self.x = [np.array(value) for value in self.rig.x0]
        return answer


def failure(daemon):
    with pytest.raises(Setback) as caught:
        daemon.learn()
    return str(caught.value)


@pytest.mark.parametrize("limits", [MAGLEV.y_limits, Span(-5.0, 40.0)], ids=["past a limit", "on a stop"])
def test_a_fall_with_no_start_gain_leads_to_the_recipe(limits):
    rig = replace(MAGLEV, y_limits=limits)
    with lockstep(Simulation(rig), rig_tables(rig, 1, 0, with_range=True)) as daemon:
        assert RECIPE in failure(daemon)


def test_a_fall_under_a_start_gain_blames_that_gain():
    rig = replace(MAGLEV, start_pid=replace(RIGS["maglev"].start_pid, kp=-0.01, kd=0.0))
    with lockstep(Simulation(rig), rig_tables(rig, 1, 0, with_range=True)) as daemon:
        message = failure(daemon)
    assert "start gain holds" in message
    assert RECIPE not in message


def test_ten_falls_give_a_start_gain_under_which_the_range_is_surveyed(bench):
    tables = rig_tables(replace(MAGLEV, y_limits=Span(7.0, 13.0)), 1, 0, with_range=False)
    with lockstep(InHand(MAGLEV), tables, bench.folder / "falls") as daemon:
        for fall in range(10):
            assert fall == 0 or daemon.ask("arm")["ok"]
            assert RECIPE in failure(daemon)
            with suppress(Setback):
                daemon.run(30)
            assert daemon.ask("reset")["ok"]
    learned = bench.run("learn", "falls/runs", "--open-loop", "--out", "start.json")
    assert learned.returncode == 0, learned.stderr
    assert "closed loop" not in learned.stdout

    tables, ball = rig_tables(MAGLEV, 1, 0, with_range=True), Simulation(MAGLEV)
    tables["learning"]["start_gain"] = bench.folder / "start.json"
    with lockstep(ball, tables) as daemon:
        daemon.learn()
        for gap in (12.5, 7.5):
            daemon.set_setpoint([gap])
            daemon.run(MAGLEV.dwell)
            assert ball.true[0] == pytest.approx(gap, abs=0.05)
