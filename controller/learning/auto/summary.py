"""A gain's evidence in plain words."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from controller.design.margins import THIN_DISK
from controller.model.gain import Gain

Evidence = Mapping[str, Any]

POOR_FIT, GOOD_FIT = 0.1, 0.5  # in simulation


def describe(gain: Gain) -> list[str]:
    """One short line for each piece of evidence that the gain carries."""
    lines = []
    if gain.grade == "firm":
        lines.append("Grade: firm.")
    elif gain.grade == "provisional":
        lines.append("Grade: provisional. The loop may be unstable: the data cannot rule that out.")
    evidence = gain.evidence | {"period": gain.period, "fed_back": gain.roles.fed_back}
    for line in _LINES:
        # A gain file may come from another method or version, or have been edited.
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            lines += line(evidence).splitlines()
    if gain.grade == "provisional":
        lines.append(f"Next: {gain.evidence.get('advice') or 'Record for longer, with a larger amplitude.'}")
    return [line for line in lines if line]


def _model(evidence: Evidence) -> str:
    line = f"Model: order {evidence['order']}"
    if any(evidence.get("dead_time") or ()):
        line += f" plus a dead time of {', '.join(map(str, evidence['dead_time']))} sample(s)"
    if "samples" in evidence:
        line += f", from {evidence['samples']:,} {'noise-free ' * bool(evidence.get('noise_free'))}samples"
    if evidence.get("feedback") == "suspected":
        return line + ", with feedback suspected."
    return line + (" in closed loop." if evidence.get("closed_loop") else ".")


def _pattern(evidence: Evidence) -> str:
    if not (reach := evidence["dead_time_limit"]):
        return ""
    return (
        f"The inputs follow a fixed pattern, so a dead time of {_time(reach, evidence)} or more would "
        "be misread. Check the sign of the static gain."
    )


def _unresponsive(evidence: Evidence) -> str:
    return "\n".join(
        f"Warning: the inputs explain next to nothing of output {number}, which can spoil the fit. Check its "
        f"sensor. Then drop output {number}, or give it the role monitor or disturbance."
        for number in evidence["unresponsive"]
    )


def _poor_outputs(evidence: Evidence) -> str:
    plant = evidence["plant"]
    if plant["kind"] != "settles" or max(plant["simulation_fit"]) < GOOD_FIT:
        return ""
    return "\n".join(
        f"Warning: output {j + 1} fits far worse than the rest. Unless it must be controlled, drop it."
        for j, fit in zip(evidence["fed_back"], plant["simulation_fit"], strict=True)
        if fit < POOR_FIT and j + 1 not in evidence["unresponsive"]
    )


def _hints(evidence: Evidence) -> str:
    return "\n".join(f"Hint: {hint}" for hint in evidence["hints"])


def _time(samples: float, evidence: Evidence) -> str:
    if period := evidence["period"]:
        return f"{_rounded(samples * period)} s ({_rounded(samples)} samples)"
    return f"{_rounded(samples)} samples"


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _simulation(evidence: Evidence) -> str:
    if evidence["plant"]["kind"] == "unstable":
        return "Fit in simulation: none, since the model runs away without feedback."
    fits = ", ".join(f"{fit:.1%}" for fit in evidence["plant"]["simulation_fit"])
    return f"Fit in simulation, from the inputs alone: {fits}."


def _static_gain(evidence: Evidence) -> str:
    plant = evidence["plant"]
    if plant["kind"] != "settles":
        return "Static gain: none, since the model does not settle."
    rows = [
        ", ".join(
            _rounded(gain) + f" ± {_rounded(error, 2)}" * bool(error)
            for gain, error in zip(gains, errors, strict=True)
        )
        for gains, errors in zip(plant["static_gain"], plant["static_gain_error"], strict=True)
    ]
    if len(rows) > 1:
        rows = [f"{row} to output {j + 1}" for j, row in zip(evidence["fed_back"], rows, strict=True)]
    return f"Static gain: {'; '.join(rows)}."


def _time_constant(evidence: Evidence) -> str:
    plant = evidence["plant"]
    if plant["kind"] == "integrates":
        return "Slowest time constant: longer than the record, as when the plant integrates or drifts."
    time = _time(plant["time_constant"], evidence)
    if plant["kind"] == "unstable":
        return f"Slowest time constant: none. The model is unstable, and grows e-fold in {time}."
    return f"Slowest time constant: {time}."


def _spikes(evidence: Evidence) -> str:
    return f"Spikes: {evidence['spikes']:,} wild reading(s) were set aside." if evidence["spikes"] else ""


def _slow_sensors(evidence: Evidence) -> str:
    slow = [
        f"output {number} gives a new reading every {interval} samples"
        for number, interval in enumerate(evidence["reading_interval"], 1)
        if interval > 1
    ]
    return f"Slow sensor: {'; '.join(slow)}." if slow else ""


def _disturbance(evidence: Evidence) -> str:
    if not evidence["disturbance_assumed"]:
        return ""
    return "The data show no disturbance, so the gain and its costs assume a small one at the inputs."


def _unused_loads(evidence: Evidence) -> str:
    unused = dict(evidence["unused_loads"]).items()
    return " ".join(
        f"Warning: the load on output {number} is not fed forward: {why}" for number, why in unused
    )


def _held_out(evidence: Evidence) -> str:
    held_out = evidence["held_out"]
    fits = ", ".join(f"{fit:.1%}" for fit in held_out["fit"])
    line = f"Fit, one step ahead, on {held_out['samples']:,} samples not used for fitting: {fits}."
    with suppress(KeyError, TypeError):
        line += (
            f" Repeating the last sample gives {', '.join(f'{fit:.1%}' for fit in held_out['repeat_fit'])}."
        )
    return line


def _residuals(evidence: Evidence) -> str:
    white, independent = evidence["residuals"]["whiteness_p"], evidence["residuals"]["independence_p"]
    return (
        f"Residuals: {'not ' * (white < 0.01)}white (p = {white:.2g}), "
        f"{'not ' * (independent < 0.01)}independent of past inputs (p = {independent:.2g})."
        + " The plant may be nonlinear, or may have changed."
        * (min(white, independent) < 1e-4)
    )


def _margins(evidence: Evidence) -> str:
    margins = evidence["margins"]
    gain = "over 100" if margins["gain"] > 100 else f"{margins['gain']:.3g}"
    return (
        f"Margins: a factor of {gain} in gain, {margins['phase_degrees']:.0f} degrees in phase. "
        f"Slowest pole: {margins['spectral_radius']:.4f}."
    )


def _thin_margins(evidence: Evidence) -> str:
    if evidence["margins"]["gain"] >= (2 + THIN_DISK) / (2 - THIN_DISK):
        return ""
    return (
        "Warning: the margins are thin, so a small change in the plant may make the loop unstable. "
        "A larger weight on the inputs often widens them."
    )


def _cost(evidence: Evidence) -> str:
    line = f"Predicted cost per sample: {evidence['cost']:.4g}"
    low, high = evidence.get("cost_low"), evidence.get("cost_high")
    if low is not None and low != high:
        line += f" (likely {low:.4g} to {'unbounded' if high is None else format(high, '.4g')})"
    if evidence.get("cost_before") is not None:
        line += f", against {evidence['cost_before']:.4g} before"
    return line + "."


def _excess(evidence: Evidence) -> str:
    return f"More data could lower the cost by about {evidence['expected_excess']:.1%}."


def _back_off(evidence: Evidence) -> str:
    if not evidence["back_off"]:
        return "Back-off: none."
    return (
        f"Back-off: {evidence['back_off']:g}. The optimal gain was not firm; this gentler one costs "
        f"{evidence['back_off_cost']:.1%} more."
    )


def _check(evidence: Evidence) -> str:
    check = evidence["check"]
    line = f"Check: stabilises {check['plain_share']:.1%} of the models that fit the data"
    if not evidence.get("noise_free"):
        line += f", and {check['slow_share']:.1%} of those that allow for a slow hidden mode"
        line += f" ({check['slow_needed']:.0%} are needed)" if "slow_needed" in check else ""
    return line + "."


def _curves(evidence: Evidence) -> str:
    names = ", ".join(evidence["curves"]).replace("_", " ")
    return f"Curves: {names}." if names else "Curves: none. The plant is linear across the range."


def _levels(evidence: Evidence) -> str:
    speed = "" if evidence["speed"] is None else f"Speed: {evidence['speed']:.2g}. "
    return (
        f"{speed}Sensitivity peak: at most {max(evidence['sensitivity_peaks']):.2f} at any level. "
        f"Check: holds {evidence['level_check']['share']:.0%} of the plausible models, at every level."
    )


_LINES: tuple[Callable[[Evidence], str], ...] = (
    _model,
    _curves,
    _levels,
    _spikes,
    _slow_sensors,
    _disturbance,
    _unused_loads,
    _held_out,
    _simulation,
    _static_gain,
    _time_constant,
    _unresponsive,
    _poor_outputs,
    _pattern,
    _residuals,
    _margins,
    _thin_margins,
    _cost,
    _excess,
    _back_off,
    _check,
    _hints,
)
