"""The demos. The real daemon learns the paper's aircraft, or runs a hotend for a browser."""

import numpy as np
from rich.console import Console

from controller.analysis.compare.case import EXAMPLES, load_case
from controller.learning.paper.model_based import parameterisation
from controller.tools.scratch_rig import ScratchRig
from controller.ui.follower import Follower
from controller.ui.server import serve_page
from protocol.control_messages import Message
from protocol.errors import EtaloopError, Refusal
from sim_plant.rigs import RIGS

_SPEED_UP = 50
_QY, _FILTERS, _ = EXAMPLES["aircraft"]
_AIRCRAFT_RIG = f"""
period = 0.05
limits = {{u_min = -25.0, u_max = 25.0, y_min = -5.0, y_max = 5.0}}
channels = {{inputs = ["elevator"], outputs = ["angle of attack"]}}
cost = {{Qy = {_QY}, R = 1.0}}
excitation.amplitude = 1.0
learning.method = "si"
internal_model = {{{", ".join(f"{key} = {value}" for key, value in _FILTERS.items())}}}
"""
_HOTEND = RIGS["hotend"]
_Y, _RANGE = _HOTEND.y_limits, _HOTEND.working_range
_HOTEND_RIG = f"""
period = {_HOTEND.period}
limits = {{u_min = 0, u_max = 1, y_min = {_Y.low}, y_max = {_Y.high}, bad_samples = 2, response_time = 20.0}}
regulation = {{setpoint_min = {_RANGE.low}, setpoint_max = {_RANGE.high}}}
channels = {{inputs = ["heater"], outputs = ["nozzle"], output_units = ["°C"]}}
realtime.priority = 0
"""


def serve_hotend(rig: ScratchRig, port: int, open_browser: bool) -> None:
    """It is cold, under an idle daemon."""
    rig.start("plant", "hotend", "--endpoint", rig.plant_endpoint, "--speed-up", str(_SPEED_UP))
    daemon = rig.start_daemon(_HOTEND_RIG, "--lockstep", name="hotend")
    rig.wait_for_tick(0)
    note = f"It is a simulated 3D printer's hotend, sped up as much as {_SPEED_UP} times. Ctrl-C ends it."
    serve_page(Follower(rig.daemon), port, open_browser, note)
    daemon.end()


def show_aircraft(rig: ScratchRig) -> None:
    ask, say, rank_shown = rig.daemon.ask, Console(highlight=False, soft_wrap=True).print, 0

    def show_rank(status: Message) -> bool:
        nonlocal rank_shown
        learning = status["learning"]
        if learning["failed"]:
            raise EtaloopError(f"the demo learned no gain: {learning['message']}")
        if learning["rank"] > rank_shown:
            rank_shown, needed = learning["rank"], learning["rank_needed"]
            say(f"   [cyan]{'█' * (30 * rank_shown // needed):·<30}[/] rank {rank_shown:>2} of {needed}")
        return bool(status["state"] == "regulating")

    say("\n[bold]1. Start an aircraft model, and a daemon that is told nothing of it but its order")
    plant = rig.start("plant", "aircraft", "--endpoint", rig.plant_endpoint)
    daemon = rig.start_daemon(_AIRCRAFT_RIG, "--arm")  # an idle tick would move the plant from its x0
    rig.wait_for_tick(0)
    say(f"   The plant is process {plant.pid} and the daemon {daemon.pid}. They talk ZeroMQ at 20 Hz.")

    say("\n[bold]2. Explore with u = ξ until the rank condition holds")
    status = rig.wait_until(show_rank)
    say(f"   The gain, {status['learning']['message']}, went in at tick {status['gain']['tick']}.")

    say("\n[bold]3. Compare it with the optimum, computed from the true model")
    case, K = load_case("aircraft"), np.array(ask("get_gain")["gain"]["K"])
    optimum = case.riccati(case.R)[0] @ parameterisation(case.plant, case.x0, case.bank)
    say(f"[bold]{'learned 𝒦':>14}{'optimal 𝒦*':>14}")
    for learned, optimal in zip(K[0], optimum[0], strict=True):
        say(f"{learned:14.6f}{optimal:14.6f}")
    say(f"   Relative error: [bold green]{np.linalg.norm(K - optimum) / np.linalg.norm(optimum):.1e}")

    say("\n[bold]4. Hot-swap gains through the control socket")
    tick = ask("set_gain", gain={"K": (K / 2).tolist()})["tick"]
    say(f"   Half the gain: in force from tick {tick}.")
    rig.wait_for_tick(tick + 10)
    try:
        ask("set_gain", gain={"K": (-10 * K).tolist()})
    except Refusal as refusal:
        say(f"   Minus ten times the gain: refused, as {str(refusal).partition(':')[0]}.", markup=False)
    tick = ask("rollback")["tick"]
    say(f"   Rollback: the learned gain is back from tick {tick}.")
    rig.wait_for_tick(tick + 10)

    say("\n[bold]5. Hold a setpoint")
    tick = ask("setpoint", y=[0.1])["tick"]
    status = rig.wait_for_tick(tick + 70)
    say(f"   Asked for y = 0.1 at tick {tick}; y = {status['y'][0]:.4f} at tick {status['tick']}.")
    say(f"   Deadlines missed in the whole run: {status['timing']['overruns']}.")
    daemon.end()
    say("\nThat was the paper's learner, on exact data.")
    say("A real rig, with noise and no known order, uses `auto`: start with `etaloop init`.")
    say("To drive a simulated one from a browser: `etaloop demo --ui`.")
