"""The findings about the loop's health, and what adaptation came to."""

from collections.abc import Iterator

from controller.analysis.report.markup import Html, duration, note, prose, sentence, table
from controller.analysis.report.story import Story

_MOST_SHOWN = 50  # findings, the latest


def findings_of(story: Story) -> list[list[str]]:
    """Each one's beginning, length, end, kind and text."""
    events, rows, present = story.run.on("/health"), [], dict[tuple[str, str], tuple[float, list[str]]]()
    ends = [*map(story.seconds_at, events[1:]), story.seconds.max(initial=0)]
    for event, end in zip(events, ends, strict=False):
        listed, before, present = event.message.get("findings"), present, {}
        for _, row in before.values() if isinstance(listed, list) else ():
            row[2] = "cleared"
        for one in (one for one in listed if isinstance(one, dict)) if isinstance(listed, list) else ():
            if (key := (str(one.get("kind")), str(one.get("output")))) not in before:
                rows.append([story.when(event), "", "", key[0], prose(str(one.get("text")))])
            began, row = present[key] = before.get(key, (story.seconds_at(event), rows[-1]))
            row[1:3] = duration(max(end - began, 0)), "not cleared"
    return rows


def health_section(story: Story) -> Iterator[Html]:
    if judged := [one.message for one in story.run.on("/health") if one.message.get("findings") is not None]:
        rows, last = findings_of(story)[-_MOST_SHOWN:], judged[-1]
        yield table(("Found", "Lasted", "", "Kind", "What it said"), rows) or note("Nothing was found amiss.")
        yield note(f"Adaptation made {last.get('updates')} update(s). {sentence(last.get('message'))}")
