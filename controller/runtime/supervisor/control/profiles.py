"""`profile`: it is rehearsed on the model, and then followed or only shown."""

from dataclasses import replace

import numpy as np

from controller.design.look_ahead import looking_ahead
from controller.design.preview import LONGEST_PREVIEW, profile_preview
from controller.runtime.supervisor.control import requests
from controller.runtime.supervisor.driving.running_profile import warnings_about
from controller.runtime.supervisor.modes import commands, routes
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.tasks import worked_out
from protocol.arrays import plain
from protocol.control_messages import Message, State
from protocol.errors import Refusal


async def profile(run: Run, request: Message) -> Message:
    old, period, only_preview = run.now, run.rig.period, requests.flag(request, "preview")
    asked, limits = requests.profile(request, run.channels.roles, period), old.rig.limits
    if only_preview and old.current.gain.plant is None:
        raise Refusal("a preview needs a gain with a model of the plant. Learn one first, with `arm`.")
    new = commands.follow_profile(replace(old, state=State.REGULATING) if only_preview else old, *asked).modes
    assert new.profile
    gain, (route, start) = new.current.gain, routes.as_modelled(new, new.profile, routes.origin(old))
    with refusing_wild_numbers():
        route = await worked_out(looking_ahead, gain, route, start, limits)
        preview = (
            await worked_out(profile_preview, gain, route, start, limits, period) if only_preview else {}
        )
    if not only_preview:
        one_is_out = run.loop.link.lockstep or run.plant.clock == "plant"  # an input, ahead of its sample
        tick = run.handle(commands.follow_profile, *asked, route, 2 if one_is_out else 1)
        return {"tick": run.profile.began if run.profile else tick, "warnings": run.strays}
    if not np.isfinite(preview["y"]).all():
        raise Refusal("by the model the rig would run away. Make the profile less steep.")
    warnings = warnings_about(new, route, start, period)
    if route.ticks[-1] > LONGEST_PREVIEW:
        warnings.append(f"the preview covers only the first {LONGEST_PREVIEW * period:g} s.")
    return {name: plain(values) for name, values in preview.items()} | {"warnings": warnings}
