"""A gain's evidence in plain words."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from string import Formatter
from typing import Any

from controller.design.margins import THIN_GAIN, THIN_PHASE
from controller.model.gain import Gain

Evidence = Mapping[str, Any]


def describe(gain: Gain) -> list[str]:
    """One short line for each piece of evidence that the gain carries."""
    lines = [_GRADES[gain.grade]] if gain.grade else []
    evidence = gain.evidence | {"period": gain.period, "fed_back": gain.roles.fed_back}
    for line in _LINES:
        # A gain file may come from another method or version, or have been edited.
        with suppress(LookupError, TypeError, ValueError, OverflowError, AttributeError):
            lines += [_Lists().format(line, **evidence)] if isinstance(line, str) else line(evidence)
    if gain.grade == "provisional":
        lines.append(f"Next: {gain.evidence.get('advice') or 'Record for longer, with a larger amplitude.'}")
    return lines


class _Lists(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return ", ".join(format(one, format_spec) for one in (value if isinstance(value, list) else [value]))


def _model(evidence: Evidence) -> Iterator[str]:
    line = f"Model: order {evidence['order']}"
    if any(evidence.get("dead_time") or ()):
        line += f" plus a dead time of {', '.join(map(str, evidence['dead_time']))} sample(s)"
    if "samples" in evidence:
        line += f", from {evidence['samples']:,} {'noise-free ' * bool(evidence.get('noise_free'))}samples"
    if evidence.get("feedback") == "suspected":
        yield line + ", with feedback suspected."
    else:
        yield line + (" in closed loop." if evidence.get("closed_loop") else ".")


def _levels(evidence: Evidence) -> Iterator[str]:
    names = ", ".join(evidence["curves"]).replace("_", " ")
    yield f"Curves: {names}." if names else "Curves: none. The plant is linear across the range."
    speed = "" if evidence["speed"] is None else f"Speed: {evidence['speed']:.2g}. "
    yield (
        f"{speed}Sensitivity peak: at most {max(evidence['sensitivity_peaks']):.2f} at any level. "
        f"Check: holds {evidence['level_check']['share']:.0%} of the plausible models, at every level."
    )


def _recorded(evidence: Evidence) -> Iterator[str]:
    steady = zip(evidence["static_curve"]["u"], evidence["static_curve"]["y"], strict=True)
    yield "Static curve: " + "; ".join(_Lists().format("{:.3g} holds {:.4g}", u, y) for u, y in steady) + "."


def _sensors(evidence: Evidence) -> Iterator[str]:
    if evidence["spikes"]:
        yield f"Spikes: {evidence['spikes']:,} wild reading(s) were set aside."
    for j, interval in zip(evidence["fed_back"], evidence["reading_interval"], strict=True):
        if interval > 1:
            yield f"Slow sensor: output {j + 1} gives a new reading every {interval} samples."


def _plant(evidence: Evidence) -> Iterator[str]:
    plant = evidence["plant"]
    if plant["kind"] != "settles":
        yield "Static gain: none, since the model does not settle."
        if plant["kind"] == "unstable":
            yield f"The model is unstable, and grows e-fold in {_time(plant['time_constant'], evidence)}."
        else:
            yield "Slowest time constant: longer than the record, as when the plant integrates or drifts."
        return
    rows = [
        ", ".join(f"{gain:.3g}" + f" ± {error:.2g}" * bool(error) for gain, error in zip(*row, strict=True))
        for row in zip(plant["static_gain"], plant["static_gain_error"], strict=True)
    ]
    if len(rows) > 1:
        rows = [f"{row} to output {j + 1}" for j, row in zip(evidence["fed_back"], rows, strict=True)]
    yield f"Static gain: {'; '.join(rows)}."
    yield f"Slowest time constant: {_time(plant['time_constant'], evidence)}."


def _time(samples: float, evidence: Evidence) -> str:
    if period := evidence["period"]:
        return f"{float(f'{samples * period:.3g}'):g} s ({float(f'{samples:.3g}'):g} samples)"
    return f"{float(f'{samples:.3g}'):g} samples"


def _design(evidence: Evidence) -> Iterator[str]:
    if evidence["disturbance_assumed"]:
        yield "The data show no disturbance, so the gain and its costs assume a small one at the inputs."
    before = "" if evidence.get("cost_before") is None else f", against {evidence['cost_before']:.4g} before"
    yield f"Predicted cost per sample: {evidence['cost']:.4g}{before}."
    if evidence["back_off"]:
        yield f"The optimal gain was not firm. This gentler one costs {evidence['back_off_cost']:.1%} more."


def _warnings(evidence: Evidence) -> Iterator[str]:
    for number, why in evidence.get("unused_loads", {}).items():
        yield f"Warning: the load on output {number} is not fed forward: {why}"
    for number in evidence.get("unresponsive", ()):
        yield (
            f"Warning: the inputs explain next to nothing of output {number}, which can spoil the fit. Check "
            f"its sensor. Then drop output {number}, or give it the role monitor or disturbance."
        )
    if reach := evidence.get("dead_time_limit"):
        yield (
            f"The inputs follow a fixed pattern, so a dead time of {_time(reach, evidence)} or more would "
            "be misread. Check the sign of the static gain."
        )
    if evidence["margins"]["gain"] < THIN_GAIN or evidence["margins"]["phase_degrees"] < THIN_PHASE:
        yield (
            "Warning: the margins are thin, so a small change in the plant may make the loop unstable. "
            "A larger weight on the inputs often widens them."
        )


_GRADES = {
    "firm": "Grade: firm.",
    "provisional": "Grade: provisional. The loop may be unstable: the data cannot rule that out.",
}
# A line is left out if the evidence for it is missing.
_LINES: tuple[str | Callable[[Evidence], Iterator[str]], ...] = (
    _model,
    _levels,
    _recorded,
    "Error one step ahead: {error_over_repeating:.2f} times that of repeating the last sample.",
    "On the recording's own setpoints, over {on_recorded_setpoints[samples]:,} samples:\n"
    "  as recorded:             mean error {on_recorded_setpoints[error][0]:.3g}; "
    "the input moves {on_recorded_setpoints[travel][0]:.3g} a sample\n"
    "  this gain, on its model: mean error {on_recorded_setpoints[error][1]:.3g}; "
    "the input moves {on_recorded_setpoints[travel][1]:.3g} a sample\n"
    "  The model has the sensor's noise, but not the recording's disturbances.",
    _sensors,
    "Fit, one step ahead, on {held_out[samples]:,} samples not used for fitting: {held_out[fit]:.1%}. "
    "Repeating the last sample gives {held_out[repeat_fit]:.1%}.",
    "Fit in simulation, from the inputs alone: {plant[simulation_fit]:.1%}.",
    _plant,
    "Margins: a factor of {margins[gain]:.3g} in gain, {margins[phase_degrees]:.0f} degrees in phase. "
    "Slowest pole: {margins[spectral_radius]:.4f}.",
    _design,
    "More data could lower the cost by about {expected_excess:.1%}.",
    "Check: stabilises {check[plain_share]:.1%} of the models that fit the data, and {check[slow_share]:.1%} "
    "of those that allow for a slow hidden mode ({check[slow_needed]:.0%} are needed).",
    _warnings,
    lambda evidence: (f"Hint: {hint}" for hint in evidence["hints"]),
)
