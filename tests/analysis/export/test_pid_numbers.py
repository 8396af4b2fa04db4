"""The exported PID, judged on the true plant by python-control and by running the form that it states."""

import json
import re
import tomllib
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import control
import numpy as np
import pytest

from controller.analysis.export import pid_numbers as module
from controller.analysis.export.pid_numbers import pid_numbers
from controller.analysis.export.pid_text import pid_file, pid_summary
from controller.design.closed_loop import loop_matrix
from controller.design.levels.tuning import HIGHEST_PEAK, SOUND_PEAK
from controller.design.simulator import own_limits
from controller.linalg import spectral_radius
from controller.model.gain import observing
from controller.runtime.supervisor.start_pid import start_pid
from protocol.errors import EtaloopError, Refusal
from protocol.rig import Rig
from protocol.roles import Roles
from sim_plant.rigs import RIGS
from tests.benchmarks import best_pid, task
from tests.benchmarks.pid_export import as_tuning, relay_tuning
from tests.design.regulated import Plant, bounds, in_units, lqg, siso
from tests.support.learned import surveyed
from tests.support.range_models import limits_for, linear_at, range_gain

s = control.tf("s")
FREQUENCIES = np.geomspace(1e-4, np.pi, 3000)  # radians per tick


def sampled(system, step=1.0, delay=0):
    late = control.ss(control.tf([1], [1] + [0] * delay, step))
    return Plant(*control.ssdata(control.c2d(control.ss(system), step) * late)[:3])


PLANTS = {
    "lag": siso(0.9, 0.1),
    "reverse-acting": siso(0.9, -0.1),
    "integrating": siso(1.0, 0.1),
    "unstable": sampled(1 / (s**2 - 1), 0.05),
    "dead time": sampled(1 / (10 * s + 1), delay=12),
    "inverse response": sampled((1 - 5 * s) / (10 * s + 1) / (4 * s + 1)),
}
EACH_PLANT = [name if name == "lag" else pytest.param(name, marks=pytest.mark.slow) for name in PLANTS]
CROSSED = Plant(np.diag([0.9, 0.8]), np.array([[0.02, -0.1], [0.2, 0.05]]), np.eye(2))


def fitted(gain, limits=None):
    warnings = []
    with patch.object(module, "firmwares", return_value={}):  # each would be a search of its own
        return pid_numbers(gain, limits or bounds(gain, u=3.0), warnings.append), warnings


@cache
def numbers_for(name):
    return fitted(lqg(PLANTS[name]))[0]


@cache
def numbers_over_a_range(curved):
    return fitted(range_gain(curved=curved), limits_for())[0]


def gearmotor():
    gain = surveyed("gearmotor")
    return gain, own_limits(gain.plant)


def open_loop(plant, pid, form="stated"):
    """With time in ticks."""
    z, T = control.tf("z"), pid["period"]
    (kp,), (ki,), (kd,), d = pid["kp"], pid["ki"], pid["kd"], (z - 1) / z / T
    smoothing = 1 / (pid["derivative_filter"] * d + 1)
    law = {
        "stated": kp + ki / d + kd * d * smoothing,
        "forward": kp + ki / d + kd * d * z / (pid["derivative_filter"] * d * z + 1),
        "filtered": (kp + kd * d) * smoothing + ki / d / z,
    }[form]
    return control.ss(*plant, 0, True) * control.ss(control.minreal(law / z, 1e-9, verbose=False))


def true_peak(loop):
    assert np.abs(control.feedback(loop).poles()).max() < 1
    return np.abs(1 / (1 + loop(np.exp(1j * FREQUENCIES)))).max()


@pytest.mark.parametrize("name", EACH_PLANT)
def test_the_peak_is_python_controls_in_the_worst_of_the_common_forms(name):
    pid = numbers_for(name)
    peak = max(true_peak(open_loop(PLANTS[name], pid, form)) for form in ("stated", "forward", "filtered"))
    assert pid["margins"]["sensitivity_peak"] == pytest.approx(peak, rel=2e-3)
    assert peak <= SOUND_PEAK


@pytest.mark.parametrize("name", EACH_PLANT)
def test_the_margins_are_python_controls(name):
    pid = numbers_for(name)
    loop, margins = open_loop(PLANTS[name], pid), pid["margins"]
    response = control.frd(loop(np.exp(1j * FREQUENCIES)), FREQUENCIES, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    assert margins["gain_up"] == pytest.approx([gains[gains > 1].min()], rel=0.01)
    assert margins["phase"] == pytest.approx([np.abs(phases).min()], rel=0.01)
    assert margins["delay"] == pytest.approx([(np.radians(phases) / crossovers).min() * 0.01], rel=0.01)
    either_way = np.maximum(gains, 1 / gains).min()
    (said,) = re.findall(r"gain margin ([\d.]+), phase", "\n".join(pid_summary(pid, Roles.plain(1))))
    assert float(said) == pytest.approx(either_way, rel=0.01)
    if name == "unstable":
        assert margins["gain_down"] == pytest.approx([1 / gains[gains < 1].max()], rel=0.01)


@pytest.mark.parametrize("name", EACH_PLANT)
def test_the_algorithm_in_the_file_runs_as_written_and_holds_a_setpoint_under_a_load(name):
    content = json.loads(pid_file(numbers_for(name), Roles.plain(1)))
    first, *each_tick, _ = content["algorithm"]
    names = {key: value[0] if isinstance(value, list) and value else value for key, value in content.items()}
    (A, B, C), names = PLANTS[name], names | {"r": 0.2, "y": 0.0, "u": 0.0}
    exec(first.removeprefix("at the start: "), names)
    x = np.zeros(len(A))
    for _ in range(1000):
        names["y"], x = float(C[0] @ x), A @ x + B[:, 0] * (names["u"] + 0.3)
        exec("\n".join(each_tick), names)
    assert names["y"] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.slow
def test_one_pid_is_sound_at_every_level_of_a_schedule():
    pid = numbers_over_a_range(True)
    peaks = [true_peak(open_loop(linear_at(range_gain(), level), pid)) for level in range(9)]
    assert pid["margins"]["levels"] == 9 and (pid["setpoint_min"], pid["setpoint_max"]) == ([20], [60])
    assert 1.2 * min(peaks) < max(peaks) <= 1.05 * SOUND_PEAK  # the schedule's tables are not exact


@pytest.mark.slow
def test_the_numbers_repeat_and_follow_the_units():
    gain, pid = lqg(PLANTS["lag"]), numbers_for("lag")
    assert fitted(gain)[0] == pid
    _, scaled = in_units(PLANTS["lag"], gain, np.array([1e-3]), np.array([1e3]))
    other = fitted(replace(scaled, period=10.0), bounds(gain, u=3e-3))[0]
    for key, unit in {"kp": 1e-6, "ki": 1e-9, "kd": 1e-3, "derivative_filter": 1e3}.items():
        assert other[key] == pytest.approx(np.multiply(pid[key], unit).tolist(), rel=0.01)


@pytest.mark.slow
def test_marlin_gets_no_numbers_that_would_stall_at_the_edge_of_its_functional_range():
    plant = PLANTS["dead time"]  # at 200 °C for full power, no sound kp gives half power at 10 °C of error
    _, gain = in_units(plant, lqg(plant), np.array([0.005]), np.ones(1))
    figures = gain.plant.innovation, gain.plant.u_spread, gain.plant.y_spread
    gain = observing(replace(gain, period=1.0, u0=np.array([0.5])), gain.C, *figures)
    fits = pid_numbers(gain, replace(bounds(gain, u=0.5), u_min=np.zeros(1), u_max=np.ones(1)), print)
    assert "refusal" in fits["firmware"]["marlin"] and fits["firmware"]["klipper"]["kp"][0] < 255 * 0.5 / 10


@pytest.mark.slow
def test_a_slow_actuator_gets_a_gentler_pid():
    gain = lqg(PLANTS["integrating"])
    slow = fitted(gain, replace(bounds(gain, u=3.0), u_step=np.array([0.05])))[0]
    assert slow["ki"][0] < numbers_for("integrating")["ki"][0] / 2


def test_crossed_loops_are_paired_and_their_lines_for_a_rig_file_hold_the_plant(tmp_path):
    pid, warnings = fitted(lqg(CROSSED))
    assert pid["output"] == [1, 0] and np.sign(pid["kp"]).tolist() == [1, -1]
    assert any("crossed" in warning for warning in warnings)
    lines = json.loads(pid_file(pid, Roles.plain(2)))["rig_file"]
    rig = Rig(
        tmp_path / "rig.toml",
        'period = 0.01\nplant = {driver = "zmq", endpoint = "ipc://plant"}\n'
        f'limits = {{u_min = [-3, -3], u_max = [3, 3]}}\n[learning]\nmethod = "none"\n{lines}',
    )
    assert spectral_radius(loop_matrix(*CROSSED, start_pid(rig.file.learning.pid, rig, Roles.plain(2)))) < 1


@pytest.mark.slow
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_monitor_and_a_load_change_nothing_and_are_named(scheduled):
    limits, roles = limits_for(), Roles(("held", "monitor", "disturbance"), (0, 0, 0))
    more = range_gain(curved=scheduled, roles=roles)
    pid, _ = fitted(more, replace(limits, y_min=np.zeros(3), y_max=np.full(3, 90.0), roles=roles))
    alone = numbers_over_a_range(scheduled)
    assert pid["kp"] == pytest.approx(alone["kp"], rel=0.15)  # the draws of noise differ
    assert pid["cost"]["ratio"] == pytest.approx(alone["cost"]["ratio"], rel=0.05)
    content, said = json.loads(pid_file(pid, roles)), "\n".join(pid_summary(pid, roles))
    assert content["left_out"] == [1, 2] and tomllib.loads(content["rig_file"])["pid"]["kp"] == pid["kp"]
    assert "output 2 has no loop" in said and "output 3 has no loop" in said


@pytest.mark.slow
def test_a_surveyed_rig_does_better_than_with_a_relay_tuning():
    rig, (pid, warnings) = RIGS["gearmotor"], fitted(*gearmotor())
    tunings = np.column_stack([as_tuning(rig, pid), relay_tuning(rig, 1.0)])
    ours, relay = task.overall(best_pid.step_costs(rig, 1.0, tunings, seed=1))
    assert ours < 0.85 * relay and pid["margins"]["stable_share"] >= 0.95 and not warnings


@pytest.mark.slow
def test_a_pid_that_the_data_cannot_vouch_for_is_refused(monkeypatch):
    monkeypatch.setattr(module, "stable_share", lambda *_: 0.5)
    with pytest.raises(Refusal, match="holds 50% of the models"):
        fitted(*gearmotor())


def test_a_plant_with_no_doubt_has_no_stable_share():
    assert numbers_for("lag")["margins"]["stable_share"] is None


def test_thin_margins_are_a_warning():
    plant = sampled(1 / (s - 0.1), delay=4)
    pid, warnings = fitted(lqg(plant))
    assert SOUND_PEAK < pid["margins"]["sensitivity_peak"] <= HIGHEST_PEAK
    assert true_peak(open_loop(plant, pid)) <= HIGHEST_PEAK and "thin" in warnings[0]


@pytest.mark.slow
def test_a_poor_pid_is_a_warning_and_a_useless_one_a_refusal(monkeypatch):
    gain = lqg(sampled(1 / (s**2 + 0.02 * s + 1), 0.2, delay=8))
    pid, warnings = fitted(gain)
    assert pid["cost"]["ratio"] > 2 and any("poorly" in warning for warning in warnings)
    monkeypatch.setattr(module, "USELESS_COST", 2.0)
    with pytest.raises(Refusal, match="times as much as the learned gain"):
        fitted(gain)


# The second output is the speed of the first.
TWO_OUTPUTS = Plant(np.array([[1.0, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.1]]), np.eye(2))


def test_a_free_output_is_left_out():
    gain = replace(lqg(TWO_OUTPUTS), roles=Roles(("held", "free"), (0, 0)))
    pid, _ = fitted(gain, replace(bounds(gain, u=3.0), roles=gain.roles))
    assert pid["output"] == [0] and true_peak(open_loop(TWO_OUTPUTS._replace(C=np.eye(1, 2)), pid)) <= 2.5


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (replace(lqg(siso(0.9)), plant=None), "no model"),
        (replace(lqg(siso(0.9)), period=None), "no period"),
        (lqg(TWO_OUTPUTS), "1 input.* and 2 held"),
        (lqg(sampled(s / (s + 1) ** 2, 0.2)), "zero at DC"),
        (lqg(sampled(1 / (s - 0.1), delay=5)), "no PID will do.*sensitivity peak"),
        (lqg(sampled(1 / (s - 0.1), delay=25)), "no PID will do.*stable"),
    ],
)
def test_a_refusal_names_the_cause(gain, words):
    with pytest.raises(EtaloopError, match=words):
        fitted(gain)
