"""Which gain is current, which came before it, and how each is aimed at the setpoint. No I/O."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from controller.core.tick import Limits
from controller.design.conditioning import conditioned
from controller.design.integral import has_integral_action
from controller.design.setpoint import with_setpoint
from protocol.arrays import Array
from protocol.errors import Refusal
from protocol.gain import Gain, constant_gain

DEPTH = 16  # gains that can be rolled back


@contextmanager
def refusing_wild_numbers() -> Iterator[None]:
    """A gain may be finite and well formed, and still overflow or make a matrix singular."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        raise Refusal(f"the gain's numbers defeat the arithmetic ({error}). Check their scale.") from None


@dataclass(frozen=True, eq=False)
class Entry:
    base: Gain  # as it was given or learned
    gain: Gain  # as it runs: with integral action, at the setpoint, if there is one
    source: str  # start | learned | operator | none
    setpoint: Array | None = None

    @cached_property
    def held(self) -> Array | None:
        """The setpoint, or the y0 at which a gain's own integral action holds the outputs."""
        if self.setpoint is None:
            with suppress(Refusal), refusing_wild_numbers():
                return self.gain.y0 if has_integral_action(self.gain) else None
        return self.setpoint

    @classmethod
    def of(cls, gain: Gain, source: str) -> "Entry":
        return cls(gain, gain, source)


class GainHistory:
    def __init__(self, start: Entry, limits: Limits, period: float) -> None:
        self._limits = limits
        self.safe = Entry.of(constant_gain(limits.u_safe, len(limits.y_min), period), "none")
        self.current = start
        self.earlier: deque[Entry] = deque(maxlen=DEPTH)
        self.model_source: Gain | None = None  # the last learned gain, whose model other gains may borrow

    @refusing_wild_numbers()
    def aimed(self, entry: Entry, setpoint: Array | None, *, borrow: bool = True) -> Entry:
        """The entry with integral action; None keeps its own y0. Raises Refusal if that cannot be held."""
        limits, model_source = self._limits, self.model_source if borrow else None
        gain = with_setpoint(
            entry.base,
            setpoint,
            limits.u_min,
            limits.u_max,
            limits.y_min,
            limits.y_max,
            model_source=model_source,
        )
        return replace(entry, gain=gain, setpoint=gain.y0)

    def returning(self, entry: Entry, setpoint: Array | None) -> Entry:
        """An earlier entry as it should come back: at `setpoint` if it can hold that, else as it was."""
        if setpoint is not None:
            with suppress(Refusal):
                return self.aimed(entry, setpoint, borrow=False)  # the model may be what went wrong
        return entry

    @property
    def superseded(self) -> Entry:
        """What the current entry leaves behind. An input that was only explored around is not kept."""
        return self.safe if self.current.source == "none" else self.current

    def before(self, steps: int) -> Entry:
        return self.earlier[-steps] if len(self.earlier) >= steps else self.safe

    @refusing_wild_numbers()
    def standby(self, entry: Entry, setpoint: Array | None) -> Entry:
        """An earlier entry in a form that can run beside another for days, and take over at any tick."""
        entry = self.returning(entry, setpoint)
        gain = conditioned(entry.gain)
        return self.safe if gain is None else replace(entry, gain=gain)

    def push(self, entry: Entry) -> None:
        self.earlier.append(self.superseded)
        self.current = entry

    def pop(self, entry: Entry) -> None:
        """`entry`, the one before in some form, is current again."""
        if self.earlier:
            self.earlier.pop()
        self.current = entry
