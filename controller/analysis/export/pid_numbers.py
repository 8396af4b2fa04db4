"""The best PID for a gain's model: fitted, checked, and compared with the gain. See docs/export.md."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from controller.analysis.export.pid_text import firmware_summary
from controller.core.limits import Limits
from controller.design.levels.tuning import HIGHEST_PEAK, SOUND_PEAK
from controller.design.pid import pid_gain
from controller.design.pid_fit.forms import COMMON_FORMS, FULL_SCALE, Firmware, Form, firmwares
from controller.design.pid_fit.law import Pids
from controller.design.pid_fit.margins import Responses, is_stable
from controller.design.pid_fit.plant import PidPlant
from controller.design.pid_fit.rehearsal import PidRehearsal
from controller.design.pid_fit.search import Found, best_pid, rounded
from controller.design.rehearsal import Outcome
from controller.design.setpoint import with_integral_action
from controller.design.simulator import own_limits
from controller.learning.survey.conclusion import FIRM_SHARE, stable_share
from controller.model.gain import Gain
from protocol.arrays import plain
from protocol.errors import BadInput, Refusal

PEAKS = (SOUND_PEAK, 2.0, 1.6, 1.3)  # of the sensitivity; the later ones if the PID before is not firm
POOR_COST, USELESS_COST = 2.0, 5.0  # over the learned gain's
POOR_OVERSHOOT = 0.5  # of a step
MOST_LOOPS = 4  # a search over more takes too long, and finds too little
_MOST_STALENESS = 15  # ticks: a firmware that is later still cannot keep up with the rig
_KEEP_THE_GAIN = "Keep the learned gain, which --format c writes for firmware."

Warn = Callable[[str], None]


def pid_numbers(gain: Gain, limits: Limits | None, warn: Warn, for_firmware: bool = False) -> dict[str, Any]:
    """As plain JSON values, in seconds. Raises Refusal, with the reason, if no PID will do."""
    _require_loops(gain)
    try:
        with np.errstate(all="ignore"):
            return _fitted(with_integral_action(gain), limits, warn, for_firmware)
    except (ValueError, ArithmeticError):
        raise BadInput(
            "the gain's model has numbers that overflow or cannot be solved. Learn again."
        ) from None


def _require_loops(gain: Gain) -> None:
    if gain.plant is None or not (gain.C.any() and gain.G2[:, : gain.inputs].any()):
        raise Refusal(
            "the gain has no model of the plant, and a PID is fitted to one. Use a gain that etaloop "
            "learned by the method auto."
        )
    if gain.period is None:
        raise BadInput("the gain has no period, and ki and kd are in seconds. Give --rig RIG.toml.")
    held = len(gain.roles.held)
    if held != gain.inputs:
        remedy = 'To leave an output out, give --rig with its role as "free". ' if held > gain.inputs else ""
        raise Refusal(
            f"no PID will do: each pairs one input with one held output, and the gain has {gain.inputs} "
            f"input(s) and {held} held output(s). {remedy}{_KEEP_THE_GAIN}"
        )
    if held > MOST_LOOPS:
        raise Refusal(
            f"PIDs are fitted for up to {MOST_LOOPS} loops, and the gain has {held}. {_KEEP_THE_GAIN}"
        )
    if not ((gain.plant.u_spread > 0).all() and (gain.plant.y_spread[gain.roles.held] > 0).all()):
        raise Refusal(
            "an input or a held output never moved in the gain's data. Excite each, and learn again."
        )


def _fitted(gain: Gain, limits: Limits | None, warn: Warn, for_firmware: bool) -> dict[str, Any]:
    plant = PidPlant(gain, limits or _own_limits(gain, warn))
    period = gain.period
    assert period
    shared: dict[str, Any] = {
        "bias": rounded(np.clip(gain.u0, plant.limits.u_min, plant.limits.u_max)),
        "u_min": plant.limits.u_min,
        "u_max": plant.limits.u_max,
    }
    if for_firmware:
        shared["firmware"] = {name: _for_firmware(one, plant) for name, one in firmwares(period).items()}
    try:
        found, share, ours, cost = _firm_pid(plant, COMMON_FORMS)
    except Refusal as refusal:
        # A firmware's form may do where the plain one does not, as on an unstable plant.
        if any("kp" in fit for fit in shared.get("firmware", {}).values()):
            raise Refusal("\n".join([f"in the plain form, {refusal}", *firmware_summary(shared)])) from None
        raise
    assert found.pid
    pid = found.pid
    for doubt in _doubts(plant, found, ours, cost["ratio"]):
        warn(doubt)
    margins = Responses(plant.levels).margins(pid)
    content = {
        "kp": rounded(pid.kp[:, 0]),
        "ki": rounded(pid.ki[:, 0] / period),
        "kd": rounded(pid.kd[:, 0] * period),
        "derivative_filter": rounded(pid.lag[0, 0] * period),
        "setpoint_weight": np.ones(gain.inputs),
        "tracking_time": rounded((pid.kp / pid.ki + 1)[:, 0] * period),
        "period": period,
        "output": plant.outputs,
        "setpoint": gain.y0[plant.outputs],
        "setpoint_min": rounded(plant.zone[0, plant.paired]),
        "setpoint_max": rounded(plant.zone[1, plant.paired]),
        "surveyed": gain.learned_range is not None,
        "margins": {
            "sensitivity_peak": rounded(np.array(found.peak)),
            "gain_up": rounded(margins.gain_up),
            "gain_down": rounded(margins.gain_down),
            "phase": rounded(margins.phase),
            "delay": rounded(margins.delay * period),
            "levels": len(plant.levels),
            "stable_share": share,
        },
        "cost": cost,
    }
    return dict(plain(content | shared))


def _for_firmware(firmware: Firmware, plant: PidPlant) -> dict[str, Any]:
    """A fit of its own, since each filters and unwinds in its own way; or else the reason for none."""
    gain, limits, tick = plant.gain, plant.limits, plant.gain.period
    assert tick
    if firmware.for_heaters and (limits.u_min.any() or (plant.signs < 0).any()):
        return {"refusal": "it is for a heater, whose input starts at 0 and raises the output"}
    if (staleness := firmware.staleness(tick)) > _MOST_STALENESS:
        return {"refusal": f"it runs every {firmware.period:.2g} s, which is too slow for this rig"}
    plant, forms = PidPlant(gain, limits, staleness), firmware.forms(tick)
    try:
        found, _, outcome, cost = _firm_pid(plant, forms)
    except Refusal:
        return {"refusal": "no PID in its form has sound margins at a fair cost"}
    assert found.pid
    pid = found.pid.in_forms(forms[:1])
    if outcome.strayed.any():
        return {"refusal": "in its form, a step or a load takes an output past its limits on the model"}
    if not staleness and not _bears_no_delay(plant, pid):
        return {"refusal": "the PID relies on the delay of one period, which it may not have"}
    kp, ki, kd = (FULL_SCALE * term[:, 0] / (limits.u_max - limits.u_min) for term in pid[:3])
    return {
        "kp": rounded(kp),
        "ki": rounded(ki / tick),
        "kd": rounded(kd * tick),
        "period": firmware.period,
        "smoothing": firmware.smoothing,
        "sensitivity_peak": rounded(np.array(found.peak)),
        "cost": cost["ratio"],
        "overshoot": cost["worst_overshoot"],
    }


def _own_limits(gain: Gain, warn: Warn) -> Limits:
    assert gain.plant
    limits = own_limits(gain.plant)
    if gain.learned_range is not None:
        return limits
    low, high = rounded(limits.u_min), rounded(limits.u_max)
    ranges = ", ".join(f"{a:g} to {b:g}" for a, b in zip(low, high, strict=True))
    warn(f"the gain holds no input limits, so they are guessed from its data: {ranges}. Give --rig.")
    return replace(limits, u_min=low, u_max=high)


def _firm_pid(
    plant: PidPlant, forms: tuple[Form, ...]
) -> tuple[Found, float | None, Outcome, dict[str, float]]:
    """With the share of the plausible plants that it holds, its outcome in each form, and its cost."""
    rehearsal = PidRehearsal(plant)
    found, share = _gentle_enough(rehearsal, forms)
    assert found.pid
    outcome = rehearsal.of_pids(found.pid, forms)
    cost = _cost(outcome, rehearsal.of_gain(), rehearsal.loaded)
    if cost["ratio"] > USELESS_COST:
        raise Refusal(
            f"no PID will do: the best one with sound margins costs {cost['ratio']:.1f} times as much as the "
            f"learned gain. {_KEEP_THE_GAIN}"
        )
    return found, share, outcome, cost


def _gentle_enough(rehearsal: PidRehearsal, forms: tuple[Form, ...]) -> tuple[Found, float | None]:
    share, last_peak = 0.0, np.inf
    for peak in PEAKS:
        if peak >= last_peak:
            continue
        found = best_pid(rehearsal, forms, peak)
        if found.pid is None:
            raise _unsound(rehearsal.loops.gain, found.peak)
        if rehearsal.plant.doubt is None:
            return found, None
        share = min(_stable_share(rehearsal.loops, found.pid.in_forms((form,))) for form in forms)
        if share >= FIRM_SHARE:
            return found, share
        if (last_peak := found.peak) > peak:  # the plant allows no gentler one
            break
    raise Refusal(
        f"no PID is firm: the gentlest holds {share:.0%} of the models that fit the data. Learn again with a "
        "larger excitation.amplitude, or over a narrower range."
    )


def _stable_share(plant: PidPlant, pid: Pids) -> float:
    gain = plant.gain
    kp, ki, kd = (term * np.eye(gain.outputs)[plant.outputs] for term in pid[:3])
    law = pid_gain(kp, ki, kd, period=1.0, u0=gain.u0, y0=gain.y0, derivative_filter=pid.lag[0, 0])
    return stable_share(plant.model, law)


def _unsound(gain: Gain, peak: float) -> Refusal:
    why = "none was found that keeps the learned model stable, with room for its error"
    if np.isfinite(peak):
        why = f"the best one found has a sensitivity peak of {peak:.1f}, and {HIGHEST_PEAK} is allowed"
    if gain.roles.has_free:
        why += ". A PID does not see the free outputs, which the gain feeds back"
    narrower = " Or learn a narrower range." if gain.schedule else ""
    return Refusal(f"no PID will do: {why}. {_KEEP_THE_GAIN}{narrower}")


def _cost(pid: Outcome, learned: Outcome, loaded: np.ndarray) -> dict[str, float]:
    ratios = np.log(pid.costs / learned.costs)[0]
    parts = {"ratio": ratios, "steps": ratios[~loaded], "loads": ratios[loaded]}
    overshoots = {"overshoot": pid.overshoot[0], "worst_overshoot": pid.overshoot}
    overshoots["learned_overshoot"] = learned.overshoot
    figures = {name: np.exp(part.mean()) for name, part in parts.items()}
    figures |= {name: part.max() for name, part in overshoots.items()}
    return {name: round(float(figure), 3) for name, figure in figures.items()}


def _bears_no_delay(plant: PidPlant, pid: Pids) -> bool:
    peaks = Responses(plant.levels).peaks(pid, late=False)
    return is_stable(plant.levels, pid, late=False) and peaks.max() <= HIGHEST_PEAK


def _doubts(plant: PidPlant, found: Found, outcome: Outcome, cost: float) -> list[str]:
    assert found.pid
    at_once = _bears_no_delay(plant, found.pid.in_forms(COMMON_FORMS))
    doubts = {
        f"the margins are thin, as no PID was found with a sensitivity peak under {SOUND_PEAK}": (
            found.peak > SOUND_PEAK
        ),
        f"a PID suits this plant poorly. {_KEEP_THE_GAIN}": cost > POOR_COST,
        "on the model, a step or a load takes an output past its limits or out of control. Ramp the "
        "setpoint, and try the PID with care.": outcome.strayed.any(),
        f"a step overshoots by up to {outcome.overshoot.max():.0%}, so ramp the setpoint": (
            outcome.overshoot.max() > POOR_OVERSHOOT
        ),
        "this PID relies on the delay of one period, so do not apply its input at once": not at_once,
        "the loops are crossed: see which output each input holds": plant.paired != sorted(plant.paired),
    }
    return [doubt for doubt, holds in doubts.items() if holds]
