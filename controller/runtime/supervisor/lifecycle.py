"""The daemon's states, and what may happen in each. No I/O."""

from enum import StrEnum

from protocol.control_messages import State
from protocol.errors import Refusal


class Event(StrEnum):
    ARM = "arm"
    ARM_ON_GAIN = "arm on a gain"
    RANK_HOLDS = "learn"
    MORE_DATA = "explore further"
    REGULATE = "regulate"
    RELEARN = "relearn"
    SETPOINT = "take a setpoint"
    STOP = "stop"
    FAULT = "fault"
    RESET = "reset"


ARMED = (State.EXPLORING, State.LEARNING, State.REGULATING)

_NEXT: dict[Event, dict[State, State]] = {
    Event.ARM: {State.IDLE: State.EXPLORING},
    Event.ARM_ON_GAIN: {State.IDLE: State.REGULATING},
    Event.RANK_HOLDS: {State.EXPLORING: State.LEARNING},
    Event.MORE_DATA: dict.fromkeys((State.EXPLORING, State.LEARNING), State.EXPLORING),
    Event.REGULATE: dict.fromkeys(ARMED, State.REGULATING),
    Event.RELEARN: dict.fromkeys(ARMED, State.EXPLORING),
    Event.SETPOINT: {State.REGULATING: State.REGULATING},
    Event.STOP: dict.fromkeys(State, State.IDLE) | {State.FAULT: State.FAULT},
    Event.FAULT: dict.fromkeys(State, State.FAULT),
    Event.RESET: dict.fromkeys((State.FAULT, State.IDLE), State.IDLE),
}


def after(state: State, event: Event) -> State:
    """The state that `event` leads to. Raises Refusal, with what to do first, where it cannot happen."""
    if state in _NEXT[event]:
        return _NEXT[event][state]
    if state is State.FAULT:
        raise Refusal(f"cannot {event} during a fault. See the status for its cause, then `reset`.")
    if state is State.IDLE:
        remedy = "Send `arm` first."
    elif event is Event.SETPOINT:
        remedy = "Wait until it is regulating, or give regulation.setpoint in the rig file."
    else:
        remedy = "Send `stop` first."
    raise Refusal(f"cannot {event} while {state}. {remedy}")
