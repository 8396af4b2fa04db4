"""The demo in a browser: a cold, simulated hotend under an idle daemon, faster than real time."""

from controller.client import Connection
from controller.tools.scratch_rig import ScratchRig
from controller.ui.launch import serve_page
from sim_plant.rigs import RIGS

SPEED_UP = 50
_HOTEND = RIGS["hotend"]
RIG = f"""
period = {_HOTEND.period}
[limits]
u_min = [{_HOTEND.u_limits.low}]
u_max = [{_HOTEND.u_limits.high}]
y_min = [{_HOTEND.y_limits.low}]
y_max = [{_HOTEND.y_limits.high}]
bad_samples = 2
response_time = 20.0
[regulation]
setpoint_min = [{_HOTEND.working_range.low}]
setpoint_max = [{_HOTEND.working_range.high}]
[channels]
inputs = ["heater"]
outputs = ["nozzle"]
output_units = ["°C"]
[realtime]
priority = 0
"""


def serve_hotend(rig: ScratchRig, port: int, open_browser: bool) -> None:
    rig.start("plant", "hotend", "--endpoint", rig.plant_endpoint, "--speed-up", str(SPEED_UP))
    daemon = rig.start_daemon(RIG, "--lockstep", name="hotend")
    rig.wait_until(lambda _: True)
    note = f"It is a simulated 3D printer's hotend, sped up as much as {SPEED_UP} times. Ctrl-C ends it."
    serve_page(Connection(rig.control_endpoint), port, open_browser, note)
    rig.end(daemon)
