"""The exported numbers on the true rigs, in the tools that they are pasted into."""

import json
import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.analysis.export.convert import Options, convert
from controller.analysis.export.pid_numbers import pid_numbers
from controller.analysis.export.pid_text import pid_file
from controller.design.rehearsal import EXERCISES
from controller.model.gain_file import load_gain
from protocol.errors import Refusal
from protocol.roles import Roles
from sim_plant.rigs import RIGS, Simulation
from tests.benchmarks import task
from tests.support.learned import learned_once, surveyed_file
from tests.support.lockstep import lockstep, rig_tables
from tests.support.offline_survey import OfflineSurvey
from tests.support.pasted_pids import Arduino, Klipper, Library, Marlin, WideMarlin, run_pasted

pytestmark = pytest.mark.slow

FIRMWARE = {Arduino: "arduino", Klipper: "klipper", Marlin: "marlin", WideMarlin: "marlin"}
SETTLED = 0.01  # of the working range
MODEL_ERROR = 0.1  # of a step, by which the true rig may overshoot more than its model


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(name):
        folder, said = tmp_path_factory.mktemp(name), []
        convert(surveyed_file(name), folder / "pid.json", Options("pid"), print, said.append)
        return json.loads((folder / "pid.json").read_text()), "\n".join(said)

    return export


def hasty_hotend(x, u, load, dt):
    return RIGS["hotend"].physics(x, u, load, 5 * dt)


def overshoot(y, start, goal):
    return ((y - goal) / (goal - start)).max()


@pytest.mark.parametrize(
    ("name", "tool"),
    [(name, tool) for name in ("hotend", "boiler") for tool in (Library, *FIRMWARE)]
    + [("gearmotor", Library), ("gearmotor", Arduino)],
)
def test_from_cold_through_steps_and_a_load_it_settles_as_predicted(exported, name, tool):
    rig, (pid, said) = RIGS[name], exported(name)
    # Twice as long as in the trial, where the boiler has no time to cool.
    steps = [task.Step(step.name, step.setpoint, step.load, 2 * rig.dwell) for step in task.steps(rig)]
    predicted = pid["firmware"][FIRMWARE[tool]] if tool in FIRMWARE else None
    most = predicted["overshoot"] if predicted else pid["cost"]["worst_overshoot"]
    start = None
    for step, ((y,), _) in zip(steps, run_pasted(tool, pid, rig, steps), strict=True):
        (goal,) = step.setpoint
        assert rig.y_limits.low < y.min() and y.max() < rig.y_limits.high
        assert np.abs(y[-len(y) // 10 :] - goal).mean() < SETTLED * rig.working_range.width, step.name
        assert start in (None, goal) or overshoot(y, start, goal) < most + MODEL_ERROR, step.name
        start = goal
    assert predicted is None or predicted["lines"][0] in said


def test_printer_firmware_gets_no_numbers_for_what_is_no_heater(exported):
    pid, said = exported("gearmotor")
    assert pid["firmware"]["marlin"]["lines"] == [] and "M301" not in said and "for a heater" in said


def test_a_plant_that_the_plain_form_would_throw_about_gets_numbers_only_for_pid_v1(exported):
    with pytest.raises(Refusal, match="in the plain form, no PID will do") as refusal:
        exported("maglev")
    rig, pid = RIGS["maglev"], {"firmware": {"arduino": {"lines": [str(refusal.value)]}}}
    steps = task.steps(rig)
    for step, ((y,), _) in zip(steps, run_pasted(Arduino, pid, rig, steps), strict=True):
        assert rig.working_range.low < y.min() and y.max() < rig.working_range.high
        assert y[-1] == pytest.approx(step.setpoint[0], abs=SETTLED * rig.working_range.width)


def test_a_firmware_that_is_slower_than_the_rig_s_period_is_fitted_with_its_own_delay():
    rig = replace(RIGS["hotend"], physics=hasty_hotend, period=0.06)
    gain = load_gain(learned_once("hasty-hotend", lambda: OfflineSurvey(rig).learn()))
    numbers = pid_numbers(gain, None, print)
    pid, steps = json.loads(pid_file(numbers, Roles.plain(1))), task.steps(rig)
    for tool in (Klipper, Marlin):
        for step, ((y,), _) in zip(steps, run_pasted(tool, pid, rig, steps), strict=True):
            assert np.abs(y[-10:] - step.setpoint).mean() < 2 * SETTLED * rig.working_range.width


def test_the_daemon_overshoots_as_predicted_with_the_lines_for_a_rig_file(exported):
    rig, (pid, _) = RIGS["hotend"], exported("hotend")
    plant, overshoots = Simulation(rig, 1), []
    tables = rig_tables(rig, 1, 0, with_range=True) | {"learning": tomllib.loads(pid["rig_file"])}
    tables["learning"]["method"] = "none"
    with lockstep(plant, tables) as daemon:
        daemon.run(rig.dwell)
        for exercise in (one for one in EXERCISES if not one.loaded):
            start, goal = map(rig.working_range.at, exercise[:2])
            daemon.set_setpoint([start])
            daemon.run(2 * rig.dwell)
            daemon.set_setpoint([goal])
            y = [daemon.run(5) and plant.true[0] for _ in range(rig.dwell // 5)]
            overshoots.append(overshoot(np.array(y), start, goal))
    assert max(overshoots) == pytest.approx(pid["cost"]["overshoot"], abs=0.04)
