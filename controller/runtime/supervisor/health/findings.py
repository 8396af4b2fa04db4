"""The findings in words: what is seen, and what to do."""

from collections.abc import Iterator
from typing import Any

from controller.runtime.supervisor.health.health import Health

_SATURATED = "No tuning can help: choose a setpoint within reach, lessen the load, or check the actuator."
_OUTNUMBERED = "There are more held outputs than inputs: choose setpoints that go together, or free one."
# Each pair is for a gain with no model, and for one that has a model.
_PROPORTIONAL = "The gain has no integral action: add ki.", "Give a setpoint, to add integral action."
_LAGGING = "Raise ki, unless a load is drifting.", "Look for a drifting load or a sticking actuator."
_GENTLER = "lower the gains", "tune for a lower speed or relearn"


def findings(health: Health, header: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """`header` is the run's, with its period and channels."""

    def sized(value: float, unit: str) -> str:
        return f"{float(f'{value:.3g}'):g} {unit}".rstrip()

    def time(ticks: float) -> str:
        t = ticks * header["period"]
        return sized(t, "s") if t < 120 else sized(t / 60, "min") if t < 7200 else sized(t / 3600, "h")

    def at_end(i: int) -> str:
        channel, end = header["inputs"][i], health.at_end[:, i].argmax()
        limit = sized(health.ends[end, i], channel["unit"])
        return f"{channel['name']} is at its {('lower', 'upper')[end]} limit of {limit}"

    gain, modelled = health.law.gain, bool(health.law.gain.plant)
    states = zip(gain.roles.held, health.spells, health.cycles, health.pinned, strict=True)
    for j, spell, cycles, pinned in states if health.plan else ():
        name, unit = header["outputs"][j]["name"], header["outputs"][j]["unit"]
        if spell.stalled:
            side = "below" if spell.side > 0 else "above"
            remedy = (_LAGGING if health.integrates else _PROPORTIONAL)[modelled]
            remedy = _SATURATED if pinned else _OUTNUMBERED if len(health.spells) > gain.inputs else remedy
            text = f"{' and '.join(map(at_end, pinned))}, yet " * bool(pinned) + f"{name} is "
            text += f"{sized(spell.error, unit)} {side} its setpoint, and has been off it for "
            text += f"{time(spell.ticks)}. {remedy}"
            yield {"kind": "saturated" if pinned else "offset", "output": j, "text": text}
        if cycles.persist:
            text = f"{name} swings by {sized(cycles.swing, unit)} every {time(cycles.period)}, and has for "
            text += f"{time(cycles.ticks)}. Unless a load repeats at that rate, {_GENTLER[modelled]}, "
            yield {"kind": "hunting", "output": j, "text": text + "and look for friction or play."}
