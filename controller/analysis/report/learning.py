"""How the exploration went: the rank condition and the convergence, or else the stages; and the evidence."""

from collections.abc import Iterator
from itertools import groupby, takewhile

import numpy as np
from matplotlib.ticker import MaxNLocator

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, bullets, duration, note, prose, sentence, table, tag
from controller.analysis.report.story import Story
from controller.analysis.run_log import Event
from controller.learning.auto import describe

_MOST_STAGES = 60
_KEYS = ("samples", "rank", "rank_needed", "expected_excess")


def learning_section(story: Story) -> Iterator[Html]:
    looks: list[Event] = []  # at the record that gave the learned gain, or else at the last record
    for event in takewhile(lambda event: event is not story.modelling, story.run.events):
        if event.topic == "/learning" and isinstance(samples := event.message.get("samples"), int):
            looks = [event] if looks and samples < looks[-1].message["samples"] else [*looks, event]
    if story.of_kind("learned") and not story.learned:
        yield note("The gain that this page is about was given, and not learned in this run.")
    elif any(look.message.get("rank_needed") for look in looks):
        yield _picture(story, looks)
    else:
        stages = groupby(looks, lambda look: look.message.get("message"))
        rows = [(duration(story.seconds_at(next(at))), prose(sentence(said))) for said, at in stages if said]
        yield table(("Time", "Stage"), rows[-_MOST_STAGES:])
    if story.subject and (lines := describe(story.subject.gain)):
        yield tag("h3", f"Evidence for the gain from {story.when(story.subject.event)}")
        yield bullets(map(story.limits.names.put_into, lines))


def _picture(story: Story, looks: list[Event]) -> Html:
    samples, rank, needed, excess = np.array([[*map(look.message.get, _KEYS)] for look in looks], float).T
    stated = story.learned.gain.evidence if story.learned else {}
    changes = stated.get("convergence")
    figure, ((left, *others),) = plots.new_figure(3.1, 1, 2 if changes or (excess > 0).any() else 1)
    left.plot(samples, needed, "_--", color=plots.GREY, label="needed")
    left.plot(samples, rank, "o-", color=plots.BLUE, markersize=4, label="reached")
    left.set(title="Rank", xlabel="samples", xlim=(0, None), ylim=(0, 1.15 * np.nanmax([*rank, *needed])))
    left.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    for right in others:
        if changes:
            x, y = 1 + np.arange(len(changes)) * stated.get("convergence_stride", 1), np.array(changes, float)
            right.set(xlabel="iteration", ylabel="relative change of P")
        else:
            x, y = samples, 100 * excess
            right.set(xlabel="samples", ylabel="expected excess cost (%)")
        if switch := stated.get("switch_iteration"):
            right.axvline(switch, color=plots.AMBER, linestyle="--", label="switch to PI")
        right.plot(x[y > 0], y[y > 0], "o-", color=plots.TEAL, markersize=3)
        right.set(title="Convergence", yscale="log")
    return plots.picture(figure, "The rank shows whether the excitation reached every direction.")
