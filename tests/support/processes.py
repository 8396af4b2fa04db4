"""Real etaloop processes for tests. The `bench` fixture ends every one that it started."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import zmq

from tests.support.forked import Forked

ETALOOP = [sys.executable, "-m", "controller.cli"]


def wait_for(condition, what="the condition", timeout=60):
    """Poll until `condition()` is true, and return its value."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(min(0.01 + waited / 30, 0.2))  # or a long wait would cost more than what it waits for
    return value


def _toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, default=lambda other: getattr(other, "tolist", other.__str__)()).replace(
        "Infinity", "inf"
    )


def toml(content):
    """A dict, of values and tables, as TOML. None leaves a key out."""
    lines = [f"{k} = {_toml_value(v)}" for k, v in content.items() if not isinstance(v, dict | None)]
    for name, table in content.items():
        if isinstance(table, dict):
            lines += [f"[{name}]", *(f"{k} = {_toml_value(v)}" for k, v in table.items() if v is not None)]
    return "\n".join(lines) + "\n"


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Process:
    def __init__(self, arguments, folder, name, env, launcher):
        """With no `launcher`, it is forked."""
        self._output, arguments = folder / f"{name}.out", [*map(str, arguments)]
        with self._output.open("w") as output:
            if launcher is None:
                self.popen = Forked(arguments, folder, env, output)
            else:
                command = [*launcher, *ETALOOP, *arguments]
                self.popen = subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output)
        self.pid = self.popen.pid

    @property
    def output(self):
        return self._output.read_text()

    def wait_for_output(self, text):
        wait_for(lambda: self.popen.poll() is not None or text in self.output, lambda: self.output)
        assert text in self.output, self.output

    def end(self, number=signal.SIGTERM):
        """Signal it, and return its exit status."""
        self.popen.send_signal(number)
        self.popen.send_signal(signal.SIGCONT)
        try:
            return self.popen.wait(30)
        finally:
            self.popen.kill()


class Daemon(Process):
    """`etaloop run`, commanded through a plain REQ socket as an outside program would."""

    endpoint: str
    rig: Path

    def raw(self, *frames):
        with zmq.Context.instance().socket(zmq.REQ) as client:
            client.linger, client.reconnect_ivl = 0, 10
            client.connect(self.endpoint)
            client.send_multipart(frames)
            wait_for(lambda: client.poll(100) or self.popen.poll() is not None, lambda: self.output)
            assert client.poll(0), self.output
            return msgpack.unpackb(client.recv())

    def ask(self, command, **fields):
        return self.raw(msgpack.packb({"command": command, **fields}))

    def do(self, command, **fields):
        reply = self.ask(command, **fields)
        assert reply["ok"], reply
        return reply

    def status(self):
        return self.do("status")

    def wait_until(self, condition, timeout=60):
        """The first status for which `condition` holds."""
        return wait_for(lambda: s if condition(s := self.status()) else None, self.status, timeout)

    def wait_for_state(self, state, timeout=60):
        status = self.wait_until(
            lambda s: (
                s["fault"]
                or (s["state"] == state and s["connected"])
                or (s.get("learning") or {}).get("failed")
            ),
            timeout,
        )
        assert status["state"] == state, status
        return status

    def wait_ticks(self, count, timeout=60):
        target = self.status()["tick"] + count
        status = self.wait_until(lambda s: s["tick"] >= target or s["fault"], timeout)
        assert not status["fault"], status["fault"]
        return status


class Bench:
    """A short-named scratch folder, and the processes that run in it."""

    def __init__(self, folder, forks=False):
        """It `forks` each daemon that needs no environment or launcher of its own."""
        self.folder = folder
        self.env = os.environ | {"ETALOOP_RUNTIME_DIR": str(folder / "sockets"), "COLUMNS": "200"}
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would compile the project anew
        self.plant_endpoint = f"ipc://{folder}/plant.sock"
        self.processes, self.closers = [], []
        # Under nohup or in the background, the tests' own process ignores signals, and children inherit that.
        self.launcher = ["env", "--default-signal"]
        self._forked_with = (self.env.copy(), self.launcher.copy()) if forks else None

    def start(self, *arguments, kind=Process, **env):
        name, env = f"{arguments[0]}{len(self.processes)}", self.env | env
        forks = kind is Daemon and (env, self.launcher) == self._forked_with
        process = kind(arguments, self.folder, name, env, None if forks else self.launcher)
        self.processes.append(process)
        return process

    def run(self, *arguments, **options):
        """Run a command to its end. It must not show a traceback."""
        result = subprocess.run(
            [*ETALOOP, *map(str, arguments)],
            cwd=self.folder,
            env=self.env,
            capture_output=True,
            text=True,
            **options,
        )
        assert "Traceback" not in result.stderr, result.stderr
        return result

    def plant(self, model="aircraft", *flags):
        """`etaloop plant` on `plant_endpoint`, unless the flags have --pty. A dict is a model file."""
        if isinstance(model, dict):
            (self.folder / "model.toml").write_text(toml(model))
            model = "model.toml"
        process = self.start("plant", model, "--endpoint", self.plant_endpoint, *flags)
        process.wait_for_output("listening on")
        return process

    def write_rig(self, name="rig", **tables):
        """A rig file from tables given as dicts, over defaults for one input on `plant_endpoint`."""
        plant = tables.get("plant", {})
        if plant.get("driver", "zmq") == "zmq":
            # Long, so that a stall of a busy machine is not taken for a dead plant.
            plant = {"driver": "zmq", "endpoint": self.plant_endpoint, "timeout": 10.0} | plant
        rig = {
            "period": 0.005,
            "limits": {"u_min": [-25.0], "u_max": [25.0]},
            "excitation": {"amplitude": 1.0},
        }
        rig |= {"control": {"endpoint": f"ipc://{name}.sock"}, "log": {"min_free_megabytes": 0}}
        rig |= {"realtime": {"max_overruns": 100}} | tables | {"plant": plant}
        path = self.folder / f"{name}.toml"
        path.write_text(toml(rig))
        return path

    def daemon(self, *flags, name="rig", env=None, **tables):
        rig = self.write_rig(name, **tables)
        daemon = self.start("run", rig, *flags, kind=Daemon, **(env or {}))
        daemon.endpoint, daemon.rig = f"ipc://{self.folder}/{name}.sock", rig
        return daemon

    def close(self):
        for process in reversed(self.processes):
            process.end()
        for close in self.closers:
            close()
        for process in self.processes:
            assert "Traceback" not in process.output, process.output
