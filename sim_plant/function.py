"""Serving a user's Python function as a plant."""

from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal

from protocol.arrays import Array
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT, resolve_endpoint
from protocol.errors import BadInput
from sim_plant.plants import FunctionPlant, Outputs
from sim_plant.server import PlantServer
from sim_plant.zmq_transport import ZmqTransport


def serve_function(
    advance: Callable[[Array], Outputs],
    *,
    inputs: int,
    y0: Outputs,
    endpoint: str = DEFAULT_PLANT_ENDPOINT,
    clock: Literal["plant", "host"] = "host",
    period: float | None = None,
) -> None:
    """Play a function as a plant on a local ZeroMQ endpoint, until Ctrl-C.

    `advance(u)` holds the input u for one period, and returns the outputs at the end of it. `y0` is
    the outputs before the first call. On the plant's clock, `period` defaults to the daemon's.
    """
    if clock not in ("host", "plant"):
        raise BadInput(f'clock must be "host" or "plant"; found {clock!r}')
    plant = FunctionPlant(advance, inputs, y0)
    transport = ZmqTransport(resolve_endpoint("endpoint", endpoint, Path.cwd()))
    with closing(transport), suppress(KeyboardInterrupt):
        PlantServer(plant, transport, clock, period).serve()
