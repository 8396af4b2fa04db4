"""What a daemon does by itself once the plant has answered: it goes on, learns, or stays safe."""

from enum import Enum, auto

from controller.runtime.ipc.messages import Stop
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.running_profile import cut_short_text
from controller.runtime.supervisor.journal.journal import Journal
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes.events import Arm, Faulted
from controller.runtime.supervisor.modes.restart import Recalled
from protocol.errors import Refusal

_EARLIER = "before the daemon restarted, "


class StartUp(Enum):
    IDLE = auto()
    ARM = auto()  # on the saved gain, or else to learn one
    RELEARN = auto()


def start_up(
    how: StartUp, recalled: Recalled, runner: ModeRunner, loop: LoopHandle, journal: Journal
) -> str | None:
    """Returns what keeps the daemon from going on as it would, with the remedy."""
    learns = runner.modes.rig.learns  # else the rig file names the gain
    resumes = learns and recalled.entry is not None and how is not StartUp.RELEARN
    doubt = recalled.out_of_range
    if recalled.unused and learns:
        doubt = f"{recalled.unused} To learn again, send `arm`, or start with `etaloop run --relearn`."
    elif recalled.unused and not recalled.setpoint_stands:
        journal.warn(f"{recalled.unused} The setpoint is the rig file's.")
    if how is StartUp.RELEARN:
        doubt = None
    if runner.modes.cut_short is not None:
        journal.say(f"warning: {cut_short_text(runner.modes)}")
    if recalled.fault:
        loop.ask(Stop(is_fault=True))
        runner.handle(Faulted(None, _EARLIER + recalled.fault.removeprefix(_EARLIER), lasts=True))
        return None
    if how is not StartUp.IDLE and not doubt:
        try:
            runner.handle(Arm(resumes))
            if resumes:
                journal.say(f"going on with the saved gain, {journal.memory.latest}")
            return None
        except Refusal as refusal:
            doubt = str(refusal)
    advice = "Go on with `etaloop ctl arm --resume`." if resumes else "Start with `etaloop ctl arm`."
    journal.say(f"idle, sending the safe input{f': {doubt}' if doubt else f'. {advice}'}")
    return doubt
