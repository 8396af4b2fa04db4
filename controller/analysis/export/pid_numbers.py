"""The best PID for a gain's model: fitted, checked, and compared with the gain. See docs/export.md."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controller.analysis.export.pid_text import firmware_summary
from controller.core.limits import Limits
from controller.design.levels.tuning import HIGHEST_PEAK, NEAR_BEST_PEAK, SOUND_PEAK
from controller.design.margins import Margins, margins
from controller.design.pid import pid_gain
from controller.design.pid_fit.forms import COMMON_FORMS, FULL_SCALE, Firmware, Form, firmwares
from controller.design.pid_fit.law import Pids
from controller.design.pid_fit.loops import Loops
from controller.design.pid_fit.search import Search, rounded
from controller.design.setpoint import with_integral_action
from controller.design.simulator import own_limits
from controller.learning.survey.conclusion import FIRM_SHARE, stable_share
from controller.model.gain import Gain
from protocol.arrays import plain
from protocol.errors import BadInput, Refusal

PEAKS = (SOUND_PEAK, 2.0, 1.6, 1.3)  # of the sensitivity; the later ones if the PID before is not firm
POOR_COST, USELESS_COST = 2.0, 5.0  # over the learned gain's
POOR_OVERSHOOT, USELESS_OVERSHOOT = 0.5, 1.0  # of a step
MOST_LOOPS = 4  # a search over more takes too long, and finds too little
_MOST_STALENESS = 15  # ticks: a firmware that is later still cannot keep up with the rig
_KEEP_THE_GAIN = "Keep the learned gain, which --format c writes for firmware."


class Fit(NamedTuple):
    pid: Pids
    peak: float  # of the sensitivity, in the worst form
    margins: Margins  # in the first form
    share: float | None  # of the plausible plants, that it holds
    strays: bool  # past an output's limit, in any form
    needs_delay: bool  # of one period, from a reading to its input
    cost: dict[str, float]


@np.errstate(all="ignore")
def pid_numbers(gain: Gain, limits: Limits | None, warn: Callable[[str], None]) -> dict[str, Any]:
    """As plain JSON values, in seconds. Raises Refusal, with the reason, if no PID will do."""
    _require_loops(gain)
    assert gain.plant and gain.period
    if limits is None:
        limits = own_limits(gain.plant)
        if gain.learned_range is None:
            limits = replace(limits, u_min=rounded(limits.u_min), u_max=rounded(limits.u_max))
            ranges = ", ".join(map("{:g} to {:g}".format, limits.u_min, limits.u_max))
            warn(f"the gain holds no input limits, so they are guessed from its data: {ranges}. Give --rig.")
    bias = rounded(np.clip(gain.u0, limits.u_min, limits.u_max))
    fits: dict[str, dict[str, Any]] = {}
    shared = {"bias": bias, "u_min": limits.u_min, "u_max": limits.u_max, "firmware": fits}
    try:
        loops = Loops(with_integral_action(gain), limits)
        for name, firmware in firmwares(gain.period).items():
            fits[name] = _for_firmware(firmware, loops, gain.period)
        fit = _fitted(loops, COMMON_FORMS)
    except Refusal as refusal:
        # A firmware's form may do where the plain one does not, as on an unstable plant.
        if any("kp" in numbers for numbers in fits.values()):
            raise Refusal("\n".join([f"in the plain form, {refusal}", *firmware_summary(shared)])) from None
        raise
    except (ValueError, ArithmeticError):
        raise BadInput("the gain's model has numbers that overflow or are singular. Learn again.") from None
    for doubt in _doubts(loops, fit):
        warn(doubt)
    return dict(plain(_in_seconds(loops, fit, gain.period) | shared))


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


def _in_seconds(loops: Loops, fit: Fit, period: float) -> dict[str, Any]:
    gain, (kp, ki, kd, lag) = loops.gain, np.array(fit.pid)[..., 0]
    return {
        "kp": rounded(kp),
        "ki": rounded(ki / period),
        "kd": rounded(kd * period),
        "derivative_filter": rounded(lag[0] * period),
        "setpoint_weight": np.ones(gain.inputs),
        "tracking_time": rounded((kp / ki + 1) * period),
        "period": period,
        "output": loops.outputs,
        "setpoint": gain.y0[loops.outputs],
        "setpoint_min": rounded(loops.zone[0, loops.paired]),
        "setpoint_max": rounded(loops.zone[1, loops.paired]),
        "surveyed": gain.learned_range is not None,
        "margins": {
            "sensitivity_peak": rounded(fit.peak),
            "gain_up": rounded(fit.margins.gain_up),
            "gain_down": rounded(fit.margins.gain_down),
            "phase": rounded(fit.margins.phase),
            "delay": rounded(fit.margins.delay * period),
            "levels": len(loops.levels),
            "stable_share": fit.share,
        },
        "cost": fit.cost,
    }


def _for_firmware(firmware: Firmware, loops: Loops, tick: float) -> dict[str, Any]:
    """A fit of its own, since each filters and unwinds in its own way; or else the reason for none."""
    limits, forms = loops.limits, firmware.forms(tick)
    if firmware.for_heaters and (limits.u_min.any() or (loops.signs < 0).any()):
        return {"refusal": "it is for a heater, whose input starts at 0 and raises the output"}
    if (staleness := firmware.staleness(tick)) > _MOST_STALENESS:
        return {"refusal": f"it runs every {firmware.period:.2g} s, which is too slow for this rig"}
    try:
        fit = _fitted(Loops(loops.gain, limits, staleness) if staleness else loops, forms)
    except Refusal:
        return {"refusal": "no PID in its form has sound margins at a fair cost"}
    if fit.strays:
        return {"refusal": "in its form, a step or a load takes an output past its limits on the model"}
    if fit.needs_delay and not staleness:
        return {"refusal": "the PID relies on the delay of one period, which it may not have"}
    kp, ki, kd, _ = FULL_SCALE * np.array(fit.pid.in_forms(forms))[..., 0] / (limits.u_max - limits.u_min)
    return {
        "kp": rounded(kp),
        "ki": rounded(ki / tick),
        "kd": rounded(kd * tick),
        "period": firmware.period,
        "smoothing": firmware.smoothing,
        "sensitivity_peak": rounded(fit.peak),
        "cost": fit.cost["ratio"],
        "overshoot": fit.cost["worst_overshoot"],
    }


def _fitted(loops: Loops, forms: tuple[Form, ...]) -> Fit:
    pid, peak, share = _firm(search := Search(loops, forms), loops, forms)
    outcome, each = loops.of_pids(pid, forms), pid.in_forms(forms)
    ratios = np.log(outcome.costs / loops.learned.costs)[0]
    figures = {
        "ratio": np.exp(ratios.mean()),
        "steps": np.exp(ratios[~loops.loaded].mean()),
        "loads": np.exp(ratios[loops.loaded].mean()),
        "overshoot": outcome.overshoot[0].max(),
        "worst_overshoot": outcome.overshoot.max(),
        "learned_overshoot": loops.learned.overshoot.max(),
    }
    if figures["ratio"] > USELESS_COST:
        raise Refusal(
            f"no PID will do: the best one with sound margins costs {figures['ratio']:.1f} times as much as "
            f"the learned gain. {_KEEP_THE_GAIN}"
        )
    # Steps across a whole range are large, so that this would throw the rig far out of it.
    if loops.gain.learned_range is not None and figures["worst_overshoot"] > USELESS_OVERSHOOT:
        raise Refusal(
            "no PID will do: the best one with sound margins overshoots a step by "
            f"{figures['worst_overshoot']:.0%}. {_KEEP_THE_GAIN}"
        )
    own = margins(search.fine.grid, search.fine.sensitivities(each)[0])
    needs_delay = search.fine.peak(each, late=False) > HIGHEST_PEAK
    cost = {name: round(float(figure), 3) for name, figure in figures.items()}
    return Fit(pid, peak, own, share, bool(outcome.strayed.any()), needs_delay, cost)


def _firm(search: Search, loops: Loops, forms: tuple[Form, ...]) -> tuple[Pids, float, float | None]:
    """The best PID that is gentle enough, its peak, and the share of the plausible plants that it holds."""
    gain, share, peak = loops.gain, 0.0, np.inf
    for allowed in PEAKS:
        if allowed >= peak:
            continue
        pid, peak = search.within(allowed)
        if allowed < peak <= HIGHEST_PEAK:  # where a plant allows no such PID, nearly the best must do
            pid, peak = search.within(min(NEAR_BEST_PEAK * peak, HIGHEST_PEAK))
        if peak > HIGHEST_PEAK:
            raise _unsound(gain, peak)
        if loops.plant.doubt is None:
            return pid, peak, None
        if (share := min(_stable_share(loops, pid.in_forms((form,))) for form in forms)) >= FIRM_SHARE:
            return pid, peak, share
        if peak > allowed:
            break
    raise Refusal(
        f"no PID is firm: the gentlest holds {share:.0%} of the models that fit the data. Learn again with a "
        "larger excitation.amplitude, or over a narrower range."
    )


def _stable_share(loops: Loops, pid: Pids) -> float:
    gain = loops.gain
    kp, ki, kd = (term * np.eye(gain.outputs)[loops.outputs] for term in pid[:3])
    law = pid_gain(kp, ki, kd, period=1.0, u0=gain.u0, y0=gain.y0, derivative_filter=pid.lag[0, 0])
    return stable_share(loops.plant, law)


def _unsound(gain: Gain, peak: float) -> Refusal:
    why = "none was found that keeps the learned model stable, with room for its error"
    if np.isfinite(peak):
        why = f"the best one found has a sensitivity peak of {peak:.1f}, and {HIGHEST_PEAK} is allowed"
    if gain.roles.has_free:
        why += ". A PID does not see the free outputs, which the gain feeds back"
    narrower = " Or learn a narrower range." if gain.schedule else ""
    return Refusal(f"no PID will do: {why}. {_KEEP_THE_GAIN}{narrower}")


def _doubts(loops: Loops, fit: Fit) -> Iterator[str]:
    if fit.peak > SOUND_PEAK:
        yield f"the margins are thin, as no PID was found with a sensitivity peak under {SOUND_PEAK}"
    if fit.cost["ratio"] > POOR_COST:
        yield f"a PID suits this plant poorly. {_KEEP_THE_GAIN}"
    if fit.strays:
        yield (
            "on the model, a step or a load takes an output past its limits or out of control. Ramp the "
            "setpoint, and try the PID with care."
        )
    if fit.cost["worst_overshoot"] > POOR_OVERSHOOT:
        yield f"a step overshoots by up to {fit.cost['worst_overshoot']:.0%}, so ramp the setpoint"
    if fit.needs_delay:
        yield "this PID relies on the delay of one period, so do not apply its input at once"
    if loops.paired != sorted(loops.paired):
        yield "the loops are crossed: see which output each input holds"
