"""What a message calls a channel: its name, or else its number."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NUMBERED = r"\b([Ii]nput|[Oo]utput) ([1-9]\d{0,2})\b"


class Names(NamedTuple):
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()

    def input(self, i: int | np.integer) -> str:
        return self.inputs[int(i)] if i < len(self.inputs) else f"input {i + 1}"

    def output(self, j: int | np.integer) -> str:
        return self.outputs[int(j)] if j < len(self.outputs) else f"output {j + 1}"

    def put_into(self, text: str) -> str:
        """For the words of code that sees only u and y, and so says "output 2"."""

        def name(found: re.Match[str]) -> str:
            names = self.inputs if found[1] in ("input", "Input") else self.outputs
            return names[int(found[2]) - 1] if found[1] and int(found[2]) <= len(names) else found[0]

        # A name such as "heater input 2" that is there already stays whole.
        whole = [re.escape(name) for name in (*self.inputs, *self.outputs) if re.search(_NUMBERED, name)]
        return re.sub("|".join([*whole, _NUMBERED]), name, text)
