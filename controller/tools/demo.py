"""The demo: the real daemon learns the paper's aircraft, which runs as a process of its own."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from controller.tools.scratch_rig import ScratchRig
from protocol.arrays import Array
from protocol.control_messages import Message
from protocol.errors import BadInput, EtaloopError, Refusal

POLES = [-0.91, -0.92, -0.93]
A_EPS = [[-0.91, 1.1, -1.2], [0, -0.92, 1.3], [0, 0, -0.93]]
ETA_EPS0 = [2, 1, 1]
QY, R = 100.0, 1.0
RIG = f"""
period = 0.05
[limits]
u_min = [-25.0]
u_max = [25.0]
y_min = [-5.0]
y_max = [5.0]
[channels]
inputs = ["elevator"]
outputs = ["angle of attack"]
[cost]
Qy = {QY}
R = {R}
[excitation]
amplitude = 1.0
[learning]
method = "si"
[internal_model]
poles = {POLES}
A_eps = {A_EPS}
eta_eps0 = {ETA_EPS0}
"""


def _optimum() -> Array:
    """𝒦* = K*·M, from the matrices that the daemon never sees."""
    from controller.learning.paper import filter_bank
    from controller.learning.paper.model_based import Dynamics, model_based_vi, parameterisation
    from sim_plant.models import load_model

    model = load_model("aircraft")
    plant = Dynamics(model.A, model.B, model.C)
    bank = filter_bank(1, 1, poles=POLES, A_eps=A_EPS, eta_eps0=ETA_EPS0)
    K, _ = model_based_vi(plant, np.array([[QY]]), np.array([[R]]))
    return K @ parameterisation(plant, model.x0, bank)


class Demo:
    def __init__(self, rig: ScratchRig, console: Console) -> None:
        self._rig, self._console = rig, console
        self._rank_shown = 0

    def _step(self, title: str) -> None:
        self._console.print(f"\n[bold]{title}")

    def run(self) -> None:
        rig, say = self._rig, self._console.print
        self._step("1. Start an aircraft model, and a daemon that is told nothing of it but its order")
        plant = rig.start("plant", "aircraft", "--endpoint", rig.plant_endpoint)
        daemon = rig.start_daemon(RIG, "--arm")  # an idle tick would move the plant from its x0
        rig.wait_for_tick(0)
        say(f"   The plant is process {plant.pid} and the daemon {daemon.pid}. They talk ZeroMQ at 20 Hz.")

        self._step("2. Explore with u = ξ until the rank condition holds")
        status = rig.wait_until(self._show_rank)
        say(f"   The gain, {status['learning']['message']}, went in at tick {status['gain']['tick']}.")

        self._step("3. Compare it with the optimum, computed from the true model")
        K = np.array(rig.ask("get_gain")["gain"]["K"])
        self._compare(K, _optimum())

        self._step("4. Hot-swap gains through the control socket")
        tick = rig.ask("set_gain", gain={"K": (K / 2).tolist()})["tick"]
        say(f"   Half the gain: in force from tick {tick}.")
        rig.wait_for_tick(tick + 10)
        try:
            rig.ask("set_gain", gain={"K": (-10 * K).tolist()})
        except Refusal as refusal:
            say(f"   Minus ten times the gain: refused, as {str(refusal).partition(':')[0]}.", markup=False)
        tick = rig.ask("rollback")["tick"]
        say(f"   Rollback: the learned gain is back from tick {tick}.")
        rig.wait_for_tick(tick + 10)

        self._step("5. Hold a setpoint")
        tick = rig.ask("setpoint", y=[0.1])["tick"]
        status = rig.wait_for_tick(tick + 70)
        say(f"   Asked for y = 0.1 at tick {tick}; y = {status['y'][0]:.4f} at tick {status['tick']}.")
        say(f"   Deadlines missed in the whole run: {status['timing']['overruns']}.")
        rig.end(daemon)

    def _show_rank(self, status: Message) -> bool:
        learning = status["learning"]
        if learning["failed"]:
            raise EtaloopError(f"the demo learned no gain: {learning['message']}")
        needed = learning["rank_needed"]
        if learning["rank"] > self._rank_shown:
            rank = self._rank_shown = learning["rank"]
            bar = "█" * (30 * rank // needed)
            self._console.print(f"   [cyan]{bar:·<30}[/] rank {rank:>2} of {needed}")
        return bool(status["state"] == "regulating")

    def _compare(self, learned: Array, optimal: Array) -> None:
        table = Table(box=None, padding=(0, 0, 0, 3))
        table.add_column("learned 𝒦", justify="right")
        table.add_column("optimal 𝒦*", justify="right")
        for pair in zip(learned[0], optimal[0], strict=True):
            table.add_row(*(f"{value:.6f}" for value in pair))
        self._console.print(table)
        error = np.linalg.norm(learned - optimal) / np.linalg.norm(optimal)
        self._console.print(f"   Relative error: [bold green]{error:.1e}")


def show_aircraft(rig: ScratchRig) -> None:
    console = Console(highlight=False, soft_wrap=True)
    Demo(rig, console).run()
    console.print("\nThat was the paper's learner, on exact data.")
    console.print("A real rig, with noise and no known order, uses `auto`: start with `etaloop init`.")
    console.print("To drive a simulated one from a browser: `etaloop demo --ui`.")


@contextmanager
def demo_rig(keep_log: Path | None) -> Iterator[ScratchRig]:
    if keep_log and keep_log.exists():
        raise BadInput(f"{keep_log} exists already. Choose another name for the log.")
    with ScratchRig() as rig:
        yield rig
        if keep_log:
            try:
                shutil.copyfile(max(rig.folder.glob("runs/*.mcap")), keep_log)
            except (OSError, ValueError) as error:
                raise BadInput(f"cannot keep the log as {keep_log}: {error}") from None
