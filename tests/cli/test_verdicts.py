"""What `etaloop learn` says of recordings with a fault, and of sound ones that resemble them."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

from controller import api
from controller.learning import auto
from controller.learning.record import Record
from controller.model.gain_file import load_gain
from tests.cli.test_learn import learn  # noqa: F401
from tests.learning.auto import recorded
from tests.learning.auto.rigs import from_transfer, make_rig, named_rig

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def lag(u, noise=0.02, delay=0, seed=0):
    """y⁺ = 0.9·y + 0.1·u"""
    y = lfilter([0] * delay + [0, 0.1], [1, -0.9], u) + np.random.default_rng(seed).normal(0, noise, len(u))
    return Record(u[:, None], y[:, None])


LINEAR = ("--r", "1")  # a weight asks for the linear fit
TIME = np.arange(1000)
SQUARE = np.where(TIME // 20 % 2, 1.0, -1.0)
BITS, PUSHES = np.sign(np.random.default_rng(3).normal(size=1000)), np.random.default_rng(4).normal(size=1000)
CLEAN = replace(lag(BITS + 0.1 * PUSHES, 0.01), u=BITS[:, None])


@pytest.fixture
def verdict(learn, tmp_path):  # noqa: F811
    """Save a record with a row every 0.01 s, and learn from it: (the gain or None, all that was printed)."""

    def verdict(record, *flags, time="Time (s)"):
        inputs, outputs = (",".join(f"{k}{j}" for j in range(getattr(record, k).shape[1])) for k in "uy")
        table = np.c_[0.01 * np.arange(len(record)), record.u, record.y]
        np.savetxt("b.csv", table, "%.10g", ",", header=f"{time},{inputs},{outputs}", comments="")
        (out := tmp_path / "gain.json").unlink(missing_ok=True)
        status, printed = learn("b.csv", "--inputs", inputs, "--outputs", outputs, *flags)
        assert status == (0 if out.exists() else 1), printed
        return load_gain(out) if out.exists() else None, " ".join(printed.split())

    return verdict


def feedback(gain):
    loop = gain.G1 - gain.G2[:, :1] @ gain.K
    return np.ravel([gain.K @ np.linalg.solve(z * np.eye(len(loop)) - loop, gain.G2[:, 1:]) for z in (1, 1j)])


def numbers(pattern, printed):
    return [float(number) for number in re.search(pattern, printed).groups()]


def test_a_sound_record_gets_no_warning(verdict):
    gain, printed = verdict(CLEAN)
    assert gain.grade == "firm" and not re.search("Warning|Hint|feedback|closed loop", printed)


def test_spikes_leave_the_gain_as_it_was(verdict):
    gain, printed = verdict(replace(CLEAN, y=np.where(TIME[:, None] % 97 == 50, 3.0, CLEAN.y)))
    assert (gain.grade, gain.period) == ("firm", pytest.approx(0.01)) and "Spikes: 10" in printed
    assert feedback(gain) == pytest.approx(feedback(verdict(CLEAN)[0]), rel=0.15)


def test_a_gain_with_no_period_comes_with_a_warning(verdict):
    gain, printed = verdict(CLEAN, time="time")
    assert gain.period is None and re.search("Warning: the gain has no period.*--period", printed)
    assert "no period" not in verdict(CLEAN, "--period", "0.01", time="time")[1]


def test_y_read_after_u_is_refused_until_it_is_declared(verdict):
    gain, printed = verdict(late := recorded.read_late(CLEAN))
    assert gain is None and "--same-row" in printed
    gain, _ = verdict(late, "--same-row")
    assert gain.grade == "firm" and feedback(gain) == pytest.approx(feedback(verdict(CLEAN)[0]), rel=0.05)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("lag", "square"),
        ("lag", "staircase"),
        ("lag", "smooth"),
        ("resonance", "prbs"),
        ("inverse_response", "white"),
        ("two_heaters", "steps"),
    ],
)
def test_y_read_after_u_on_other_plants(verdict, name, kind):
    rig = named_rig(name)
    late = recorded.read_late(recorded.in_open_loop(rig, kind, 5))
    gain, printed = verdict(late)
    assert gain is None and "--same-row" in printed
    assert rig.is_stabilised_by(verdict(late, "--same-row", "--open-loop")[0])


def test_y_read_after_u_under_feedback_gets_a_hint(verdict):
    late = recorded.read_late(recorded.under_feedback(named_rig("lag"), recorded.LAWS["pi"], 1))
    assert "--same-row" in verdict(late)[1]


def test_an_output_that_repeats_the_input_is_refused(verdict):
    assert "merely repeats an input" in verdict(replace(CLEAN, y=np.c_[CLEAN.y, BITS]))[1]


def test_the_flags_in_python_and_across_gaps():
    late, kept = recorded.read_late(lag(BITS, 0.0)), np.flatnonzero(TIME[:-1] % 40)
    u, y, breaks = late.u[kept], late.y[kept], (np.flatnonzero(np.diff(kept) > 1) + 1).tolist()
    with pytest.raises(api.Refusal, match="same_row=True"):
        api.learn(u, y, breaks=breaks)
    evidence = api.learn(u, y, breaks=breaks, same_row=True).evidence
    assert evidence["noise_free"] and evidence["plant"]["static_gain"] == [[pytest.approx(1)]]
    assert api.learn(SQUARE, lag(SQUARE).y, open_loop=True).grade == "firm"


@pytest.mark.parametrize("law", recorded.LAWS)
@pytest.mark.parametrize("disturbance", [0.0, 0.3])
def test_feedback_from_the_rows_own_y_is_not_taken_for_a_late_reading(verdict, law, disturbance):
    rig = named_rig("lag", noise=0.2, disturbance=disturbance)
    gain, printed = verdict(recorded.under_feedback(rig, recorded.LAWS[law], 2, 0.5))
    assert rig.is_stabilised_by(gain) and "--same-row" not in printed and "in closed loop" not in printed
    assert "feedback suspected" in printed or law == "gentle"


def test_only_known_feedback_is_called_a_closed_loop():
    rig = named_rig("levitator")
    assert "in closed loop." in auto.describe(auto.learn(rig.record(600), experiment_controller=rig.start))[1]


def test_plain_feedback_outweighs_the_flag(verdict):
    rig = named_rig("lag", disturbance=0.5)
    _, printed = verdict(recorded.under_feedback(rig, recorded.LAWS["pi"], 2, 0.3), "--open-loop")
    assert "feedback suspected" in printed and "--open-loop was not used" in printed


@pytest.mark.parametrize(("seed", "delay"), [(0, 0), (1, 0), (2, 8)])
def test_a_square_wave_in_open_loop(verdict, seed, delay):
    record = lag(SQUARE, delay=delay, seed=seed)
    gain, printed = verdict(record, "--open-loop")
    assert (gain.grade, gain.evidence["dead_time"]) == ("firm", [delay]) and "suspected" not in printed
    gain, printed = verdict(record)
    assert "in closed loop" not in printed and ("--open-loop" in printed or gain.grade == "firm")


@pytest.mark.parametrize("delay", [18, 22, 25, 30, 45])
def test_a_dead_time_that_outlasts_the_square_wave_gives_no_firm_gain(verdict, delay):
    gain, _ = verdict(lag(SQUARE, delay=delay, seed=1), "--open-loop")
    assert gain is None or gain.grade == "provisional"


@pytest.mark.parametrize(
    ("name", "kind"),
    [("oven", "square"), ("resonance", "staircase"), ("belt_drive", "prbs"), ("two_heaters", "square")],
)
def test_other_signals_in_open_loop(verdict, name, kind):
    rig = named_rig(name, disturbance=0.05)
    gain, printed = verdict(recorded.in_open_loop(rig, kind, 7), "--open-loop")
    assert gain.grade == "firm" and rig.is_stabilised_by(gain) and "suspected" not in printed


def test_one_sine_is_too_little_in_open_loop_too(verdict):
    gain, printed = verdict(lag(np.sin(0.2 * TIME)), "--open-loop")
    assert gain is None and "one sine" in printed


@pytest.mark.parametrize(("row", "flags"), [(1, ()), (1, ("--open-loop",)), (4, ()), (9, ())])
def test_the_only_step_needs_rows_before_it(verdict, row, flags):
    step = 50.0 * (row <= TIME)
    y = 21 + lfilter([0, 0.007], [1, -0.99], step) + 0.05 * PUSHES
    gain, printed = verdict(Record(step[:, None], y[:, None]), *LINEAR, *flags)
    assert gain is None and f"too few rows before it: {row}." in printed


def test_an_early_step_is_named_among_other_inputs_and_a_later_one_will_do(verdict):
    rig = named_rig("two_heaters", disturbance=0.02)
    assert "step of u1" in verdict(rig.record(1000, excitation=np.c_[BITS, TIME >= 2]))[1]
    gain, printed = verdict(lag(1.0 * (TIME >= 100), 0.005))
    assert gain and "rows before" not in printed


def test_an_unplugged_sensor_is_refused(verdict):
    rng = np.random.default_rng(1)
    drive = rng.choice([-4.0, 4.0], 250).repeat(20)
    codes = np.where(rng.random(5000) < 0.03 + 0.015 * np.sign(drive), 2, 3)
    gain, printed = verdict(Record(drive[:, None], codes[:, None]))
    assert gain is None and "no better than the mean" in printed and "sensor" in printed


@pytest.mark.parametrize("fault", recorded.DEAD_SENSORS)
@pytest.mark.parametrize(("kind", "pick_up"), [("steps", 1.0), ("white", 1.0), ("prbs", 0.0)])
def test_other_dead_sensors_are_refused(verdict, fault, kind, pick_up):
    rng = np.random.default_rng(8)
    u = recorded.input_signal(kind, rng, 5000)
    gain, printed = verdict(Record(u[:, None], recorded.dead_sensor(fault, u, rng, pick_up)[:, None]))
    assert gain is None and "sensor" in printed and "--same-row" not in printed


def test_a_live_sensor_may_be_very_noisy(verdict):
    record = lag(recorded.input_signal("steps", np.random.default_rng(1), 3000), noise=2.0)
    assert verdict(record)[0].evidence["plant"]["static_gain"] == [[pytest.approx(1, abs=0.2)]]


@pytest.mark.parametrize("fault", ["flickering", "floating", "humming"])
def test_an_output_that_spoils_the_fit_is_named(verdict, fault):
    junk = recorded.dead_sensor(fault, BITS, np.random.default_rng(6), 0.0)
    assert "drop y0" in verdict(replace(CLEAN, y=np.c_[junk, CLEAN.y]))[1]


def test_outputs_keep_their_names_beside_a_monitor(verdict):
    noise = np.random.default_rng(6).standard_normal((1000, 2))
    _, printed = verdict(replace(CLEAN, y=np.c_[noise, CLEAN.y]), "--roles", "monitor,held,held")
    assert "drop y1" in printed and "to y2" in printed and "drop y0" not in printed


def test_a_refusal_says_which_output_to_drop(verdict):
    gain, printed = verdict(replace(CLEAN, y=np.c_[0 * TIME, CLEAN.y, 0 * TIME + 1023]))
    assert gain is None and "y0 is constant" in printed and "leave this one out" in printed


@pytest.mark.parametrize("name", ["lag", "oven", "resonance", "two_heaters"])
def test_the_figures_are_those_of_the_true_plant(verdict, name):
    rig = named_rig(name, disturbance=0.05)
    record = rig.record(2000)
    gain, printed = verdict(Record(3 * record.u + 7, 50 * record.y + 20))
    plant, figures = control.ss(rig.A, rig.B, rig.C, 0, 0.01), gain.evidence["plant"]
    static = 50 / 3 * np.atleast_2d(control.dcgain(plant))
    assert figures["static_gain"] == pytest.approx(static, abs=0.04 * static.max())
    assert (np.abs(figures["static_gain"] - static) < 2.5 * np.array(figures["static_gain_error"])).all()
    slowest = -0.01 / np.log(np.abs(control.poles(plant)).max())
    assert numbers(r"Slowest time constant: (\S+) s", printed) == pytest.approx([slowest], rel=0.08)
    assert numbers(r"Static gain: (\S+)", printed) == pytest.approx([figures["static_gain"][0][0]], rel=0.01)
    simulated = dlsim((rig.A, rig.B, rig.C, plant.D, 1), record.u)[1]
    fit = 1 - (record.y - simulated).std(axis=0) / record.y.std(axis=0)
    assert figures["simulation_fit"] == pytest.approx(fit, abs=0.005)
    assert numbers(r"from the inputs alone: (\S+)%", printed) == pytest.approx([100 * fit[0]], abs=0.5)


def test_a_flattering_one_step_fit_stands_beside_a_plain_one(verdict):
    record = make_rig(*from_transfer([1], [100, 1], 1), disturbance=1.0, noise=0.005).record(4000)
    _, printed = verdict(record, *LINEAR)
    one_step, repeated, simulated = numbers(r"fitting: (\S+)%.*gives (\S+)%.*alone: (\S+)%", printed)
    late = record.y[3000:, 0]
    assert repeated == pytest.approx(100 - 100 * np.diff(late).std() / late.std(), abs=0.1)
    assert one_step > repeated > simulated + 30


def test_drift_is_not_taken_for_the_plants_time_constant(verdict):
    drift = 0.02 * np.random.default_rng(9).standard_normal((1000, 1)).cumsum(axis=0)
    gain, _ = verdict(replace(CLEAN, y=CLEAN.y + drift))
    assert gain.evidence["plant"]["time_constant"] == pytest.approx(-1 / np.log(0.9), rel=0.15)


def test_a_plant_that_does_not_settle_has_no_static_gain(verdict):
    _, printed = verdict(named_rig("servo").record(1000), *LINEAR)
    assert "Static gain: none" in printed and "longer than the record" in printed
    _, printed = verdict(named_rig("levitator").record(1000))
    assert "Static gain: none" in printed and "Fit in simulation" not in printed
    assert numbers(r"e-fold in \S+ s \((\S+) samples", printed) == pytest.approx([1 / (2 * 0.05)], rel=0.1)


def test_thin_margins_are_warned_of(verdict):
    rig = make_rig([[1.25]], [[1]], [[1]], delay=5, noise=0.0001, disturbance=0.05)
    gain, printed = verdict(rig.record(1000))
    law = control.ss(gain.G1 - gain.G2[:, :1] @ gain.K, gain.G2[:, 1:], gain.K, 0, 1)
    factors, phases, *_ = control.stability_margins(
        law * control.ss(rig.A, rig.B, rig.C, 0, 1), returnall=True
    )
    factor, phase = numbers(r"a factor of (\S+) in gain, (\S+) degrees", printed)
    assert factor == pytest.approx(np.maximum(factors, 1 / factors).min(), abs=0.02)
    assert phase == pytest.approx(np.abs(phases).min(), abs=1)
    assert factor < 1.3 and "margins are thin" in printed
