"""The survey, one stage at a time: probes, then each level under a gentle gain that is refitted before it."""

from dataclasses import replace

import numpy as np

from controller.learning.survey import kept, probes
from controller.learning.survey.brief import ROUTE, Brief, Progress, Stage, SurveyRecord
from controller.learning.survey.conclusion import concluded
from controller.learning.survey.estimate import Detail
from controller.learning.survey.level import (
    ARRIVED,
    LEAST_DWELL,
    MOST_TRIES,
    SURE_LEVELS,
    level_stage,
    paired_outputs,
    waypoint_of,
)
from controller.learning.survey.readings import Readings, cleaned
from controller.model.gain import Gain
from protocol.errors import IF_IT_FALLS_OVER, Refusal

MOST_TRIPS = 5
_RECOVERING = 0.02  # of its way to a keep limit, in one rest


def next_stage(record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | Gain:
    """Raises Refusal, with the remedy, if the survey cannot go on."""
    if isinstance(stage := _next_stage(record, brief, progress), Gain):
        return stage
    plan = kept.with_bands(stage.script, record.y[progress.origin :], brief, stage.progress)
    return replace(stage, script=plan)


def _next_stage(record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | Gain:
    if progress.stage == "start":
        return probes.quiet(brief, Progress("listen"), probes.LISTENING, "listening to the sensors")
    if progress.stage == "listen" and (stage := probes.wait(record, brief, progress)):
        return stage
    readings = cleaned(record, brief.units, brief.limits.roles, progress.origin, live=True)
    record = record.since(progress.origin)  # without the wait
    if progress.stage != "level" and (stage := probes.next_probe(readings, record, brief, progress)):
        return stage
    progress = _after_level(readings, record, brief, progress)
    if progress.stage == "rest" and (stage := _rest(record, brief, progress)):
        return stage
    if progress.level == len(ROUTE):
        return concluded(readings, brief, paired_outputs(readings.y[0], progress), Detail(last=progress.fit))
    return level_stage(readings, brief, progress)


def finish_early(record: SurveyRecord, brief: Brief, progress: Progress) -> Gain:
    """The gain for as much of the range as has been seen."""
    if not progress.level:
        raise Refusal("no level of the working range has been surveyed yet.")
    readings = cleaned(record, brief.units, brief.limits.roles, progress.origin, live=True)
    return concluded(readings, brief, paired_outputs(readings.y[0], progress), Detail())


def _after_level(readings: Readings, record: SurveyRecord, brief: Brief, progress: Progress) -> Progress:
    if progress.stage != "level" or progress.target is None:
        return progress
    last, progress = progress.fit, replace(progress, fit=None)  # only one that led to its level is built on
    if record.tripped:
        return _after_trip(record, brief, progress)
    y = readings.y
    if progress.shortfall:  # the stage was cut short, to look again
        return progress
    here = np.median(y[-(len(y) - record.began) // 4 :], axis=0)
    if np.abs(here - waypoint_of(y, brief, progress.level)).max() > ARRIVED:
        on_the_way = np.abs(here - y[record.began]).max() > ARRIVED
        if on_the_way or progress.tries + 1 < MOST_TRIES:
            return replace(progress, tries=progress.tries + (not on_the_way))
    return replace(progress, level=progress.level + 1, tries=0, fit=None if progress.tries else last)


def _after_trip(record: SurveyRecord, brief: Brief, progress: Progress) -> Progress:
    j = kept.tripped_by(record.y, brief, progress, record.began)
    stage = "rest" if j is not None and progress.gives_way else "level"
    # Early on, a free output is more likely to trip for a poor model than for a level that it cannot bear.
    if j is not None and (j in brief.limits.roles.monitors or progress.level >= SURE_LEVELS):
        # First the level is tried more gently. After that it is left out, with all that lie beyond it.
        nearer = (k for k in range(progress.level, len(ROUTE)) if ROUTE[k] < ROUTE[progress.level])
        level = progress.level if progress.near_limit is None else next(nearer, len(ROUTE))
        return replace(progress, stage=stage, level=level, tries=0, near_limit=j)
    if progress.trips + 1 < MOST_TRIPS:
        return replace(progress, stage=stage, trips=progress.trips + 1)
    remedy = " Or allow a higher limits.u_rate." * bool(np.isfinite(brief.limits.u_step).any())
    if j is not None:
        name = brief.limits.names.output(j)
        remedy += f" It was {name} that passed its keep limit, which may be too tight."
    raise Refusal(
        f"the survey left its band {MOST_TRIPS} times, so its models do not hold this plant. "
        f"{IF_IT_FALLS_OVER} If it answers within a few ticks, use a shorter period.{remedy}"
    )


def _rest(record: SurveyRecord, brief: Brief, progress: Progress) -> Stage | None:
    """None once the outputs that are not held have come back from their limits, or come no further."""
    whole, monitors, watched = record.y, brief.limits.roles.monitors, kept.watched(brief)
    near = kept.outside(whole, brief) or kept.used_so_far(whole, brief, monitors, -1) > kept.RECOVERED
    lately, now = (kept.used_so_far(whole, brief, watched, row) for row in (record.began, -probes.LISTENING))
    if progress.level == len(ROUTE) or not (near and (record.tripped or lately - now > _RECOVERING)):
        return None
    ticks = LEAST_DWELL + len(whole) // 20
    return probes.quiet(brief, progress, ticks, "letting an output come back from its keep limit")
