"""A stop is reported only once the plant has taken it: for each driver, with a period of seconds."""

import signal
import threading

import pytest

from controller import api
from tests.drivers.modbus_server import ModbusServer
from tests.drivers.test_python_link import BOARD
from tests.hardware.tclab_board import TCLabBoard
from tests.runtime.rigs import LAG, write_gain
from tests.support.processes import wait_for
from tests.support.wire_plant import WirePlant

ON = 7.0


class Served:
    """`etaloop plant`, which confirms a stop."""

    def __init__(self, bench, keys, *flags):
        self.keys, self._process = keys, bench.plant(LAG, *flags)

    def fail(self):
        self._process.end(signal.SIGKILL)

    def hang(self):
        self._process.popen.send_signal(signal.SIGSTOP)


class Plain:
    """A ZeroMQ plant that has no way to confirm a stop."""

    def __init__(self, bench):
        self.keys, self._plant = {}, WirePlant(bench, **LAG)
        self.fail = self._plant.close

    def hang(self):
        self._plant._handle = lambda message: None


class TCLab:
    inputs = 2

    def __init__(self, bench):
        self._board = TCLabBoard(bench.folder / "port").plug_in()
        self.keys, self.fail = {"driver": "tclab", "port": self._board.port}, self._board.unplug
        bench.closers.append(self._board.unplug)

    def hang(self):
        self._board._take = lambda line: None


class Modbus:
    def __init__(self, bench, transport):
        self._server, self._mended = ModbusServer(transport), threading.Event()
        self.keys = self._server.keys | {
            "write": [{"address": 0, "table": "holding"}],
            "read": [{"address": 0, "table": "input"}],
        }
        bench.closers += [self._mended.set, self._server.close]

    def fail(self):
        self._server.plug(False)

    def hang(self):
        self._server.refusal = lambda address: self._mended.wait() and None


class Python:
    def __init__(self, bench):
        self.keys, self._mishap = {"driver": "python", "file": "board.py"}, bench.folder / "write.txt"
        (bench.folder / "board.py").write_text(BOARD)

    def fail(self):
        self._mishap.write_text("raise OSError('unplugged')")

    def hang(self):
        self._mishap.write_text("time.sleep(1e4)")


PLANTS = {
    "zmq": lambda bench: Served(bench, {}),
    "zmq with no confirmation": Plain,
    "serial": lambda bench: Served(
        bench, {"driver": "serial", "port": "port"}, "--pty", "port", "--clock", "host"
    ),
    "tclab": TCLab,
    "modbus tcp": lambda bench: Modbus(bench, "tcp"),
    "modbus rtu": lambda bench: Modbus(bench, "rtu"),
    "python": Python,
}


def driven(bench, name, period=5.0):
    """The plant, and a daemon whose first input has switched it on."""
    plant = PLANTS[name](bench)
    m = getattr(plant, "inputs", 1)
    gain = {"G1": [[0.0]], "G2": [[0.0] * 2 * m], "K": [[0.0]] * m, "u0": [ON] * m}
    daemon = bench.daemon(
        "--arm",
        period=period,
        plant={"timeout": 1.2 * period} | plant.keys,
        limits={"u_min": [0.0] * m, "u_max": [10.0] * m},
        learning={"method": "none", "start_gain": write_gain(bench, gain)},
    )
    assert not daemon.wait_until(lambda status: status.get("u") == [ON] * m)["stopped"]
    return plant, daemon


@pytest.mark.parametrize(
    "name", [name if name == "zmq" else pytest.param(name, marks=pytest.mark.slow) for name in PLANTS]
)
def test_on_a_sound_link_a_stop_is_confirmed_without_waiting_for_the_next_tick(bench, name):
    _, daemon = driven(bench, name, period=600.0)
    stopped = bench.run("ctl", "--endpoint", daemon.endpoint, "stop")
    assert (stopped.returncode, stopped.stdout) == (0, "stopped: the plant has taken its safe input\n")
    status = daemon.status()
    assert status["stopped"] and not any(status["u"])
    assert daemon.end() == 0


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["fail", "hang"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_stop_that_does_not_arrive_raises_the_alarm(bench, name, mishap):
    plant, daemon = driven(bench, name)
    getattr(plant, mishap)()
    command = bench.start("ctl", "--endpoint", daemon.endpoint, "stop")
    with pytest.raises(api.EtaloopError, match="NOT confirmed"):
        api.Daemon(daemon.endpoint).stop()
    assert command.popen.wait(60) == 1 and "NOT confirmed" in command.output
    status = daemon.wait_until(lambda status: "NOT confirmed" in f"{status['warnings']} {status['fault']}")
    assert not status["stopped"]
    daemon.popen.terminate()
    assert daemon.popen.wait(120) == 1 and "stopped" not in daemon.output


def test_so_does_ending_the_daemon_over_a_link_that_has_hung_unnoticed(bench):
    plant, daemon = driven(bench, "zmq with no confirmation", period=600.0)
    plant.hang()
    assert daemon.end() == 1 and "NOT confirmed" in daemon.output


def test_a_plant_that_answers_and_keeps_its_input_has_not_stopped(bench):
    plant, daemon = driven(bench, "zmq with no confirmation")
    plant._plant.actuator = lambda u: [ON]
    reply = daemon.do("stop")
    assert (reply["safe_input"], reply["connected"]) == ("unconfirmed", False)


@pytest.mark.slow
def test_after_a_failed_reset_the_fault_says_one_thing_of_the_safe_input(bench):
    plant, daemon = driven(bench, "python")
    plant.fail()
    daemon.do("stop")
    daemon.wait_until(lambda status: status["safe_input"] == "unconfirmed")
    (bench.folder / "read.txt").write_text("raise OSError('no sensor')")
    reset = bench.start("ctl", "--endpoint", daemon.endpoint, "reset")
    (bench.folder / "write.txt").unlink()
    assert reset.popen.wait(60) == 1
    fault = wait_for(lambda: "applied" in (fault := daemon.status()["fault"]) and fault)
    assert fault.count("safe input") == 1
