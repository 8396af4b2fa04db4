"""The plant link to a Modbus device, over TCP or RTU, through scaled registers."""

import logging
import time
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import Field

from drivers.hosted.device import Device, Interrupted
from drivers.hosted.link import HostedLink
from drivers.link import DriverKeys, LinkError
from drivers.modbus_register import Register
from drivers.serial_port import Baud, SerialPort
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.extras import import_extra
from protocol.plant_messages import MAX_CHANNELS
from protocol.rig import Rig
from protocol.rig_file import PathText

_FUNCTIONS = {
    "read_coils": 1, "read_holding_registers": 3, "read_input_registers": 4,
    "write_coil": 5, "write_register": 6, "write_coils": 15, "write_registers": 16,
}  # fmt: skip
_ERROR_BIT = 0x80
_TRIES = 2
_REPLY_SHARE = 0.25  # of plant.timeout for one reply, so that all tries fit an exchange
_REFUSALS = {
    1: "it lacks that function. Check the table, or for a write try write_multiple = true",
    2: "it has no such address. Addresses count from 0, so a manual's 40001 is 0; check the table too",
    3: "it does not take that value. Check the scale, the type and the limits",
    4: "it reports a failure of its own. See its manual",
    6: "it is busy. Use a longer period",
    10: "the gateway has no path to it. Check device_id",
    11: "the gateway got no answer from it. Check device_id and its cable",
}


class ModbusKeys(DriverKeys):
    endpoint: str | None = None
    port: PathText | None = None
    baud: Baud = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    device_id: int = Field(default=1, ge=0, le=255)
    word_order: Literal["big", "little"] = "big"
    write_multiple: bool = False
    read: list[Register] = Field(min_length=1, max_length=MAX_CHANNELS)
    write: list[Register] = Field(min_length=1, max_length=MAX_CHANNELS)

    def resolve(self, rig: Rig) -> tuple[str, "Options"]:
        self._check_written(rig)
        line = self._line(rig)
        import_extra("pymodbus.client", "modbus", 'driver = "modbus"')
        # Devices behind one gateway are plants of their own, but a serial port has one master.
        address = line if self.port else f"{line}/{self.device_id}"
        return address, (self, line, list(zip(rig.u_min.tolist(), rig.u_max.tolist(), strict=True)))

    def _line(self, rig: Rig) -> str:
        if self.port is not None and self.endpoint is None:
            if not self.device_id:
                raise BadInput("plant.device_id 0 is a broadcast, which no device answers. Give its own.")
            return str(rig.locate(self.port))
        if self.port is not None or not (self.endpoint or "").startswith("tcp://"):
            raise BadInput('give plant.endpoint = "tcp://HOST:502" for Modbus TCP, or plant.port for RTU')
        for key in sorted({"baud", "parity", "stop_bits"} & self.model_fields_set):
            raise BadInput(f"plant.{key} is for a serial plant.port, and does not go with plant.endpoint")
        endpoint = resolve_endpoint("plant.endpoint", str(self.endpoint), rig.folder)
        if not (is_local(endpoint) or self.trusted_network):
            raise BadInput(
                f"plant.endpoint {endpoint} is beyond loopback, and Modbus has no passwords or encryption. "
                "If that network is yours alone, set plant.trusted_network = true."
            )
        return endpoint

    def _check_written(self, rig: Rig) -> None:
        if len(self.write) != rig.inputs:
            raise BadInput(f"plant.write has {len(self.write)} register(s), for {rig.inputs} input(s)")
        taken: set[tuple[str, int]] = set()
        for i, register in enumerate(self.write):
            name, low, high = f"plant.write.{i}", float(rig.u_min[i]), float(rig.u_max[i])
            if register.table == "input":
                raise BadInput(f'{name}: an input register cannot be written. Use "holding" or "coil".')
            own = {(register.table, register.address + word) for word in range(register.words)}
            if own & taken:
                raise BadInput(f"{name} overlaps another input's register. A 32-bit type takes two.")
            taken |= own
            try:
                for limit in (low, high):
                    register.encode(limit, low, high)
            except ValueError:
                kind = "a coil, 0 or 1," if register.table == "coil" else register.type
                raise BadInput(
                    f"{name}: {kind} with scale {register.scale:g} and offset {register.offset:g} does not "
                    f"suit inputs from {low:g} to {high:g}. The input is the number × scale + offset."
                ) from None


Options = tuple[ModbusKeys, str, list[tuple[float, float]]]  # the port or endpoint, and each input's limits


class ModbusDevice(Device):
    def open(self) -> None:
        from pymodbus.client import ModbusSerialClient, ModbusTcpClient

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each failure is told as a fault
        options: Options = self.settings.options
        keys, self._line, self._limits = options
        self._keys, self._name = keys, f"Modbus device {keys.device_id} at {self._line}"
        self._reply_time = _REPLY_SHARE * self.settings.timeout
        timing: dict[str, Any] = {"timeout": self._reply_time, "retries": 0}
        self._client: Any
        if keys.port:
            parity = keys.parity[0].upper()
            self._client = ModbusSerialClient(
                self._line, baudrate=keys.baud, parity=parity, stopbits=keys.stop_bits, **timing
            )
        else:
            parts = urlsplit(self._line)
            self._client = ModbusTcpClient(str(parts.hostname), port=int(parts.port or 0), **timing)
        if self._client.connect():
            return
        if keys.port:  # pymodbus keeps the cause to itself
            port = SerialPort(self._line)
            port.open(keys.baud, patience=0)
            port.close()
        raise LinkError(f"cannot connect to {self._line}. {self._remedy()}")

    def read(self) -> list[float]:
        return [register.decode(self._words_of(register)) for register in self._keys.read]

    def _words_of(self, register: Register) -> list[int]:
        function = "read_coils" if register.table == "coil" else f"read_{register.table}_registers"
        reply = self._request(function, register, count=register.words)
        words = list(map(int, reply.bits[:1])) if register.table == "coil" else reply.registers
        if len(words) != register.words:
            raise LinkError(f"{self._name} sent {len(words)} word(s) for a {register.type}. Check its type.")
        return self._in_order(words)

    def write(self, u: list[float]) -> list[float]:
        """Each input is tried, so that one which fails does not keep the others from their safe values."""
        applied, failures = [], []
        for register, value, limits in zip(self._keys.write, u, self._limits, strict=True):
            words = register.encode(value, *limits)
            applied.append(register.decode(words))
            function = "write_coil" if register.table == "coil" else "write_register"
            try:
                if self._keys.write_multiple or len(words) > 1:
                    self._request(f"{function}s", register, values=self._in_order(words))
                else:
                    self._request(function, register, value=words[0])
            except LinkError as failure:
                failures.append(failure)
        if failures:
            raise failures[0]
        return applied

    def _in_order(self, words: list[int]) -> list[int]:
        return words if self._keys.word_order == "big" else words[::-1]

    def _request(self, function: str, register: Register, **arguments: Any) -> Any:
        from pymodbus.exceptions import ModbusException

        request = getattr(self._client, function)
        for tries in range(_TRIES):
            try:
                reply = request(register.address, device_id=self._keys.device_id, **arguments)
            except (ModbusException, OSError):
                continue
            if not _answers(reply, function, register.address, arguments.get("value")):
                continue
            if reply.isError():
                why = _REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}. See its manual")
                what = f"{function.partition('_')[0]} of {register.table} address {register.address}"
                raise LinkError(f"{self._name} refuses the {what}: {why}.")
            if tries and self._keys.port:
                time.sleep(self._reply_time)  # a second reply would pass for that of the next request
            return reply
        raise LinkError(f"{self._name} does not answer. {self._remedy()}")

    def _remedy(self) -> str:
        keys = "port, baud, parity, stop_bits" if self._keys.port else "endpoint"
        return (
            f"Check its power and cable, and plant.{keys} and device_id. A slow one needs a longer timeout."
        )

    def explain(self, error: BaseException) -> str:
        if isinstance(error, Interrupted):
            return f"{self._name} took over {error} for one exchange. {self._remedy()}"
        return (
            f"the Modbus link to {self.settings.address} failed: {error!r}. Check the device and its cable."
        )


def _answers(reply: Any, function: str, address: int, value: int | None) -> bool:
    """RTU has no request numbers, so only what a reply echoes tells it from a late one."""
    if reply.function_code & ~_ERROR_BIT != _FUNCTIONS[function]:
        return False
    if reply.isError() or function.startswith("read"):
        return True
    echoed = reply.bits if function == "write_coil" else reply.registers
    return reply.address == address and (value is None or echoed[:1] == [value])


class ModbusLink(HostedLink):
    keys, device = ModbusKeys, ModbusDevice
