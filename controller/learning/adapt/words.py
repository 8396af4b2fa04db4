"""What adaptation says of itself."""

from controller.learning.adapt.evidence import Evidence, Seen
from controller.model.change import Change

OFF = "learning.adapt is false, so the gain stays until you `tune` or `relearn`."
THE_OPERATORS = (
    "The operator chose this gain, so it is not replaced unasked. `tune --speed 1` hands the loop back to a "
    "learned gain, and `relearn` learns the rig anew."
)
SWEEPING = "The gain stays while a sweep runs."
NO_MODEL = "Nothing is learned, since there is no model to compare the plant with. `relearn` learns one."
UNUSABLE = "Nothing is learned, since a model of this form cannot be followed. A survey gives one that can."
FIXED = (
    "This gain does not adapt. One that `auto` learns does, from a survey; or with no working range, if the "
    "rig has one input for each held output, no free output or measured load, and few states."
)
KEEPS_SWINGING = "Each new gain has swung, so a gentle one stays for now. Check the rig, then `relearn`."
NOT_FIRM = "No gain for the changed plant has passed its check. Send `relearn`."
WAITS_FOR_REST = (
    "The plant seems slower. That is learned once the output rests, if it needs no more input than before."
)
NOT_A_PLANT = "A weaker answer that a loose sensor could explain is never learned."
GENTLE = "A gentle gain runs, after a swing. A move of the setpoint will show whether the plant has changed."
_AS_AT_FIRST = "The model is the one that was learned at first."
_NOTICEABLE = 1.25


def differences(answer: float, now: Change, before: Change, dead_time: float) -> str:
    holding = now.holding / before.holding
    parts = [
        f"answers its input {answer:.2g} times as quickly" * _differs(answer),
        f"needs {holding:.2g} times the input to hold a level" * _differs(holding),
        f"has a dead time of {dead_time + now.delay:g} ticks in place of {dead_time + before.delay:g}"
        * (abs(now.delay - before.delay) > 1),
    ]
    return " and ".join(filter(None, parts)) or "answers its input a little differently"


def _differs(factor: float) -> bool:
    return not 1 / _NOTICEABLE < factor < _NOTICEABLE


def seen(name: str, evidence: Evidence, running: Change) -> str:
    if evidence.seen is Seen.NOTHING:
        return "It learns from moves of the setpoint, and has seen none yet that is large enough."
    if evidence.seen is Seen.UNCLEAR:
        return f"The latest move of {name} told too little: noise, friction or a load hid the answer."
    if evidence.seen is Seen.ONCE and evidence.fitted != running:
        return f"One move of {name} differed from the model, and a second must confirm that."
    return "The plant answered its latest move as the model says."


def summary(learned: list[str], notes: list[str]) -> str:
    told = "; ".join(filter(None, learned))
    opening = f"Against the first model, {told}." if told else _AS_AT_FIRST
    return " ".join([opening, *dict.fromkeys(notes)])


def changed(name: str, how: str) -> str:
    return f"the plant has changed: against its model, {name} {how}."


def weak_answer(name: str, share: float) -> str:
    return (
        f"{name} answers its input only {share:.0%} as strongly as it did, as a loose sensor would. "
        "Check that its sensor is in place and that the actuator is sound. If they are, `relearn`."
    )


def loose_sensor(name: str, y: float, cold: float, share: float) -> str:
    share = max(share, 0.01)
    return (
        f"output {name} does not answer its input as it did: it reads {y:.4g}, but needs far more input than "
        f"before, and showed only {share:.0%} of its usual answer to a test pulse. If its sensor has slid "
        f"out, the true output may be as far as {cold + (y - cold) / share:.4g}. Check the sensor and the "
        "actuator. A heavier batch under a large load looks the same: to have it learned, `reset`, "
        "resume, and move the setpoint while the load is off."
    )


def short_moves(name: str, share: float, true: float) -> str:
    return (
        f"output {name} does not answer its input as it did: it moves only {share:.0%} as far for the same "
        f"input, as it would if its sensor had slipped. Then the true output has been as far as {true:.4g}. "
        "Check the sensor and the actuator. If they are sound, `reset` and `relearn`."
    )
