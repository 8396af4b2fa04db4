"""Every sample on a PUB socket, in the form that PlotJuggler reads."""

import msgpack
import zmq

from protocol.control_messages import State
from protocol.runlog import TickRow
from protocol.sockets import Listener

_STATE_CODES = {state.value: code for code, state in enumerate(State)}  # PlotJuggler drops strings


def _labels(channels: list[dict[str, str]]) -> list[str]:
    # PlotJuggler takes a slash for a level of its tree.
    labels = (f"{c['name']} [{c['unit']}]" if c["unit"] else c["name"] for c in channels)
    return [label.replace("/", "∕") for label in labels]


class Telemetry:
    """A subscriber that falls behind loses messages: PUB never waits."""

    def __init__(self, endpoint: str) -> None:
        self._listener = Listener(zmq.PUB, endpoint, max_bytes=1024, queue=5000)
        self._pack = msgpack.Packer().pack

    def publish(
        self, rows: list[TickRow], inputs: list[dict[str, str]], outputs: list[dict[str, str]]
    ) -> None:
        u_labels, y_labels = _labels(inputs), _labels(outputs)
        for time_ns, k, state, _, lateness, turnaround, u, y, xi, setpoint in rows:
            message = {"timestamp": time_ns / 1e9, "k": k, "u": u, "y": y, "xi": xi}
            message |= {"state": state, "state_code": _STATE_CODES[state], "turnaround_us": turnaround}
            message["inputs"] = dict(zip(u_labels, u, strict=True))
            message["outputs"] = dict(zip(y_labels, y, strict=True))
            if setpoint is not None:
                message["setpoints"] = {
                    name: r for name, r in zip(y_labels, setpoint, strict=True) if r is not None
                }
            if lateness is not None:
                message["lateness_us"] = lateness
            self._listener.socket.send(self._pack(message))

    def close(self) -> None:
        self._listener.close()
