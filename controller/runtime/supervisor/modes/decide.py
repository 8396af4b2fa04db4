"""From a value and an event to the next value, and what must be done for it. See docs/architecture.md."""

from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate, ParamSpec

from controller.runtime.supervisor.modes import adaptation, commands, news, routes
from controller.runtime.supervisor.modes.decision import Decision
from controller.runtime.supervisor.modes.gains import standing_by
from controller.runtime.supervisor.modes.saving import for_a_restart
from controller.runtime.supervisor.modes.value import EXPERIMENTING, Entry, Modes
from protocol.control_messages import State

Facts = ParamSpec("Facts")
Event = Callable[Concatenate[Modes, Facts], Decision]  # a function of `commands`, `news` or `adaptation`

_OF_AN_EXPERIMENT = (news.progress, news.next_stage, news.learned, news.learning_failed)
# Checked gains go in in the order they came. Any event but these overtakes one that is being checked.
_OVERTAKES_NO_GAIN = (
    *(commands.set_setpoint, commands.follow_profile, commands.relearn, commands.set_checked_gain),
    *(news.arrived, news.moved_on, news.progress, news.next_stage, news.gave_way, news.learning_failed),
    *(commands.sweep, commands.end_sweep, adaptation.stands_by, adaptation.adapted, adaptation.pulse),
)


def decide(modes: Modes, event: Event[Facts], *facts: Facts.args, **named: Facts.kwargs) -> Decision:
    """Raises Refusal, with what to do first, for a command that cannot be obeyed."""
    if event in _OF_AN_EXPERIMENT and modes.state not in EXPERIMENTING:
        return Decision(modes)
    decision = event(modes, *facts, **named)
    new, drive, saved = decision.modes, decision.drive, decision.saved
    if new.survey and (new.state not in EXPERIMENTING or (drive and drive.new_experiment)):
        new = replace(new, survey=None)
    if new.manual and new.state is not State.MANUAL:
        new = replace(new, manual=None)
    if new.set_aside and new.state not in EXPERIMENTING:
        new = _after_exploring(new, new.set_aside)
    if new.under_way and not (new.state is State.REGULATING and new.current.holds):
        new = routes.interrupted(new)
    if new.came_to is not None and new.state is not State.MANUAL:
        new = replace(new, came_to=None)
    if decision.source not in (None, "start") or new.under_way != modes.under_way or event is news.arrived:
        saved = for_a_restart(new) or saved
    if event not in _OVERTAKES_NO_GAIN:
        new = replace(new, changes=new.changes + 1, not_armed=None)
    return decision._replace(modes=new, drive=drive and routes.with_route(drive, modes, new), saved=saved)


def _after_exploring(modes: Modes, kept: Entry) -> Modes:
    """If the exploration has come to nothing, the gain from before it is the one to resume."""
    modes = replace(modes, set_aside=None)
    untouched = modes.earlier[-1:] == (kept,) and modes.current.entry is modes.first
    if modes.state is State.REGULATING or not untouched:
        return modes
    return standing_by(replace(modes, earlier=modes.earlier[:-1]), kept)
