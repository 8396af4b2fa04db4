"""Finding a plant without moving it, and writing a first rig file for it."""

import json
import os
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from controller.runtime.supervisor.plant_claim import claim_address
from drivers.link import LinkSettings, PlantInfo
from drivers.zmq_link import ZmqLink
from protocol.endpoints import ipc_path, is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.platforms import is_linux, require_linux

_PATIENCE = 3.0


@dataclass(frozen=True)
class Found:
    driver: str
    address: str
    baud: int | None
    plant: PlantInfo


@dataclass(frozen=True)
class Answers:
    period: float
    u_min: list[float]
    u_max: list[float]
    u_safe: list[float]
    y_min: list[float] | None
    y_max: list[float] | None
    u0: list[float]  # these two are empty where a survey is to find them
    amplitude: list[float]
    working_range: tuple[list[float], list[float]] | None = None


def find_on_port(port: str, baud: int | None) -> Found:
    require_linux("a plant on a serial port", "Run `etaloop init` on the machine that will run the daemon.")
    from drivers.ports import identify

    port = os.path.abspath(port)
    with claim_address(port):
        driver, baud, plant = identify(port, baud)
    return Found(driver, port, baud, plant)


def find_at_endpoint(endpoint: str, period: float, u_safe: list[float], trusted_network: bool) -> Found:
    """With an empty `u_safe` the greeting is only a question."""
    endpoint = resolve_endpoint("--endpoint", endpoint, Path.cwd())
    if not (is_local(endpoint) or trusted_network):
        raise BadInput(
            f"{endpoint} is beyond loopback. If that network is yours alone, add --trusted-network. "
            "If not, write the rig file by hand, with CURVE keys from `etaloop keys`."
        )
    link = ZmqLink(LinkSettings("zmq", endpoint, period, max(0.5, 3 * period), tuple(u_safe)))
    with claim_address(endpoint) if is_linux() else nullcontext():  # elsewhere no daemon can hold it
        try:
            return Found("zmq", endpoint, None, link.open(_PATIENCE))
        finally:
            link.close()


def _near(path: Path, folder: Path) -> str:
    """Relative if it lies in the rig file's folder, so that the two can move together."""
    path = Path(os.path.abspath(path))
    return str(path.relative_to(folder) if path.is_relative_to(folder) and folder != Path("/") else path)


def _line(key: str, value: object, comment: str = "") -> str:
    text = f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("Infinity", "inf")
    return f"{text:<32} # {comment}" if comment else text


def _plant_lines(found: Found, folder: Path) -> list[str]:
    if found.driver != "zmq":
        return [_line("port", _near(Path(found.address), folder)), _line("baud", found.baud)]
    path = ipc_path(found.address)
    lines = [_line("endpoint", f"ipc://{_near(path, folder)}" if path else found.address)]
    return lines if is_local(found.address) else [*lines, _line("trusted_network", True, "no encryption")]


def _learning_lines(answers: Answers) -> list[str]:
    lines = []
    if working := answers.working_range:
        lines += ["[regulation]", _line("setpoint_min", working[0], "etaloop learns this whole range")]
        lines += [_line("setpoint_max", working[1]), _line("speed", 1.0, "above 1 is brisker"), ""]
    if answers.amplitude:
        comment = "RMS of the test signal; more learns faster"
        lines += ["[excitation]", _line("amplitude", answers.amplitude, comment), ""]
    return [
        *lines,
        "[learning]",
        *([_line("u0", answers.u0, "the input to explore around")] * bool(answers.u0)),
    ]


def rig_text(found: Found, answers: Answers, path: Path) -> str:
    outputs = found.plant.outputs
    y_limits = [
        _line(key, values, "past it, the daemon faults") if values else f"# {_line(key, [example] * outputs)}"
        for key, values, example in (("y_min", answers.y_min, -10.0), ("y_max", answers.y_max, 10.0))
    ]
    lines = [
        "# An etaloop rig. Start it with `etaloop run`, then `etaloop ctl arm`.",
        _line("period", answers.period, "seconds between samples"),
        "",
        "[plant]",
        _line("driver", found.driver),
        *_plant_lines(found, Path(os.path.abspath(path)).parent),
        "",
        "[limits]",
        _line("u_min", answers.u_min),
        _line("u_max", answers.u_max),
        _line("u_safe", answers.u_safe, "applied when idle, on a fault and on exit"),
        *y_limits,
        _line("bad_samples", 2, "bad readings in a row that are bridged; one more is a fault"),
        f"{'# response_time = 20.0':<32} # seconds in which full input must move the output",
        "",
        *_learning_lines(answers),
        "# A plant that is unstable by itself needs a controller that holds it meanwhile:",
        "# pid = {kp = 1.0, ki = 0.0, kd = 0.0, setpoint = 0.0}",
        "",
        f"{'# [cost]':<32} # without it, etaloop chooses the weights",
        f"{'# Qy = 1.0':<32} # on the outputs: higher is tighter",
        f"{'# R = 1.0':<32} # on the inputs: higher is gentler",
    ]
    return "\n".join(lines) + "\n"
