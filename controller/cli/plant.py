"""`etaloop plant`: play a software plant."""

import json
import math
import signal
from contextlib import ExitStack, closing, suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from controller.cli.options import seconds
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT, resolve_endpoint
from protocol.errors import BadInput
from protocol.platforms import require_linux

# Spelt out, since `--help` should not have to load the simulations.
_NAMES = (
    "A rig: hotend, kettle, boiler, room, twin_heaters, cone_tank, gearmotor, servo, propeller_arm, "
    "maglev, chamber, drive or vat. Or a linear model: aircraft, example1, or a TOML or JSON file. Or a "
    "co-simulation FMU."
)
_ALL = ", with commas between. By default, all that it declares, in its order."

Clock = StrEnum("Clock", "plant host")
_flaw = partial(Option, rich_help_panel="Imperfections (the same on every channel)")
_serial = partial(Option, rich_help_panel="Serial protocol on a pseudo-terminal")
_fmu = partial(Option, rich_help_panel="For an FMU", metavar="NAMES")
_access = partial(Option, rich_help_panel="Beyond loopback")


def command(
    name_or_file: Annotated[str, Argument(help=_NAMES)],
    endpoint: Annotated[str, Option(help="The ZeroMQ endpoint to listen on.")] = DEFAULT_PLANT_ENDPOINT,
    period: Annotated[float | None, seconds("Seconds per sample; else the plant's or the daemon's.")] = None,
    clock: Annotated[Clock, Option(help="Whose clock sets the rate.")] = Clock.host,
    speed_up: Annotated[
        float | None, Option(help="For `run --lockstep`: go no faster than this many times real time.", min=1)
    ] = None,
    seed: Annotated[int | None, Option(help="Seeds the noise and the link's faults.", min=0)] = None,
    inputs: Annotated[list[str] | None, _fmu(help=f"The inputs to drive{_ALL}")] = None,
    outputs: Annotated[list[str] | None, _fmu(help=f"The variables to read{_ALL}")] = None,
    starts: Annotated[
        list[str] | None, _fmu("--set", help="A start value. Repeat for more.", metavar="NAME=VALUE")
    ] = None,
    noise: Annotated[float | None, _flaw(help="Standard deviation of the sensor noise.", min=0)] = None,
    offset: Annotated[float | None, _flaw(help="Sensor offset.")] = None,
    disturbance: Annotated[
        float | None, _flaw(help="Standard deviation of noise on the input.", min=0)
    ] = None,
    quantisation: Annotated[float | None, _flaw(help="The sensor's step.", min=0)] = None,
    saturation: Annotated[float | None, _flaw(help="The actuator's greatest magnitude.", min=0)] = None,
    dead_time: Annotated[int | None, _flaw(help="Samples before an input acts.", min=0, max=10_000)] = None,
    pty: Annotated[Path | None, _serial(help="Serve on a pseudo-terminal, linked from this path.")] = None,
    loss: Annotated[float, _serial(help="The share of frames lost, each way.", min=0, max=1)] = 0.0,
    damage: Annotated[float, _serial(help="The share of frames damaged, each way.", min=0, max=1)] = 0.0,
    delay: Annotated[float, _serial(help="Seconds by which each frame is delayed.", min=0, max=60)] = 0.0,
    secret_key: Annotated[Path | None, _access(help="The plant's .key_secret file.")] = None,
    allow: Annotated[list[Path] | None, _access(help="The .key file of a daemon that may connect.")] = None,
    trusted_network: Annotated[bool, _access(help="Listen beyond loopback without keys.")] = False,
) -> None:
    """Play a software plant, over ZeroMQ or on a pseudo-terminal."""
    from protocol.schema import validate
    from protocol.serial_messages import VERSION, Identity
    from protocol.sockets import load_server_keys
    from sim_plant.fmu.plant import FmuPlant
    from sim_plant.fmu.variables import Choice
    from sim_plant.models import Flaws, load_model
    from sim_plant.plants import LinearPlant, Plant
    from sim_plant.rigs import RIGS, Simulation
    from sim_plant.rigs.rig import how_to_run
    from sim_plant.server import PlantServer, Transport
    from sim_plant.zmq_transport import ZmqTransport

    if speed_up and (clock is Clock.plant or math.isnan(speed_up)):
        raise BadInput("--speed-up takes a number, and needs the host's clock")
    if pty is None and (loss or damage or delay):
        raise BadInput("--loss, --damage and --delay need --pty. For the plant's own delay, use --dead-time.")
    flags = {"sensor_noise": noise, "sensor_offset": offset, "disturbance": disturbance, "seed": seed}
    flags |= {"quantisation": quantisation, "saturation": saturation, "delay": dead_time}
    flaws: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    is_fmu = name_or_file.lower().endswith(".fmu")
    if not is_fmu and (inputs or outputs or starts):
        raise BadInput("--inputs, --outputs and --set are for an FMU. Give a file whose name ends in .fmu.")
    for number in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, number):
            signal.signal(getattr(signal, number), signal.default_int_handler)
    plant: Plant
    transport: Transport
    name, advice = Path(name_or_file).stem, ""
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        place = str(pty.absolute()) if pty else resolve_endpoint("--endpoint", endpoint, Path.cwd())
        if rig := RIGS.get(name_or_file):
            rig = rig.at_period(period) if period else rig
            plant, period = Simulation(rig, **flaws), rig.period
            finding = ["--port" if pty else "--endpoint", place.replace("//*:", "//127.0.0.1:")]
            advice = how_to_run(rig, finding, clock is Clock.host)
        elif is_fmu:
            choice = Choice(inputs or (), outputs or (), starts or (), period)
            fmu = stack.enter_context(closing(FmuPlant(Path(name_or_file), choice, validate(Flaws, flaws))))
            plant, advice = fmu, fmu.describe()
        else:
            model = load_model(name_or_file, period, flaws, other_names=RIGS)
            plant, name, period, seed = LinearPlant(model), model.name, model.period, model.seed
        if pty:
            require_linux("--pty", "Leave it out, to serve the plant over TCP.")
            from sim_plant.pty_transport import LineFaults, PtyTransport

            own_clock = clock is Clock.plant
            identity = Identity(VERSION, plant.inputs, plant.outputs, own_clock, own_clock * (period or 0.0))
            transport = line = PtyTransport(identity, pty, LineFaults(loss, damage, delay, seed or 0))
            stack.callback(lambda: print(json.dumps(line.counters)))
        else:
            keys = load_server_keys(secret_key, allow or [])
            transport = ZmqTransport(place, keys, trusted_network=trusted_network)
        stack.callback(transport.close)
        channels = f"{plant.inputs} input(s), {plant.outputs} output(s)"
        greeting = f"{name}: {channels}, on the {clock}'s clock, listening on {pty or place}"
        print(f"{greeting}\n{advice}".rstrip(), flush=True)
        PlantServer(plant, transport, clock.value, period, speed_up or math.inf).serve()
