"""What a daemon makes of the last one's files: it goes on, learns, or stays safe."""

from contextlib import suppress
from dataclasses import replace

from controller.design.integral import has_integral_action
from controller.design.setpoint import out_of_range
from controller.runtime.ipc.messages import Stop
from controller.runtime.supervisor.driving.running_profile import cut_short_text
from controller.runtime.supervisor.modes import commands, news
from controller.runtime.supervisor.modes.gains import running, standing_by
from controller.runtime.supervisor.modes.history import pushed
from controller.runtime.supervisor.modes.value import Modes
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.saved.rig_memory import Recalled
from protocol.control_messages import State
from protocol.errors import Refusal

_EARLIER = "before the daemon restarted, "


def start_up(run: Run, arm: bool, relearn: bool) -> None:
    """`arm` goes on with the saved gain, or else learns one. `relearn` sets the saved gain aside."""
    recalled, journal = run.memory.recall(), run.journal
    run.modes, learns = _restarted(run.modes, recalled), run.modes.rig.learns  # else the file names the gain
    run.configure_loop()
    resumes, doubt = learns and recalled.entry is not None and not relearn, recalled.out_of_range
    if recalled.unused and learns:
        doubt = f"{recalled.unused} To learn again, send `arm`, or start with `etaloop run --relearn`."
    elif recalled.unused and not recalled.setpoint_stands:
        journal.warn(f"{recalled.unused} The setpoint is the rig file's.")
    doubt = None if relearn else doubt
    if run.modes.cut_short is not None:
        journal.say(f"warning: {cut_short_text(run.modes)}")
    if fault := run.memory.fault:
        run.loop.ask(Stop(is_fault=True))
        run.handle(news.faulted, None, _EARLIER + fault.removeprefix(_EARLIER), lasts=True)
        return
    if arm and not doubt:
        try:
            run.handle(commands.arm, resumes)
            if resumes:
                journal.say(f"going on with the saved gain, {run.memory.latest}")
            return
        except Refusal as refusal:
            doubt = str(refusal)
    advice = "Go on with `etaloop ctl arm --resume`." if resumes else "Start with `etaloop ctl arm`."
    journal.say(f"idle, sending the safe input{f': {doubt}' if doubt else f'. {advice}'}")
    run.modes = replace(run.modes, not_armed=doubt)


def _restarted(modes: Modes, recalled: Recalled) -> Modes:
    """Idle, with the saved gain and setpoint at hand. A rig that does not learn keeps its file's gain."""
    saved, rig = recalled.entry, modes.rig
    modes = replace(modes, model=modes.model or recalled.model)
    if saved is None:
        return modes
    gain, aimed = saved.base, modes
    if recalled.setpoint_stands and has_integral_action(gain) and not out_of_range(gain, rig.limits):
        aimed = replace(modes, setpoint=gain.setpoint, cut_short=recalled.goal, pace=recalled.pace)
        aimed = replace(aimed, setpoint_was_asked=True, setpoint_forced=True)  # it has run there
    elif rig.setpoint is not None:
        aimed = replace(modes, setpoint=rig.setpoint)
    if not rig.learns or (saved.source == rig.start.source == "start" and not recalled.unused):
        with suppress(Refusal):
            running(aimed, rig.start, State.REGULATING)
            return standing_by(aimed, rig.start)
        return modes
    if recalled.unused:  # it goes in only if it is asked for
        return replace(aimed, rejected=(saved,))
    return standing_by(pushed(aimed, saved), saved)
