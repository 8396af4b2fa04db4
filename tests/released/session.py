"""A daemon in lockstep, driven through the released interfaces alone, so that any release can be run."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import msgpack
import zmq

PATIENCE = 120  # seconds; the loop pauses while the learner works
LINKS = f"""
plant = {{driver = "zmq", endpoint = "ipc://plant.sock", timeout = {PATIENCE}}}
control = {{endpoint = "ipc://control.sock"}}
realtime = {{priority = 0}}
"""
ETALOOP = [sys.executable, "-m", "controller.cli"]


class Session:
    """`plant.step(u)` gives y(k) and the input as applied. Between calls the next input waits unanswered,
    so that a command always falls on the same tick."""

    def __init__(self, folder, plant, context):
        self.folder, self._plant, self._waiting = folder, plant, None
        self._link, self._control = context.socket(zmq.ROUTER), context.socket(zmq.REQ)
        self._link.bind(f"ipc://{folder}/plant.sock")
        self._control.connect(f"ipc://{folder}/control.sock")
        self._control.rcvtimeo = 1000 * PATIENCE
        with (folder / "output").open("w") as output:
            self._daemon = subprocess.Popen(
                [*ETALOOP, "run", "rig.toml", "--arm", "--lockstep"],
                cwd=folder,
                env=os.environ | {"ETALOOP_RUNTIME_DIR": str(folder / "sockets")},
                stdout=output,
                stderr=output,
            )

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def run(self, ticks):
        for _ in range(ticks):
            self._await_input()
            self._answer()
        self._await_input()

    def ask(self, command, **fields):
        self._control.send(msgpack.packb({"command": command, **fields}))
        reply = msgpack.unpackb(self._control.recv())
        assert reply["ok"], f"{reply}\n{self.output}"
        return reply

    def end(self):
        self._daemon.terminate()
        while self._daemon.poll() is None:
            self._receive()

    def _await_input(self):
        for _ in range(20 * PATIENCE):
            if self._waiting:
                return
            assert self._daemon.poll() is None, self.output
            self._receive()
        raise AssertionError(f"no input came\n{self.output}")

    def _receive(self):
        if self._link.poll(50):
            self._peer, frame = self._link.recv_multipart()
            message = msgpack.unpackb(frame)
            if message["type"] == "hello":
                channels = {"inputs": self._plant.inputs, "outputs": self._plant.outputs}
                self._send({"type": "hello", "version": 1, "clock": "host"} | channels)
            elif message["type"] == "input":
                self._waiting = message

    def _answer(self):
        message, self._waiting = self._waiting, None
        y, u = self._plant.step(message["u"])
        self._send({"type": "sample", "k": message["k"], "y": y, "u": u})

    def _send(self, message):
        self._link.send_multipart([self._peer, msgpack.packb(message)])


@contextmanager
def session(rig, plant, gain=None, adapt=True):
    """`rig` is a rig file's text without its links. With `gain`, a gain file's bytes, nothing is learned."""
    with tempfile.TemporaryDirectory(prefix="etaloop-") as name:
        folder, context = Path(name), zmq.Context()
        if gain:
            (folder / "gain.json").write_bytes(gain)
            fixed = "" if adapt else ", adapt = false"
            rig += f'learning = {{method = "none", start_gain = "gain.json"{fixed}}}\n'
        (folder / "rig.toml").write_text(rig + LINKS)
        running = Session(folder, plant, context)
        try:
            yield running
        finally:
            running.end()
            context.destroy(linger=0)
        assert "Traceback" not in running.output, running.output
