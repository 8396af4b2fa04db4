"""Finding a plant without moving it, and writing a first rig file for it."""

import json
import os
import re
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from controller.runtime.supervisor.plant_claim import claim_address
from drivers.link import LinkSettings, PlantInfo
from drivers.zmq_link import ZmqLink
from protocol.channels import Channels, channels_of
from protocol.endpoints import ipc_path, is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.platforms import is_linux, require_linux
from protocol.rig import Rig
from protocol.rig_file import RigFile
from protocol.schema import parse_toml, validate

Found = tuple[dict[str, Any], PlantInfo]  # the keys of [plant], and what the plant said

_PATIENCE = 3.0
_RIG = """\
# An etaloop rig. Start it with `etaloop run`, then `etaloop ctl arm`.
period = ?                       # seconds between samples

[plant]
driver = ?
port = ?
baud = ?
endpoint = ?
trusted_network = ?              # no encryption

[channels]
inputs = ?
outputs = ?
roles = ?                        # only a held output has a setpoint

[limits]
u_min = ?
u_max = ?
u_safe = ?                       # applied when idle, on a fault and on exit
y_min = ?                        # past it, the daemon faults
y_max = ?                        # past it, the daemon faults
bad_samples = 2                  # bad readings in a row that are bridged; one more is a fault
# response_time = 20.0           # seconds in which full input must move the output

[regulation]
setpoint_min = ?                 # etaloop learns this whole range
setpoint_max = ?
keep_min = ?                     # the controller keeps each output inside these
keep_max = ?
speed = ?                        # above 1 is brisker

[excitation]
amplitude = ?                    # RMS of the test signal; more learns faster

[learning]
u0 = ?                           # the input to explore around
# A plant that is unstable by itself needs a controller that holds it meanwhile:
# pid = {kp = 1.0, ki = 0.0, kd = 0.0, setpoint = 0.0}
# start_gain = "start.json"      # or one learned from ten short falls: see docs/recipes.md

# [cost]                         # without it, etaloop chooses the weights
# Qy = 1.0                       # on the outputs: higher is tighter
# R = 1.0                        # on the inputs: higher is gentler
"""


def find_on_port(port: str, baud: int | None, rig: Path) -> Found:
    require_linux("a plant on a serial port", "Run `etaloop init` on the machine that will run the daemon.")
    from drivers.serial_probe import identify

    with claim_address(os.path.abspath(port)):
        driver, baud, plant = identify(os.path.abspath(port), baud)
    return {"driver": driver, "port": _near(port, rig), "baud": baud}, plant


def find_at_endpoint(endpoint: str, period: float, u_safe: list[float], trusted: bool, rig: Path) -> Found:
    """With an empty `u_safe` the greeting is only a question."""
    endpoint = resolve_endpoint("--endpoint", endpoint, Path.cwd())
    if not (is_local(endpoint) or trusted):
        raise BadInput(
            f"{endpoint} is beyond loopback. If that network is yours alone, add --trusted-network. "
            "If not, write the rig file by hand, with CURVE keys from `etaloop keys`."
        )
    link = ZmqLink(LinkSettings("zmq", endpoint, period, max(0.5, 3 * period), tuple(u_safe)))
    path = ipc_path(endpoint)
    keys = {"driver": "zmq", "endpoint": f"ipc://{_near(path, rig)}" if path else endpoint}
    # Off Linux no daemon can hold the plant.
    with claim_address(endpoint) if is_linux() else nullcontext(), closing(link):
        return keys | {"trusted_network": not is_local(endpoint)}, link.open(_PATIENCE)


def _near(path: str | Path, rig: Path) -> str:
    """Relative if it lies in the rig file's folder, so that the two can move together."""
    path, folder = Path(os.path.abspath(path)), Path(os.path.abspath(rig)).parent
    return str(path.relative_to(folder) if path.is_relative_to(folder) and folder != Path("/") else path)


def usual_answers(plant: PlantInfo, is_tclab: bool) -> dict[str, Any]:
    """What is known of a plant before its owner has said anything."""
    m, p = plant.inputs, plant.outputs
    usual: dict[str, Any] = {"inputs": [f"u{i + 1}" for i in range(m)], "roles": ["held"] * p}
    usual |= {"outputs": [f"y{j + 1}" for j in range(p)]}
    if is_tclab:
        usual |= {"period": [5.0], "u_min": [0.0] * m, "u_max": [100.0] * m, "u_safe": [0.0] * m}
        usual |= {"y_max": [85.0] * p}
    return usual | ({"period": [plant.period]} if plant.period else {})


def new_rig(path: Path, answers: dict[str, Any], plant: PlantInfo) -> Rig:
    """Checked, but not yet written. Names and roles that go without saying are left out."""
    usual = usual_answers(plant, False)
    unsaid: dict[str, Any] = {key: [] for key in ("inputs", "outputs", "roles") if answers[key] == usual[key]}
    rig = Rig(path, rig_text(answers | unsaid, plant.outputs))
    _check_names(rig.channels(plant.outputs))
    return rig


def rig_text(answers: dict[str, Any], outputs: int) -> str:
    """`answers` go by the file's keys. A line with no answer is left out, and then a table with no line."""
    examples = {"y_min": [-10.0] * outputs, "y_max": [10.0] * outputs}
    answers = answers | {"period": answers["period"][0], "speed": answers.get("setpoint_min") and 1.0}

    def filled(line: re.Match[str]) -> str:
        key, comment = line.groups()
        value = answers.get(key) or examples.get(key)
        is_numbers = isinstance(value, list) and all(isinstance(item, float) for item in value)
        text = f"{key} = {value if is_numbers else json.dumps(value, ensure_ascii=False)}"  # JSON has no inf
        return f"{text:<32} {comment}".rstrip() + "\n" if answers.get(key) else f"# {text}\n" if value else ""

    return re.sub(r"(?m)^\[\w+\]\n\n", "", re.sub(r"(?m)^(\w+) = \? *(.*)\n", filled, _RIG))


def check_channels(answers: dict[str, Any], inputs: int, outputs: int) -> None:
    """Raises BadInput for what would be refused in the answers so far."""
    stand_ins = {"period": [1.0], "driver": "zmq", "u_min": [0.0] * inputs, "u_max": [1.0] * inputs}
    file = validate(RigFile, parse_toml(rig_text(stand_ins | answers, outputs)))
    _check_names(channels_of(file, outputs))


def _check_names(channels: Channels) -> None:
    """A plot, a table or a message could not tell the two apart."""
    for name in (one["name"] for one in channels.inputs if one in channels.outputs):
        raise BadInput(f"{name} names both an input and an output. Give each a name of its own.")
