"""`etaloop plant`: play a software plant."""

import json
import math
import signal
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from protocol.endpoints import DEFAULT_PLANT_ENDPOINT, resolve_endpoint
from protocol.errors import BadInput
from protocol.platforms import require_linux

if TYPE_CHECKING:
    from sim_plant.rigs import SimRig

# Spelt out, since `--help` should not have to load the simulations.
_NAMES = (
    "A rig: hotend, kettle, boiler, room, twin_heaters, cone_tank, gearmotor, servo, propeller_arm or "
    "maglev. Or a linear model: aircraft, example1, or a TOML or JSON file. Or a co-simulation FMU."
)
_ALL = ", with commas between. By default, all that it declares, in its order."
_LONGEST_DEAD_TIME = 10_000  # samples


class Clock(StrEnum):
    plant = "plant"
    host = "host"


def _flaw(text: str) -> Any:
    return Option(help=text, rich_help_panel="Imperfections (the same on every channel)")


def _serial(text: str, **limits: Any) -> Any:
    return Option(help=text, rich_help_panel="Serial protocol on a pseudo-terminal", **limits)


def _fmu(text: str, flag: str, metavar: str) -> Any:
    return Option(flag, help=text, metavar=metavar, rich_help_panel="For an FMU")


def _access(text: str) -> Any:
    return Option(help=text, rich_help_panel="Beyond loopback")


def _altered(rig: "SimRig", period: float | None, flaws: dict[str, Any]) -> "SimRig":
    """The rig with the flags' values in place of its own. `flaws` has the keys of a model file."""
    if flaws.keys() & {"sensor_offset", "disturbance", "saturation"}:
        raise BadInput(
            f"--offset, --disturbance and --saturation are for linear models and FMUs. {rig.name} takes "
            "--noise, --quantisation and --dead-time."
        )
    rig = rig.at_period(period) if period else rig
    noise, step = flaws.get("sensor_noise", rig.noise), flaws.get("quantisation", rig.quantisation)
    for flag, value in (("--noise", noise), ("--quantisation", step)):
        if not 0 <= value < math.inf:
            raise BadInput(f"{flag} must be a number of 0 or more; found {value}")
    delay = flaws.get("delay", rig.delay)
    if not 0 <= delay <= _LONGEST_DEAD_TIME:
        raise BadInput(f"--dead-time must be from 0 to {_LONGEST_DEAD_TIME:,} samples; found {delay}")
    return replace(rig, noise=noise, quantisation=step, delay=delay)


def command(
    name_or_file: Annotated[str, Argument(help=_NAMES)],
    endpoint: Annotated[str, Option(help="The ZeroMQ endpoint to listen on.")] = DEFAULT_PLANT_ENDPOINT,
    period: Annotated[
        float | None, Option(help="Seconds per sample; else the plant's or the daemon's.")
    ] = None,
    clock: Annotated[Clock, Option(help="Whose clock sets the rate.")] = Clock.host,
    speed_up: Annotated[
        float | None, Option(help="For `run --lockstep`: go no faster than this many times real time.", min=1)
    ] = None,
    seed: Annotated[int | None, Option(help="Seeds the noise and the link's faults.", min=0)] = None,
    inputs: Annotated[list[str] | None, _fmu(f"The inputs to drive{_ALL}", "--inputs", "NAMES")] = None,
    outputs: Annotated[list[str] | None, _fmu(f"The variables to read{_ALL}", "--outputs", "NAMES")] = None,
    starts: Annotated[
        list[str] | None, _fmu("A start value. Repeat for more.", "--set", "NAME=VALUE")
    ] = None,
    noise: Annotated[float | None, _flaw("Standard deviation of the sensor noise.")] = None,
    offset: Annotated[float | None, _flaw("Sensor offset.")] = None,
    disturbance: Annotated[float | None, _flaw("Standard deviation of the input disturbance.")] = None,
    quantisation: Annotated[float | None, _flaw("The sensor's step.")] = None,
    saturation: Annotated[float | None, _flaw("The actuator's greatest magnitude.")] = None,
    dead_time: Annotated[int | None, _flaw("Samples before an input acts.")] = None,
    pty: Annotated[Path | None, _serial("Serve on a pseudo-terminal, linked from this path.")] = None,
    loss: Annotated[float, _serial("The share of frames lost, each way.", min=0, max=1)] = 0.0,
    damage: Annotated[float, _serial("The share of frames damaged, each way.", min=0, max=1)] = 0.0,
    delay: Annotated[float, _serial("Seconds by which each frame is delayed.", min=0, max=60)] = 0.0,
    secret_key: Annotated[Path | None, _access("The plant's .key_secret file.")] = None,
    allow: Annotated[list[Path] | None, _access("The .key file of a daemon that may connect.")] = None,
    trusted_network: Annotated[bool, _access("Listen beyond loopback without keys.")] = False,
) -> None:
    """Play a software plant, over ZeroMQ or on a pseudo-terminal."""
    from protocol.sockets import load_server_keys
    from sim_plant.fmu.plant import FmuPlant, FmuProcess
    from sim_plant.fmu.variables import Choice
    from sim_plant.models import load_model
    from sim_plant.plants import LinearPlant, PacedPlant, Plant
    from sim_plant.rigs import RIGS, Simulation
    from sim_plant.rigs.advice import how_to_run
    from sim_plant.server import serve
    from sim_plant.zmq_transport import ZmqTransport

    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"--period must be a number of seconds above 0; found {period}")
    if pty is None and (loss or damage or delay):
        raise BadInput("--loss, --damage and --delay need --pty. For the plant's own delay, use --dead-time.")
    flaws = {"sensor_noise": noise, "sensor_offset": offset, "disturbance": disturbance, "seed": seed}
    flaws |= {"quantisation": quantisation, "saturation": saturation, "delay": dead_time}
    flaws = {key: value for key, value in flaws.items() if value is not None}
    is_fmu = name_or_file.lower().endswith(".fmu")
    if not is_fmu and (inputs or outputs or starts):
        raise BadInput("--inputs, --outputs and --set are for an FMU. Give a file whose name ends in .fmu.")
    for number in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, number):
            signal.signal(getattr(signal, number), signal.default_int_handler)
    plant: Plant
    transport: Any = None
    set_period, advice = None, ""
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        rig = _altered(RIGS[name_or_file], period, flaws) if name_or_file in RIGS else None
        if rig:
            name, period, seed = rig.name, rig.period, seed or 0
            plant = Simulation(rig, seed)
        elif is_fmu:
            name, seed = Path(name_or_file).stem, seed or 0
            process = stack.enter_context(closing(FmuProcess(Path(name_or_file))))
            plant = fmu = FmuPlant(process, Choice(inputs or (), outputs or (), starts or (), period), flaws)
            set_period, advice = fmu.set_period, fmu.describe()
        else:
            model = load_model(name_or_file, period, flaws, other_names=RIGS)
            name, period, seed = model.name, model.period, model.seed
            plant = LinearPlant(model)
        if speed_up:
            if not period or clock is Clock.plant or not math.isfinite(speed_up):
                raise BadInput("--speed-up takes a number, and needs the host's clock and a --period")
            plant = PacedPlant(plant, period / speed_up)
        if pty:
            require_linux("--pty", "Leave it out, to serve the plant over TCP.")
            from sim_plant.pty_transport import PtyTransport

            transport = PtyTransport(pty, loss, damage, delay, seed)
            place = ["--port", str(pty.absolute())]
        else:
            address = resolve_endpoint("--endpoint", endpoint, Path.cwd())
            keys = load_server_keys(secret_key, allow or [])
            transport = ZmqTransport(address, keys, trusted_network=trusted_network)
            place = ["--endpoint", address.replace("//*:", "//127.0.0.1:")]
        stack.callback(transport.close)
        greeting = (
            f"{name}: {plant.inputs} input(s), {plant.outputs} output(s), on the {clock}'s clock, "
            f"listening on {pty or transport.address}"
        )
        if rig:
            advice = how_to_run(rig, place, clock is Clock.host)
        print(f"{greeting}\n{advice}" if advice else greeting, flush=True)
        serve(plant, transport, "plant" if clock is Clock.plant else "host", period, set_period)
    if pty and transport:
        print(json.dumps(transport.counters))
