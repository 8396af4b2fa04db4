"""The plant link to a Modbus device, over TCP or RTU, through scaled registers."""

import logging
import math
import struct
from typing import Literal

from pydantic import Field, model_validator

from drivers.hosted.device import Device, Interrupted
from drivers.hosted.link import HostedLink
from drivers.link import DriverKeys, LinkError
from drivers.modbus_master import ERROR_BIT, READS, Master, RtuLine, TableName, TcpLine
from drivers.serial_port import Baud
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.plant_messages import MAX_CHANNELS
from protocol.rig import Rig
from protocol.rig_file import PathText
from protocol.schema import Table

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
_ROUNDING = 1e-6  # of a count
_WRITE_COIL, _WRITE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS = 5, 6, 15, 16
_COIL_ON = 0xFF00
_REQUEST_SHARE = 0.5  # of plant.timeout for all tries of one request, so that they fit an exchange
_LEAST_TRIES = 2
_LONGEST_WAIT = 0.8  # seconds for a reply, so that a lost safe input is sent again within one
_REFUSALS = {
    1: "it lacks that function. Check the table, or for a write try write_multiple = true",
    2: "it has no such address. Addresses count from 0, so a manual's 40001 is 0; check the table too",
    3: "it does not take that value. Check the scale, the type and the limits",
    4: "it reports a failure of its own. See its manual",
    6: "it stays busy. Use a longer period",
    10: "the gateway has no path to it. Check device_id",
    11: "the gateway got no answer from it. Check device_id and its cable",
}


class Register(Table):
    """A channel's value is its number in the device, times `scale`, plus `offset`."""

    address: int = Field(ge=0, le=65535)
    table: TableName = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _is_possible(self) -> "Register":
        if not self.scale:
            raise ValueError("scale must not be 0")
        if self.table == "coil" and "type" in self.model_fields_set:
            raise ValueError("a coil is 0 or 1, and has no type")
        if self.address + self.words > 2**16:
            raise ValueError(f"a {self.type} does not fit at address {self.address}")
        return self

    @property
    def words(self) -> int:
        return 1 if self.table == "coil" else struct.calcsize(_FORMATS[self.type]) // 2

    def decode(self, words: list[int]) -> float:
        """From its words, the high one first."""
        (number,) = struct.unpack(_FORMATS[self.type], struct.pack(f">{self.words}H", *words))
        return number * self.scale + self.offset

    def encode(self, value: float, low: float, high: float) -> list[int]:
        """The words of the nearest value from `low` to `high`. Raises ValueError if there are none."""
        try:
            least, number, most = sorted((each - self.offset) / self.scale for each in (low, value, high))
            if self.type != "float32":
                least, most = math.ceil(least - _ROUNDING), math.floor(most + _ROUNDING)
                number = min(max(round(number), least), most)
                if least >= most or (self.table == "coil" and number not in (0, 1)):
                    raise ValueError
            return list(struct.unpack(f">{self.words}H", struct.pack(_FORMATS[self.type], number)))
        except (struct.error, OverflowError):
            raise ValueError from None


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
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each failure is told as a fault
        options: Options = self.settings.options
        keys, place, self._limits = options
        self._keys, self._name = keys, f"Modbus device {keys.device_id} at {place}"
        patience = _REQUEST_SHARE * self.settings.timeout
        tries = max(_LEAST_TRIES, math.ceil(patience / _LONGEST_WAIT))
        wait = patience / tries
        line = RtuLine(place, keys.baud, keys.parity, keys.stop_bits) if keys.port else TcpLine(place, wait)
        # Some devices ignore what they lack, where they should refuse it. So the rig's own come first.
        spare = [Register(address=keys.write[0].address, table=table) for table in READS]
        markers = [_reading(register) for register in (*keys.write, *keys.read, *spare)]
        self._master = Master(line, keys.device_id, wait, tries, markers)
        self._has_written = False  # since the last read

    def read(self) -> list[float]:
        self._has_written = False
        return [register.decode(self._words_of(register)) for register in self._keys.read]

    def _words_of(self, register: Register) -> list[int]:
        data = self._request("read", register, _reading(register))[2:]
        if register.table == "coil" and data:
            return [data[0] & 1]
        if len(data) != 2 * register.words:
            raise LinkError(f"{self._name} sent {len(data)} byte(s) for a {register.type}. Check its type.")
        return self._in_order(list(struct.unpack(f">{register.words}H", data)))

    def write(self, u: list[float]) -> list[float]:
        """A stop follows no read that would have shown an echo. That check must not hold it up."""
        is_stop, self._has_written = self._has_written, True
        applied = self._write_each(u)
        return self._write_each(u) if is_stop and self._master.has_begun_to_echo() else applied

    def _write_each(self, u: list[float]) -> list[float]:
        """Each input is tried, so that one which fails does not keep the others from their safe values."""
        applied, failures = [], []
        for register, value, limits in zip(self._keys.write, u, self._limits, strict=True):
            words = register.encode(value, *limits)
            applied.append(register.decode(words))
            try:
                self._request("write", register, self._writing(register, self._in_order(words)))
            except LinkError as failure:
                failures.append(failure)
        if failures:
            raise failures[0]
        return applied

    def _writing(self, register: Register, words: list[int]) -> bytes:
        address, count = register.address, len(words)
        if self._keys.write_multiple or count > 1:
            if register.table == "coil":
                return struct.pack(">BHHBB", _WRITE_COILS, address, 1, 1, *words)
            return struct.pack(f">BHHB{count}H", _WRITE_REGISTERS, address, count, 2 * count, *words)
        if register.table == "coil":
            return struct.pack(">BHH", _WRITE_COIL, address, _COIL_ON * words[0])
        return struct.pack(">BHH", _WRITE_REGISTER, address, *words)

    def _in_order(self, words: list[int]) -> list[int]:
        return words if self._keys.word_order == "big" else words[::-1]

    def _request(self, verb: str, register: Register, request: bytes) -> bytes:
        reply = self._master.ask(request)
        if not reply:
            echo = ": only the echo of each request comes back" if self._master.echoes else ""
            raise LinkError(f"{self._name} does not answer{echo}. {self._remedy()}")
        if reply[0] & ERROR_BIT:
            why = _REFUSALS.get(reply[1], f"exception {reply[1]}. See its manual")
            what = f"{verb} of {register.table} address {register.address}"
            raise LinkError(f"{self._name} refuses the {what}: {why}.")
        return reply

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


def _reading(register: Register) -> bytes:
    return struct.pack(">BHH", READS[register.table], register.address, register.words)


class ModbusLink(HostedLink):
    keys, device = ModbusKeys, ModbusDevice
