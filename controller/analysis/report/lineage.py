"""Which of a log's gain events are of one gain. A setpoint, a rollback or a restart logs it anew."""

from typing import Any

from controller.analysis.run_log import Event


def by_gain(events: list[Event]) -> list[list[int]]:
    """For each gain, the indices of its events. The gain that was in last comes last."""
    gains: list[list[int]] = []
    for index, event in enumerate(events):
        source = event.message.get("source")
        if source == "setpoint" and gains:
            gains[-1].append(index)
            continue
        # Its matrices change with the setpoint, so it is known by its evidence.
        earlier = [] if source in ("learned", "operator") else gains if source == "start" else gains[:-1]
        same = (own for own in reversed(earlier) if _marks(events[own[0]]) == _marks(event))
        if known := next(same, []):
            gains.remove(known)
        gains.append([*known, index])
    return gains


def evidence_in(event: Event) -> dict[str, Any]:
    gain = event.message.get("gain")
    evidence = gain.get("evidence") if isinstance(gain, dict) else None
    return evidence if isinstance(evidence, dict) else {}


def model_in(event: Event) -> Any:
    """The plant as it was logged, in either format of a gain."""
    gain = event.message.get("gain")
    return (gain.get("plant") if isinstance(gain, dict) else None) or evidence_in(event).get("model")


def _marks(event: Event) -> Any:
    gain, evidence = event.message.get("gain"), evidence_in(event)
    return evidence | {"model": None} if evidence else isinstance(gain, dict) and gain.get("K")
