"""Writing C: templates with optional parts, and arrays as tables."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from string import Template
from typing import NamedTuple

import numpy as np

from protocol.arrays import Array


class Part(NamedTuple):
    """What one feature adds to the source file."""

    code: str  # a template
    tables: dict[str, Array]
    constants: dict[str, float]  # each becomes a macro; an int stays one


def rendered(template: str, features: object, names: Mapping[str, object]) -> str:
    """Fill in each $name, and keep the lines from `@if x` to `@else` or `@end` only if `features.x`."""
    lines: list[str] = []
    kept: list[bool] = []
    for line in template.splitlines(keepends=True):
        match line.split():
            case ["@if", feature]:
                kept.append(bool(getattr(features, feature)))
            case ["@else"]:
                kept[-1] = not kept[-1]
            case ["@end"]:
                kept.pop()
            case _ if all(kept):
                lines.append(line)
    return Template("".join(lines)).substitute(names)


def without_leaking_macros(source: str) -> str:
    """So that a program may include it, and another controller after it."""
    macros = dict.fromkeys(re.findall(r"^#define (\w+)", source, re.MULTILINE))
    return source + "\n" + "".join(f"#undef {macro}\n" for macro in macros)


def harmless(text: str) -> str:
    """Text that cannot end a comment, or continue it by a backslash or a trigraph."""
    return re.sub(r"[*\\?]|[^ -~]", "_", text)


def constant(name: str, value: float) -> str:
    return f"#define {name} {value if isinstance(value, int) else f'((REAL){_number(value)})'}"


def table(name: str, array: Array) -> str:
    shape = "".join(f"[{size}]" for size in array.shape)
    if array.ndim == 1:
        return f"TABLE {name}{shape} = {{{_row(array)}}};"
    return "\n".join([f"TABLE {name}{shape} = {{", *_lines(array, " " * 4), "};"])


def _lines(array: Array, indent: str) -> Iterator[str]:
    for part in array:
        if part.ndim == 1:
            yield textwrap.fill(
                f"{{{_row(part)}}},", 110, initial_indent=indent, subsequent_indent=indent + " "
            )
        else:
            yield from (indent + "{", *_lines(part, indent + " " * 4), indent + "},")


def _row(values: Array) -> str:
    return ", ".join(map(_number, values.tolist()))


def _number(value: float) -> str:
    if np.isinf(value):
        return "LARGEST" if value > 0 else "-LARGEST"
    return repr(float(value)) if abs(value) > 1e-45 else "0.0"  # a float has nothing smaller
