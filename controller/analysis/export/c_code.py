"""A gain and its limits as C99 with no heap and no library: law.h and law.c, and what they include."""

import re
import textwrap
from collections.abc import Callable
from importlib.resources import files

import numpy as np

from controller.analysis.export.c_tables import Export, export_of
from controller.core import governor, jumps, stepped
from controller.core.guard import contradicted, drive, frozen, guard, reading, stalled, unconfirmed
from controller.design import ramps
from controller.model import tables
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from protocol.arrays import Array
from protocol.rig import Rig

_OF_THE_GUARD = (drive, reading, frozen, stalled, unconfirmed, contradicted, guard)
_WITH_THRESHOLDS = (jumps, stepped, ramps, tables, governor, *_OF_THE_GUARD)
_HEADER, _CODE = files(__package__) / "law.h", files(__package__) / "law.c"


def c_identifier(stem: str) -> str:
    """The prefix of every name in the code, from the file's name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "controller"
    return name if name[0].isalpha() else f"controller_{name}"


@refusing_wild_numbers()
def c_code(gain: Gain, rig: Rig, name: str, warn: Callable[[str], None]) -> tuple[str, str]:
    """The header, and a source file that repeats it so as to compile alone. The gain suits the rig."""

    def renamed(text: str) -> str:
        return re.sub(r"\b(law|LAW)_", lambda old: f"{name if old[1] == 'law' else name.upper()}_", text)

    def including(text: str, stem: str, part: str) -> str:
        return renamed(text).replace(renamed(f'#include "{stem}.h"\n'), part, 1)

    export = export_of(gain, rig, warn)
    header = including(
        _HEADER.read_text("utf-8"), "law_sizes", _legend(export, rig) + renamed(sizes_of(export))
    )
    code = including(_CODE.read_text("utf-8"), "law_tables", renamed(tables_of(export)))
    # So that a program may include it, and another controller after it.
    ends = "".join(f"#undef {macro}\n" for macro in dict.fromkeys(re.findall(r"(?m)^#define (\w+)", code)))
    return header, code.replace('#include "law.h"\n', header, 1) + "\n" + ends


def sizes_of(export: Export) -> str:
    """law_sizes.h"""
    return "".join(f"#define LAW_{name} {+value}\n" for name, value in export.sizes.items())  # +True is 1


def tables_of(export: Export) -> str:
    """law_tables.h. A threshold is whatever the code names of the daemon's own constants."""
    named = set(re.findall(r"\b[A-Z][A-Z_]+\b", _CODE.read_text("utf-8")))
    constants = [item for module in _WITH_THRESHOLDS for item in vars(module).items() if item[0] in named]
    macros = dict.fromkeys([*constants, *export.constants.items()])
    lines = [f"#define {name} ((REAL){_number(value)})" for name, value in macros]
    for name, array in export.tables.items():
        shape = "".join(f"[{size}]" for size in np.shape(array))
        table = f"TABLE law_{name}{shape} = {_braced(np.array(array, float))};"
        lines.append(f"#if LAW_GOVERNED\n{table}\n#endif" if name in export.governing else table)
    return "\n".join(lines) + "\n"


def _legend(export: Export, rig: Rig) -> str:
    gain, sizes = export.gain, export.sizes
    channels = rig.channels(gain.outputs)
    lines = [
        f"{letter}[{i}]: {channel['name']} {channel['unit']}"
        for letter, group in (("u", channels.inputs), ("y", channels.outputs))
        for i, channel in enumerate(group)
    ]
    for i in range(int(sizes["SETPOINTS"])):
        lines.append(f"Setpoint {i} is for y[{gain.roles.held[i]}], and is {gain.setpoint[i]:g} at first.")
        if gain.learned_range is not None:
            lines[-1] += " The plant was learned from {:.4g} to {:.4g}.".format(*gain.learned_range[:, i])
    if not sizes["SETPOINTS"]:
        lines.append("This gain cannot hold a setpoint, so there is no function to set one.")
    if not sizes["WATCHED"]:
        lines.append("It is unguarded: a dead sensor or actuator goes unnoticed.")
    # A user's text must not end the comment, or continue a line by a backslash or a trigraph.
    harmless = (re.sub(r"[*\\?]|[^ -~]", "_", line).rstrip() for line in lines)
    return "/* " + "\n * ".join(harmless) + "\n */\n"


def _braced(array: Array) -> str:
    if array.ndim == 1:
        return textwrap.fill("{" + ", ".join(map(_number, array.tolist())) + "}", 100, subsequent_indent=" ")
    return "{\n" + textwrap.indent(",\n".join(map(_braced, array)), "    ") + "\n}"


def _number(value: float) -> str:
    if np.isinf(value):
        return "LARGEST" if value > 0 else "-LARGEST"
    return repr(float(value)) if abs(value) > 1e-45 else "0.0"  # a float has nothing smaller
