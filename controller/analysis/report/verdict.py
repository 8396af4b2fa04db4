"""The few plain lines that open the page."""

from typing import NamedTuple

import numpy as np

from controller.analysis.report.cost import Costs
from controller.analysis.report.loop import Loop
from controller.analysis.report.markup import counted, duration, number, numbers, sentence
from controller.analysis.report.story import Story, finite
from controller.analysis.report.timing import overruns
from controller.design.margins import THIN_DISK


class Verdict(NamedTuple):
    tone: str  # good, neutral, warning or bad
    headline: str
    lines: list[str]


def judge_run(story: Story, costs: Costs | None, loop: Loop | None) -> Verdict:
    lines = [*_troubles(story), _gain(story), _which(story), *_range(story), _cost(costs), _margins(loop)]
    lines += [_timing(story), *_gaps(story)]
    tone, headline = _headline(story, loop)
    if tone == "good" and loop and loop.disk < THIN_DISK:
        tone, headline = "warning", f"{headline}, but its margins are thin"
    elif (
        tone == "good" and costs and costs.after > 3 * costs.exploring and np.isnan(story.run.setpoint).all()
    ):
        tone, headline = "warning", f"{headline}, but the cost rose"
    if story.run.cut_off:
        tone, headline = "warning" if tone != "bad" else tone, f"{headline}; the log is unfinished"
    return Verdict(tone, headline, [line for line in lines if line])


def _headline(story: Story, loop: Loop | None) -> tuple[str, str]:
    if story.final_state == "fault":
        return "bad", "The run ended in a fault"
    swaps = story.of_kind("learned", "operator", "rollback", "watch")
    if swaps and swaps[-1].kind == "watch":
        return "bad", "A gain misbehaved and was rolled back"
    explored = story.run.in_state("exploring", "learning").any()
    if story.learned:
        tone, headline = "good", f"Learned a {story.learned.gain.grade or 'new'} gain"
        if story.replaced:
            tone, headline = "neutral", f"{headline}, which the operator later replaced"
        elif story.regulated:
            headline += " and regulated with it"
    elif story.of_kind("learned"):
        tone, headline = "neutral", "Learned a gain, which the operator later replaced"
    elif explored:
        tone, headline = "warning", "No gain was learned"
    elif story.run.in_state("regulating").any():
        tone, headline = "neutral", "Ran a given gain"
    elif story.run.in_state("manual").any():
        tone, headline = "neutral", "Ran in manual"
    else:
        tone, headline = "neutral", "The rig was never armed" if len(story.run) else "No tick was logged"
    if faults := story.of_kind("fault"):
        return "warning", f"{headline}, with {counted(len(faults), 'fault')} on the way"
    doubtful = story.of_kind("watch", "stalled", "dropped") or (loop and loop.radius >= 1)
    return "warning" if doubtful else tone, headline


def _troubles(story: Story) -> list[str]:
    lines = []
    for kind, opening in (
        ("fault", "Fault"),
        ("watch", "The monitor rolled a gain back"),
        ("stalled", "Exploration ended with no gain"),
    ):
        if moments := story.of_kind(kind):
            earlier = f" It was the last of {len(moments):,}." if len(moments) > 1 else ""
            lines.append(f"{opening} at {story.when(moments[-1].event)}. {moments[-1].detail}{earlier}")
    return lines


def _gain(story: Story) -> str:
    run = story.run
    if story.learned:
        evidence = story.learned.gain.evidence
        facts = [f"method {evidence['method']}"] if "method" in evidence else []
        facts += [f"order {evidence['order']}"] if "order" in evidence else []
        facts += [f"{evidence['samples']} samples"] if "samples" in evidence else []
        return (
            f"The learned gain went in at {story.when(story.learned.event)}"
            f"{': ' * bool(facts)}{', '.join(facts)}. "
            f"The rig then regulated with it for {duration(story.regulated * run.period)}."
        )
    if story.of_kind("learned"):
        return ""
    if explored := int(run.in_state("exploring", "learning").sum()):
        looks = run.on("/learning")
        said = None if story.of_kind("stalled") or not looks else looks[-1].message.get("message")
        return f"It explored for {counted(explored, 'tick')}." + (
            f" The learner's last word: {sentence(said)}" if said else ""
        )
    if regulated := int(run.in_state("regulating").sum()):
        return f"It regulated for {duration(regulated * run.period)}, and did not explore."
    if by_hand := int(run.in_state("manual").sum()):
        return f"The operator set the input for {duration(by_hand * run.period)}."
    return "It never drove the plant." if len(run) else ""


def _which(story: Story) -> str:
    if story.subject is None or not (
        story.replaced or len(story.of_kind("learned", "operator")) > bool(story.learned)
    ):
        return ""
    end = f"was taken out at {story.when(story.replaced)}" if story.replaced else "was still in at the end"
    return f"This page is about one gain, which went in at {story.when(story.subject.event)} and {end}."


def _range(story: Story) -> list[str]:
    gain = story.subject.gain if story.subject else None
    if gain is None or gain.learned_range is None:
        return []
    (least, greatest), advice = gain.learned_range, gain.evidence.get("period_advice")
    ranges = ", ".join(f"{number(low)} to {number(high)}" for low, high in zip(least, greatest, strict=True))
    kind = "varies with the level" if gain.schedule else "is linear"
    return [
        f"The gain {kind}, and was learned for setpoints from {ranges}.",
        sentence(advice) if advice else "",
    ]


def _cost(costs: Costs | None) -> str:
    if costs is None or np.isnan(costs.after):
        return ""
    line = f"The cost per tick under that gain measured {number(costs.after, 3)}"
    if np.isfinite(costs.unexcited):
        line += f", against {number(costs.unexcited, 3)} before it"
    elif np.isfinite(costs.exploring):
        line += f", against {number(costs.exploring, 3)} while exploring, excitation included"
    if np.isfinite(costs.predicted_after):
        line += f". The model predicted {number(costs.predicted_after, 3)}"
        if np.isfinite(costs.predicted_before):
            line += f" with it and {number(costs.predicted_before, 3)} without"
    return line + "."


def _margins(loop: Loop | None) -> str:
    if loop is None:
        return ""
    where = "" if loop.level is None else f" at its weakest level ({numbers(loop.level)})"
    if loop.radius >= 1:
        return f"The gain is unstable on its model{where}."
    return (
        f"On its model{where} the loop{', with integral action,' * loop.integrates} tolerates a factor of "
        f"{loop.gain_margin} in gain or {loop.phase_margin:.2g}° in phase."
        + " That is thin: a small change in the plant may make it unstable."
        * (loop.disk < THIN_DISK)
    )


def _timing(story: Story) -> str:
    run = story.run
    if run.header.get("lockstep"):
        return ""
    lateness = finite(run.lateness_us)
    values, what = (lateness, "lateness") if len(lateness) else (finite(run.turnaround_us), "turnaround")
    if not len(values):
        return ""
    missed = overruns(run)
    return (
        f"In 99 % of ticks the {what} was within {number(np.percentile(values, 99), 3)} µs, "
        f"and at worst {number(values.max(), 3)} µs"
        + ("." if missed is None else f", with {counted(missed, 'overrun')}.")
    )


def _gaps(story: Story) -> list[str]:
    lines = []
    if drops := story.of_kind("dropped"):
        count = sum(moment.event.message.get("count") or 0 for moment in drops)
        lines.append(
            f"The log lacks {counted(count, 'tick')}, which this page cannot show. {drops[-1].detail}"
        )
    if story.run.cut_off:
        lines.append(
            "The log has no end yet: the daemon is still running, was killed, or the file is damaged."
        )
    return lines
