"""Modbus through a real pymodbus server, judged by what its registers hold."""

import signal
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes

from drivers.link import LinkError, PlantInfo, SafeInput
from drivers.modbus_link import Register
from drivers.registry import link_settings, make_link
from protocol.errors import BadInput
from protocol.rig import Rig
from tests.drivers.modbus_server import ModbusServer
from tests.support.missing import without
from tests.support.processes import toml, wait_for

POWER, TEMPERATURE = 3, 5  # addresses
OVEN = {
    "write": [{"address": POWER, "type": "uint16", "scale": 0.1}],
    "read": [{"address": TEMPERATURE, "table": "input", "scale": 0.01, "offset": -50.0}],
    "timeout": 10.0,
}
PERCENT = {"u_min": [0.0], "u_max": [100.0]}


@pytest.fixture(params=["tcp", "rtu"])
def server(request, bench):
    server = ModbusServer(request.param)
    bench.closers.append(server.close)
    return server


@pytest.fixture
def tcp_server():
    with closing(ModbusServer("tcp")) as server:
        yield server


def settings_of(plant, limits=PERCENT):
    content = {"period": 0.1, "plant": plant, "limits": limits, "excitation": {"amplitude": 0.1}}
    return link_settings(Rig(Path("rig.toml"), toml(content)), lockstep=True)


def exchange(link, k, u):
    link.send(k, u)
    return wait_for(lambda: link.receive(0.1))


def play_oven(server):
    """A first-order oven that moves one period at each write. Returns its temperatures."""
    random, temperatures = np.random.default_rng(0), [20.0]

    def step(_):
        now = temperatures[-1]
        temperatures.append(now + 0.1 * (20 + 1.5 * server.written[POWER] / 10 - now))
        server.inputs[TEMPERATURE] = round(100 * (temperatures[-1] + 50 + random.normal(0, 0.05)))

    server.inputs[TEMPERATURE], server.on_write = 7000, step
    return temperatures


@pytest.mark.slow
def test_the_daemon_holds_a_setpoint(bench, server):
    temperatures = play_oven(server)
    tables = {
        "limits": PERCENT,
        "learning": {"method": "none", "pid": {"kp": 1.0, "ki": 0.1, "setpoint": 110.0}},
    }
    daemon = bench.daemon("--arm", "--lockstep", period=1.0, plant=server.keys | OVEN, **tables)
    daemon.wait_for_state("regulating")
    daemon.wait_ticks(200)
    assert np.abs(np.array(temperatures[-50:]) - 110).max() < 0.5
    assert daemon.end() == 0
    assert server.written[POWER] == 0
    assert "keeps its last input" in daemon.output and "stopped, with the safe input applied" in daemon.output


@pytest.mark.slow
def test_a_pulled_cable_is_a_fault_and_the_safe_input_goes_out_once_it_is_back(bench, server):
    play_oven(server)
    daemon = bench.daemon(period=0.05, plant=server.keys | OVEN | {"timeout": 3.0}, limits=PERCENT)
    daemon.wait_for_state("idle")
    daemon.do("manual", u=[60.0])
    wait_for(lambda: server.written.get(POWER) == 600)
    server.plug(False)
    fault = daemon.wait_until(lambda status: status["safe_input"] == "unconfirmed")["fault"]
    assert "does not answer" in fault and "NOT confirmed" in fault and server.written[POWER] == 600
    server.plug(True)
    assert daemon.wait_until(lambda status: status["safe_input"] == "confirmed")["state"] == "fault"
    assert server.written[POWER] == 0
    daemon.do("reset")
    daemon.wait_ticks(3)


def test_the_safe_command_mends_what_a_dead_host_left(bench, server):
    rig = bench.write_rig(plant=server.keys | OVEN, limits=PERCENT | {"u_safe": [5.0]})
    server.refusal = lambda address: ExcCodes.DEVICE_FAILURE if address == TEMPERATURE else None
    assert "has confirmed it" in bench.run("safe", rig).stdout
    assert server.written == {POWER: 50}


@pytest.mark.slow
def test_a_killed_daemon_leaves_the_safe_input(bench, tcp_server):
    daemon = bench.daemon(period=0.05, plant=tcp_server.keys | OVEN, limits=PERCENT)
    daemon.wait_for_state("idle")
    daemon.do("manual", u=[60.0])
    wait_for(lambda: tcp_server.written.get(POWER) == 600)
    daemon.end(signal.SIGKILL)
    wait_for(lambda: tcp_server.written[POWER] == 0)


@pytest.mark.parametrize("order", ["big", "little"])
def test_each_type_is_laid_out_as_pymodbus_lays_it_out(tcp_server, order):
    values = {"int16": -1234, "uint16": 60000, "int32": -70000, "uint32": 3_000_000_000, "float32": -1.5}
    registers = [{"address": 2 * i, "type": name} for i, name in enumerate(values)]
    keys = {"write": [*registers, {"address": 20, "table": "coil", "scale": 100}], "word_order": order}
    limits = {"u_min": [-2000, 0, -1e5, 0, -2, 0], "u_max": [0, 65535, 0, 4e9, 2, 100]}
    u = [*map(float, values.values()), 100.0]
    with closing(
        make_link(settings_of(tcp_server.keys | OVEN | keys | {"read": keys["write"]}, limits))
    ) as link:
        assert link.open(30) == PlantInfo(6, 6, "host") and not tcp_server.written
        assert exchange(link, 0, u) == (0, [0.0] * 6, u, 0)
        for i, (name, value) in enumerate(values.items()):
            words = ModbusTcpClient.convert_to_registers(value, ModbusTcpClient.DATATYPE[name.upper()], order)
            assert [tcp_server.written[2 * i + j] for j in range(len(words))] == words
        assert exchange(link, 1, u)[1] == u
        assert link.confirm_stop() is SafeInput.CONFIRMED
    assert not any(tcp_server.written.values())


@pytest.mark.parametrize(("multiple", "function"), [(False, 6), (True, 16)])
def test_the_input_is_reported_as_rounded(tcp_server, multiple, function):
    with closing(make_link(settings_of(tcp_server.keys | OVEN | {"write_multiple": multiple}))) as link:
        link.open(30)
        assert exchange(link, 0, [12.345])[2] == [pytest.approx(12.3)]
    assert tcp_server.functions == {function}


def test_an_input_that_is_refused_does_not_keep_another_from_going_safe(tcp_server):
    keys = {"write": [{"address": 1}, {"address": 2}]}
    with closing(
        make_link(settings_of(tcp_server.keys | OVEN | keys, {"u_min": [0, 0], "u_max": [9, 9]}))
    ) as link:
        link.open(30)
        exchange(link, 0, [5.0, 6.0])
        tcp_server.refusal = lambda address: ExcCodes.ILLEGAL_VALUE if address == 1 else None
        assert link.confirm_stop() is SafeInput.UNCONFIRMED
    assert tcp_server.written == {1: 5, 2: 0}


def test_a_connection_that_the_device_has_dropped_is_made_again(tcp_server):
    with closing(make_link(settings_of(tcp_server.keys | OVEN))) as link:
        link.open(30)
        tcp_server.plug(False)
        tcp_server.plug(True)
        assert exchange(link, 0, [70.0])[2] == [70.0] and tcp_server.written[POWER] == 700


def test_a_damaged_frame_is_asked_for_again():
    with closing(ModbusServer("rtu")) as server, closing(make_link(settings_of(server.keys | OVEN))) as link:
        link.open(30)

        def spoil_once(data):
            server.modem.to_host = lambda data: data
            return data[:-1] + bytes([data[-1] ^ 1])

        server.inputs[TEMPERATURE], server.modem.to_host = 7500, spoil_once
        assert exchange(link, 0, [1.0])[1] == [25.0]


def test_the_echo_of_an_earlier_write_does_not_confirm_the_safe_one():
    with closing(ModbusServer("rtu")) as server, closing(make_link(settings_of(server.keys | OVEN))) as link:
        link.open(30)
        replies = []
        server.modem.to_host = lambda data: replies.append(data) or data
        exchange(link, 0, [70.0])
        server.modem.to_host = lambda _: replies[-1]
        assert link.confirm_stop() is SafeInput.UNCONFIRMED


def test_registers_that_are_silent_leave_the_last_its_time():
    keys = {"write": [{"address": address} for address in range(3)], "timeout": 2.0}
    with closing(ModbusServer("rtu")) as server:
        server.modem.to_host = lambda data: data if data[3] == 2 else b""
        link = make_link(settings_of(server.keys | OVEN | keys, {"u_min": [0] * 3, "u_max": [9] * 3}))
        with pytest.raises(LinkError, match="does not answer"):
            link.make_safe()
    assert server.written[2] == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"read": [{"address": 4000}]}, "refuses the read of holding address 4000: it has no such address"),
        ({"endpoint": None, "port": "nowhere"}, "does not exist"),
    ],
)
def test_a_device_that_cannot_be_had_says_why(tcp_server, change, words):
    link = make_link(settings_of(tcp_server.keys | OVEN | change))
    with closing(link), pytest.raises(LinkError, match=words):
        link.open(30)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"endpoint": None}, "for Modbus TCP, or plant.port for RTU"),
        ({"port": "tty"}, "for Modbus TCP, or plant.port for RTU"),
        ({"endpoint": "tcp://plc.invalid:502"}, "trusted_network"),
        ({"baud": 9600}, "plant.baud is for a serial"),
        ({"endpoint": None, "port": "tty", "device_id": 0}, "broadcast"),
        ({"write": [{"address": 0, "table": "input"}]}, "cannot be written"),
        ({"write": [{"address": 0, "scale": 0.001}]}, "does not suit inputs from 0 to 100"),
        ({"write": [{"address": 0, "scale": 1000}]}, "does not suit inputs from 0 to 100"),
        ({"write": [{"address": 0, "table": "coil"}]}, "a coil, 0 or 1,"),
        ({"write": [{"address": 0}] * 2}, "2 register"),
        ({"read": [{"address": 0, "scale": 0}]}, "scale must not be 0"),
        ({"read": [{"adress": 0}]}, "Did you mean plant.read.address"),
        ({"read": None}, "plant.read is missing"),
        ({"file": "board.py"}, "does not go with"),
    ],
)
def test_a_mistake_names_its_key(change, words):
    with pytest.raises(BadInput, match=words):
        settings_of({"driver": "modbus", "endpoint": "tcp://127.0.0.1:502"} | OVEN | change)


def test_without_pymodbus_the_extra_is_named(bench):
    rig = bench.write_rig(plant={"driver": "modbus", "port": "tty"} | OVEN, limits=PERCENT)
    bench.env = without(bench.folder, "pymodbus", env=bench.env)
    result = bench.run("run", rig)
    assert result.returncode == 1 and 'pip install ".[modbus]"' in result.stderr


@given(
    st.sampled_from(["int16", "int32"]),
    st.floats(0.01, 1) | st.floats(-1, -0.01),
    st.floats(-50, 50),
    st.lists(st.floats(-100, 100), min_size=3, max_size=3).map(sorted).filter(lambda v: v[2] - v[0] > 3),
)
def test_a_written_value_is_within_a_count_and_never_past_a_limit(kind, scale, offset, values):
    register, (low, value, high) = Register(address=0, type=kind, scale=scale, offset=offset), values
    applied = register.decode(register.encode(value, low, high))
    assert abs(applied - value) <= abs(scale) * 1.001
    assert low - 1e-5 <= applied <= high + 1e-5
