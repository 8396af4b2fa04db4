"""`sweep` and `get_sweep`."""

from controller.learning.sweep.course import Sweep, Wish
from controller.learning.sweep.sizing import Samples
from controller.runtime.supervisor.control import requests
from controller.runtime.supervisor.driving.running_sweep import RunningSweep
from controller.runtime.supervisor.modes import commands
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.run import Run
from protocol.arrays import vector
from protocol.control_messages import Message
from protocol.errors import Refusal

QUIET_ROWS = 100  # before a sweep, which say where the rig rests


def sweep(run: Run, request: Message) -> Message:
    if requests.flag(request, "cancel"):
        return {"tick": run.handle(commands.end_sweep) if run.sweeping else None}
    band = (
        None if request.get(key) is None else float(vector(key, request[key], 1)[0])
        for key in ("f_min", "f_max")
    )
    period, modes = run.rig.period, run.modes
    wish = Wish(period, next(band), next(band), requests.amplitude(request, run.rig))
    commands.sweep(modes, None)  # only for its refusals
    if len(rows := run.recent.since(run.recent.end - QUIET_ROWS)) < 2:
        raise Refusal("the loop has only just begun. Wait until it has settled, then sweep.")
    with refusing_wild_numbers():
        before = Samples(rows["u"].copy(), rows["y"].copy())
        begun = RunningSweep(Sweep(wish, modes.current.gain, modes.model, modes.rig.limits, before), period)
    begun.begin_stage(run.handle(commands.sweep, begun.script))
    run.sweep = begun
    run.journal.say(f"tick {begun.tick}: sweeping, for about {begun.seconds:.3g} s")
    return {"tick": begun.tick, "seconds": begun.seconds}


def get_sweep(run: Run) -> Message:
    if run.swept is None:
        raise Refusal("no sweep has finished. Start one with `sweep`, and see `sweep` in the status.")
    return run.swept
