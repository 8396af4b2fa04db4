"""The few plain lines that open the page."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller.analysis.report.cost import Costs
from controller.analysis.report.loop import Loop, weakest
from controller.analysis.report.markup import counted, duration, number, sentence
from controller.analysis.report.regulation import findings_of
from controller.analysis.report.story import Story, finite
from controller.analysis.report.timing import counters, timings
from controller.analysis.swaps import same_gain
from controller.design.integral import has_integral_action
from controller.design.margins import THIN_GAIN

_TROUBLES = {
    "fault": "Fault",
    "watch": "A gain was rolled back",
    "stalled": "Exploration ended with no gain",
}
_FACTS = {"method": "method {}", "order": "order {}", "samples": "{} samples"}  # from the evidence
_ROSE = 3  # times the cost while exploring


class Verdict(NamedTuple):
    tone: str  # good, neutral, warning or bad
    headline: str
    lines: list[str]


def judge_run(story: Story, costs: Costs | None, loops: list[Loop]) -> Verdict:
    run, (tone, headline, what), faults = story.run, _outcome(story), story.of_kind("fault")
    measured, measured_thin = _measured(story)
    lines = [
        f"{opening} at {story.when(moments[-1].event)}. {moments[-1].detail}"
        + f" It was the last of {len(moments):,}." * (len(moments) > 1)
        for kind, opening in _TROUBLES.items()
        if (moments := story.of_kind(kind))
    ]
    lines += [what, *_subject(story), *_cost(costs), *_margins(story, loops), measured, *_record(story)]
    if found := findings_of(story):
        lines.append(f"{counted(len(found), 'health finding')}: {', '.join(sorted({f[3] for f in found}))}.")
    swaps = story.of_kind("learned", "adapted", "operator", "rollback", "watch")
    change = next(reversed(run.on("/state")), None)
    since = run.in_state("fault")[change.row if change else 0 :]  # a killed daemon may not have told of it
    if (change and change.message.get("state") == "fault") or since[-1:].any():
        tone, headline = "bad", "The run ended in a fault"
    elif swaps and swaps[-1].kind == "watch":
        tone, headline = "bad", "A gain misbehaved and was rolled back"
    elif faults:
        tone, headline = "warning", f"{headline}, with {counted(len(faults), 'fault')} on the way"
    elif any(row[2] != "cleared" for row in found):
        tone, headline = "warning", f"{headline}, with a health finding that did not clear"
    elif story.of_kind("watch", "stalled", "dropped") or any(loop.radius >= 1 for loop in loops):
        tone = "warning"
    elif measured_thin:
        tone, headline = "warning", f"{headline}, but the measured margins are thin"
    elif tone == "good" and _thin(loops):
        tone, headline = "warning", f"{headline}, but its margins are thin"
    elif tone == "good" and costs and costs.after > _ROSE * costs.exploring and np.isnan(run.setpoint).all():
        tone, headline = "warning", f"{headline}, but the cost rose"
    if run.cut_off:
        tone, headline = "warning" if tone != "bad" else tone, f"{headline}; the log is unfinished"
    return Verdict(tone, headline, [line for line in lines if line])


def _outcome(story: Story) -> tuple[str, str, str]:
    """The tone, the headline and a line of detail, if nothing went wrong."""
    run = story.run
    if learned := story.learned:
        stated, regulated = learned.gain.evidence, story.regulated.sum() * run.period
        facts = ", ".join(words.format(stated[key]) for key, words in _FACTS.items() if key in stated)
        line = f"The learned gain went in at {story.when(learned.event)}{': ' * bool(facts)}{facts}. "
        line += f"The rig then regulated with it for {duration(regulated)}."
        headline = f"Learned a {learned.gain.grade or 'new'} gain"
        if story.replaced:
            return "neutral", f"{headline}, which the operator later replaced", line
        return "good", headline + " and regulated with it" * bool(regulated), line
    if story.of_kind("learned"):
        return "neutral", "Learned a gain, which the operator later replaced", ""
    if explored := int(run.in_state("exploring", "learning").sum()):
        line, looks = f"It explored for {counted(explored, 'tick')}.", run.on("/learning")
        if looks and (said := looks[-1].message.get("message")) and not story.of_kind("stalled"):
            line += f" The learner's last word: {sentence(said)}"
        return "warning", "No gain was learned", line
    if seconds := run.in_state("regulating").sum() * run.period:
        return "neutral", "Ran a given gain", f"It regulated for {duration(seconds)}, and did not explore."
    if seconds := run.in_state("manual").sum() * run.period:
        return "neutral", "Ran in manual", f"The operator set the input for {duration(seconds)}."
    if len(run):
        return "neutral", "The rig was never armed", "It never drove the plant."
    return "neutral", "No tick was logged", ""


def _subject(story: Story) -> Iterator[str]:
    if story.subject is None:
        return
    gain, replaced = story.subject.gain, story.replaced
    if replaced or len(story.of_kind("learned", "operator")) > bool(story.learned):
        end = f"was taken out at {story.when(replaced)}" if replaced else "was still in at the end"
        yield f"This report is about one gain, which went in at {story.when(story.subject.event)} and {end}."
    for last in story.of_kind("adapted")[-1:]:
        yield f"Adaptation last put a gain in at {story.when(last.event)}. {last.detail}"
    if gain.learned_range is not None:
        ranges = ", ".join(f"{number(low)} to {number(high)}" for low, high in gain.learned_range.T)
        curved = gain.schedule and not gain.schedule.tables.is_straight
        kind = "varies with the level" if curved else "is linear"
        yield f"The gain {kind}, and was learned for setpoints from {ranges}."
    if advice := gain.evidence.get("period_advice"):
        yield sentence(advice)


def _cost(costs: Costs | None) -> Iterator[str]:
    if costs is None or np.isnan(costs.after):
        return
    line = f"The cost per tick under that gain measured {number(costs.after, 3)}"
    if np.isfinite(costs.unexcited):
        line += f", against {number(costs.unexcited, 3)} before it"
    elif np.isfinite(costs.exploring):
        line += f", against {number(costs.exploring, 3)} while exploring, excitation included"
    if np.isfinite(costs.predicted_after):
        line += f". The model predicted {number(costs.predicted_after, 3)}"
        if np.isfinite(costs.predicted_before):
            line += f" with it and {number(costs.predicted_before, 3)} without"
    yield line + "."


def _thin(loops: list[Loop]) -> bool:
    return any(loop.disk[0] < THIN_GAIN for loop in loops)


def _margins(story: Story, loops: list[Loop]) -> Iterator[str]:
    if not (story.gain and loops):
        return
    (loop, where), integrates = weakest(loops), has_integral_action(story.gain)
    if loop.radius >= 1:
        yield f"The gain is unstable on its model{where}."
        return
    gain, phase, peak = loop.words
    yield (
        f"On its model{where} the loop{', with integral action,' * integrates} has a sensitivity peak of "
        f"{peak}, a gain margin of {gain} and a phase margin of {phase}."
    )
    if _thin(loops):
        yield "Its disk margin is thin: a small change in the plant may make it unstable."


def _measured(story: Story) -> tuple[str, bool]:
    """A line on the latest sweep, and whether it found the last gain's margins thin."""
    for event, sweep in story.sweeps[-1:]:
        gone = bool((swap := story.swap_at(event)) and not same_gain(swap.last, story.swaps[-1].last))
        line = f"Measured by the sweep at {story.when(event)}: {sweep.words}"
        return line + " That gain was later replaced." * gone, sweep.is_thin and not gone
    return "", False


def _record(story: Story) -> Iterator[str]:
    run, missed = story.run, counters(story.run).get("overruns")
    for what, values in [] if story.lockstep else list(timings(run).items())[:1]:
        usual, worst = (number(value, 3) for value in np.percentile(finite(values), [99, 100]))
        ending = "." if missed is None else f", with {counted(missed, 'overrun')}."
        yield f"In 99 % of ticks the {what} was within {usual} µs, and at worst {worst} µs{ending}"
    if drops := story.of_kind("dropped"):
        count = sum(moment.event.message.get("count") or 0 for moment in drops)
        yield f"The log lacks {counted(count, 'tick')}, which this page cannot show. {drops[-1].detail}"
    if run.cut_off:
        yield "The log has no end yet: the daemon is still running, was killed, or the file is damaged."
