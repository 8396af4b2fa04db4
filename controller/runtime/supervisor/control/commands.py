"""From a control request to an event, and back to a reply. The gate has `status`, `stop` and `reset`."""

from controller.model.gain_file import gain_to_dict
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.ipc.ring import Flag, setpoints
from controller.runtime.supervisor.control import requests
from controller.runtime.supervisor.control.new_gains import set_gain, swapped, tune
from controller.runtime.supervisor.control.present_input import present_input
from controller.runtime.supervisor.control.profiles import profile
from controller.runtime.supervisor.control.sweeps import get_sweep, sweep
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.modes import commands
from controller.runtime.supervisor.run import Run
from protocol.arrays import brief, vector
from protocol.control_messages import MAX_TRACE, Message
from protocol.errors import BadInput

_NAMES = (
    "accept, arm, forget, get_gain, get_sweep, manual, profile, relearn, reset, restore, rollback, set_gain, "
    "setpoint, status, stop, sweep, trace, tune"
)


async def obey(run: Run, fitting: Fitting, request: Message) -> Message:
    rig, roles = run.rig, run.channels.roles
    match request["command"]:
        case "arm":
            return {"tick": run.handle(commands.arm, requests.flag(request, "resume"))}
        case "relearn":
            return {"tick": run.handle(commands.relearn, requests.amplitude(request, rig))}
        case "accept":
            return {"message": await fitting.accept(), "tick": run.gain_tick}
        case "get_gain":
            return {"gain": gain_to_dict(run.memory.stamped(run.modes.current.gain))}
        case "set_gain":
            return await set_gain(run, fitting, request)
        case "tune":
            return await tune(run, fitting, request)
        case "rollback":
            return swapped(run, run.handle(commands.roll_back, requests.blend(request)))
        case "restore":
            return swapped(run, run.handle(commands.restore, requests.blend(request)))
        case "setpoint":
            tick = run.handle(commands.set_setpoint, *requests.setpoint(request, roles, rig.period))
            return {"tick": tick, "warnings": run.strays}
        case "profile":
            return await profile(run, request)
        case "sweep":
            return sweep(run, request)
        case "get_sweep":
            return get_sweep(run)
        case "manual":
            given = request.get("u")
            u = present_input(run) if given is None else vector("the input u", given, rig.inputs)
            return {"tick": run.handle(commands.manual, u), "u": u.tolist()}
        case "trace":
            return _trace(run, request)
        case "forget":
            run.handle(commands.forget)
            run.experiment = run.gain_tick = None
            fitting.forget()
            run.memory.forget(run.modes)
            run.journal.say("the gain, the model and the setpoint are forgotten. `arm` learns the rig anew.")
            return {}
    raise BadInput(f"unknown command {brief(request['command'])}. The commands are {_NAMES}.")


def _trace(run: Run, request: Message) -> Message:
    recent, most, place = run.recent, requests.count(request, "samples", 500, MAX_TRACE), {}
    if request.get("after") is None:
        rows = recent.since(recent.end - most)
    else:
        after = requests.count(request, "after", 0, FOREVER)
        rows = recent.after(after)[:most]
        cursor = int(rows["number"][-1]) if len(rows) else min(after, recent.end)
        place = {"cursor": cursor, "more": cursor < recent.end, "events": [*run.journal.events]}
    rows = rows[rows["flags"] & Flag.BRIDGED == 0]
    signals = {"y": rows["reading"].tolist(), "setpoint": setpoints(rows)}
    return {name: rows[name].tolist() for name in ("k", "u")} | signals | place
