"""The rig file's keys, and the range of each. See docs/rig-file.md."""

import math
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, PlainValidator, model_validator

from protocol.arrays import brief, finite_array
from protocol.errors import BadInput
from protocol.schema import Table

SPEEDS = (0.05, 20.0)  # the least and the greatest
_LAST_PROCESSOR = 4095


def _bounds(value: Any) -> list[float]:
    values = value if isinstance(value, list) else [value]
    if not values or not all(type(item) in (int, float) and item == item for item in values):
        raise ValueError(f"wanted a number or a list of numbers; found {brief(value)}")
    return [float(item) if abs(item) < 1e300 else math.inf if item > 0 else -math.inf for item in values]


def _numbers(value: Any) -> list[float]:
    values = _bounds(value)
    if not all(map(math.isfinite, values)):
        raise ValueError(f"wanted finite numbers; found {brief(value)}")
    return values


def _numbers_or_rows(value: Any) -> Any:
    if not (isinstance(value, list) and any(isinstance(item, list) for item in value)):
        return _numbers(value)
    try:
        return finite_array("each row", value).tolist()
    except BadInput as error:
        raise ValueError(str(error)) from None


def _time_or_inf(value: Any) -> float:
    if type(value) not in (int, float) or not value > 0:
        raise ValueError(f"wanted seconds above 0, or inf with no quotes; found {brief(value)}")
    return _bounds(value)[0]


def _texts(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) and item.isprintable() and len(item) <= 200 for item in values):
        raise ValueError(f"wanted a list of short texts in quotes; found {brief(value)}")
    return values


def _path(value: Any) -> str:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError(f"wanted a path in quotes, written with /; found {brief(value)}")
    return value


Numbers = Annotated[list[float], PlainValidator(_numbers)]
NumbersOrRows = Annotated[Any, PlainValidator(_numbers_or_rows)]
Bounds = Annotated[list[float], PlainValidator(_bounds)]  # inf leaves a channel unlimited
Texts = Annotated[list[str], PlainValidator(_texts)]
PathText = Annotated[str, PlainValidator(_path)]


class PlantTable(Table):
    """The keys that every driver has. The rest are the driver's own, and it checks them."""

    model_config = ConfigDict(extra="allow")

    driver: str
    timeout: float | None = Field(default=None, gt=0, le=86_400)
    trusted_network: bool = False


class LimitsTable(Table):
    u_min: Numbers
    u_max: Numbers
    u_safe: Numbers | None = None
    u_rate: Bounds | None = None
    u_resolution: Numbers | None = None
    u_hold: Numbers | None = None
    y_min: Bounds | None = None
    y_max: Bounds | None = None
    bad_samples: int = Field(default=0, ge=0, le=1000)
    response_time: Annotated[float, PlainValidator(_time_or_inf)] | None = None


class CostTable(Table):
    Qy: Any = None
    R: Any = None


class ExcitationTable(Table):
    amplitude: Numbers | None = None
    seed: int | None = Field(default=None, ge=0)
    signal: Literal["binary", "sinusoids"] | None = None
    hold: int = Field(default=1, ge=1, le=10_000)
    sinusoids: int = Field(default=100, ge=1, le=1000)


class PidTable(Table):
    kp: NumbersOrRows
    ki: NumbersOrRows = Field(default_factory=lambda: [0.0])
    kd: NumbersOrRows = Field(default_factory=lambda: [0.0])
    setpoint: Numbers = Field(default_factory=lambda: [0.0])
    derivative_filter: float | None = Field(default=None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _parallel_form(cls, table: Any) -> Any:
        if isinstance(table, dict) and {"ti", "td"} & {key.lower() for key in table}:
            raise ValueError("give kp, ki and kd, where ki = kp/Ti and kd = kp·Td")
        return table


class LearningTable(Table):
    method: Literal["auto", "vi", "pi", "si", "none"] = "auto"
    start_gain: PathText | None = None
    pid: PidTable | None = None
    u0: Numbers | None = None
    budget: float | None = Field(default=None, gt=0, le=1e9)
    stable: bool = False
    adapt: bool = True


class InternalModelTable(Table):
    order: int | None = Field(default=None, ge=1, le=40)
    poles: Numbers | None = None
    A_eps: Any = None
    eta_eps0: Numbers | None = None


class RegulationTable(Table):
    integral: bool = False
    setpoint: Numbers | None = None
    setpoint_min: Numbers | None = None
    setpoint_max: Numbers | None = None
    setpoint_rate: Bounds | None = None
    keep_min: Bounds | None = None
    keep_max: Bounds | None = None
    speed: float = Field(default=1.0, ge=SPEEDS[0], le=SPEEDS[1])
    blend: int = Field(default=0, ge=0, le=1_000_000)


class ChannelsTable(Table):
    inputs: Texts | None = None
    input_units: Texts | None = None
    outputs: Texts | None = None
    output_units: Texts | None = None
    roles: Texts | None = None
    wrap: Numbers | None = None


class ControlTable(Table):
    endpoint: str | None = None
    secret_key: PathText | None = None
    allowed_clients: Texts = Field(default_factory=list)


class TelemetryTable(Table):
    endpoint: str | None = None


class LogTable(Table):
    directory: PathText | None = None
    max_megabytes: float | None = Field(default=None, gt=0, le=1e9)
    min_free_megabytes: float = Field(default=100.0, ge=0, le=1e9)


def _processor(value: Any) -> Any:
    if value != "any" and not (type(value) is int and 0 <= value <= _LAST_PROCESSOR):
        raise ValueError(f'wanted a number from 0 to {_LAST_PROCESSOR}, or "any"; found {brief(value)}')
    return value


class RealtimeTable(Table):
    priority: int = Field(default=40, ge=0, le=98)
    lock_memory: bool = True
    stay_awake: bool | None = None
    cpu: Annotated[int | Literal["any"], PlainValidator(_processor)] | None = None
    spin: float = Field(default=200e-6, ge=0, le=0.01)
    max_overruns: int = Field(default=50, ge=0, le=100)


class RigFile(Table):
    period: float = Field(ge=1e-5, le=3600)
    plant: PlantTable
    limits: LimitsTable
    cost: CostTable = CostTable()
    excitation: ExcitationTable | None = None
    learning: LearningTable = LearningTable()
    internal_model: InternalModelTable = InternalModelTable()
    regulation: RegulationTable = RegulationTable()
    channels: ChannelsTable = ChannelsTable()
    control: ControlTable = ControlTable()
    telemetry: TelemetryTable = TelemetryTable()
    log: LogTable = LogTable()
    realtime: RealtimeTable = RealtimeTable()
