"""What each output is for, and which of them are angles. See docs/rig-file.md."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from protocol.arrays import Array, brief, finite_array, vector, weight
from protocol.errors import BadInput

ROLES = ("held", "free", "disturbance", "monitor")


@dataclass(frozen=True)
class Roles:
    """The lists of outputs are indices into y."""

    names: tuple[str, ...] = ()
    wrap: tuple[float, ...] = ()  # after how much each output repeats; 0 for never

    @classmethod
    def plain(cls, outputs: int) -> "Roles":
        return cls(("held",) * outputs, (0.0,) * outputs)

    def _having(self, *names: str) -> list[int]:
        return [j for j, name in enumerate(self.names) if name in names]

    @cached_property
    def held(self) -> list[int]:
        return self._having("held")

    @cached_property
    def fed_back(self) -> list[int]:
        """Those that the inputs move, and that the cost weighs."""
        return self._having("held", "free")

    @cached_property
    def free(self) -> list[int]:
        return self._having("free")

    @cached_property
    def monitors(self) -> list[int]:
        return self._having("monitor")

    @cached_property
    def loads(self) -> list[int]:
        return self._having("disturbance")

    @property
    def all_held(self) -> bool:
        return len(self.held) == len(self.names)

    @property
    def has_free(self) -> bool:
        return "free" in self.names

    def sized(self, outputs: int) -> "Roles":
        """Roles that say nothing suit any number of outputs."""
        says_nothing = self.all_held and not any(self.wrap)
        return Roles.plain(outputs) if says_nothing and len(self.names) != outputs else self

    def of(self, outputs: list[int]) -> "Roles":
        return Roles(tuple(self.names[j] for j in outputs), tuple(self.wrap[j] for j in outputs))

    def unwrapped(self, rows: Array) -> Array:
        """Each angle carried on past its wrap, by the shortest step from the row before."""
        columns = zip(rows.T, self.wrap, strict=True)
        return np.column_stack([np.unwrap(y, period=wrap) if wrap else y for y, wrap in columns])

    def output_weight(self, name: str, value: Any) -> Array:
        """p x p, from a weight for all the outputs or for those that are fed back. The others get none."""
        kept, size = np.ix_(self.fed_back, self.fed_back), len(self.names)
        given = np.atleast_1d(finite_array(name, value, "a number, a diagonal or a matrix"))
        if len(given) == size > len(self.fed_back):
            value = weight(name, value, size, definite=False)[kept]
        whole = np.zeros((size, size))
        whole[kept] = weight(name, value, len(self.fed_back), definite=False)
        return whole


def checked_roles(names: Any, wrap: Any, outputs: int, prefix: str = "") -> Roles:
    """Either may be None. `prefix` is what stands before `roles` and `wrap` where the user wrote them."""
    names = ["held"] * outputs if names is None else names
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n in ROLES for n in names):
        raise BadInput(f"{prefix}roles must be a list of {', '.join(ROLES)}; found {brief(names)}")
    if len(names) != outputs:
        raise BadInput(
            f"{prefix}roles must have one role for each of {outputs} output(s); found {list(names)}"
        )
    if "held" not in names:
        raise BadInput(f"{prefix}roles must have at least one held output; found {list(names)}")
    turns = np.zeros(outputs) if wrap is None else vector(f"{prefix}wrap", wrap)
    if len(turns) != outputs or (turns < 0).any():
        raise BadInput(
            f"{prefix}wrap must have a value for each of {outputs} output(s): the size of a turn, such as "
            f"360, or 0 for none; found {brief(wrap)}"
        )
    return Roles(tuple(names), tuple(turns.tolist()))
