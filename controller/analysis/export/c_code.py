"""A gain and its limits as C99 with no heap and no library."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from string import Template
from typing import Any, TypeVar

import numpy as np

from controller.analysis.export.c_laws import law_of
from controller.core.limits import Limits
from controller.design.closed_loop import loop_matrix, plant_model
from controller.linalg import spectral_radius
from protocol.arrays import Array
from protocol.channels import Channels
from protocol.gain import Gain, at_level
from protocol.schedule import Schedule

SIGNATURE = "/* A controller exported by etaloop."

_INTERFACE = Template("""\
$signature
 *
 * Call ${name}_init once. Then, $every:
 *   1. apply state.u to the plant, and sample y;
 *   2. if the actuator applied something else, write that into state.u;
 *   3. call ${name}_step, which leaves the next period's input in state.u.
 *
$channels
 */
#ifndef ${NAME}_EXPORTED_H
#define ${NAME}_EXPORTED_H

#define ${NAME}_STATES $n
#define ${NAME}_INPUTS $m
#define ${NAME}_OUTPUTS $p
$period
/* Define it as float, for every file, on a processor without double precision. */
#ifndef ETALOOP_REAL
#define ETALOOP_REAL double
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    ETALOOP_REAL u[${NAME}_INPUTS];
    ETALOOP_REAL eta[${NAME}_STATES];
    int fault;$fields
} ${name}_state;

/* $start Also clears a fault. */
void ${name}_init(${name}_state *state);

/* Returns 0, or 1 on a fault: an output past its limits, or a number that is not finite.
 * From a fault until the next ${name}_init, state->u is the safe input. */
int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS]);

#ifdef __cplusplus
}
#endif

#endif
""")

_SOURCE = Template("""
#include <float.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile without -ffast-math, which removes the checks for NaN."
#endif

#define REAL ETALOOP_REAL
#define LARGEST ((REAL)(sizeof(REAL) < sizeof(double) ? (double)FLT_MAX : DBL_MAX))
#define STATES ${NAME}_STATES
#define INPUTS ${NAME}_INPUTS
#define OUTPUTS ${NAME}_OUTPUTS

/* An AVR would copy constants into its small RAM, so there they stay in flash. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define TABLE static const REAL PROGMEM
#else
#define TABLE static const REAL
#endif

static REAL ${name}_read(const REAL *entry)
{
#ifdef __AVR__
    REAL value;
    memcpy_P(&value, entry, sizeof value);
    return value;
#else
    return *entry;
#endif
}
#define AT(table, index) ${name}_read(&${name}_##table index)

$tables

static int ${name}_fail(${name}_state *state)
{
    for (int i = 0; i < INPUTS; i++) state->u[i] = AT(u_safe, [i]);
    return state->fault = 1;
}

static REAL ${name}_clamp(REAL value, REAL low, REAL high)
{
    return value < low ? low : value > high ? high : value;
}

/* Sets input i to u, within the rate limit and then the limits. */
static int ${name}_apply(${name}_state *state, int i, REAL u)
{
    if (!(u >= -LARGEST && u <= LARGEST)) return ${name}_fail(state);
    u = ${name}_clamp(u, state->u[i] - AT(u_step, [i]), state->u[i] + AT(u_step, [i]));
    state->u[i] = ${name}_clamp(u, AT(u_min, [i]), AT(u_max, [i]));
    return 0;
}

/* eta = G1 eta + G2 sample */
static void ${name}_advance(${name}_state *state, const REAL *sample)
{
    REAL next[STATES];

    for (int i = 0; i < STATES; i++) {
        next[i] = 0;
        for (int j = 0; j < STATES; j++) next[i] += AT(G1, [i][j]) * state->eta[j];
        for (int j = 0; j < $width; j++) next[i] += AT(G2, [i][j]) * sample[j];
    }
    for (int i = 0; i < STATES; i++) state->eta[i] = next[i];
}
$law
void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < STATES; i++) state->eta[i] = 0;
    for (int i = 0; i < INPUTS; i++) state->u[i] = AT(u_safe, [i]);
    state->fault = 0;
    $at_init
}

int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS])
{
    if (state->fault) return ${name}_fail(state);
    for (int i = 0; i < OUTPUTS; i++) {
        if (!(y[i] >= AT(y_min, [i]) && y[i] <= AT(y_max, [i]))) return ${name}_fail(state);
    }$at_step
    ${name}_observe(state, y);
    return ${name}_command(state, y);
}

#undef REAL
#undef LARGEST
#undef STATES
#undef INPUTS
#undef OUTPUTS
#undef TABLE
#undef AT
""")

_FROM_ZERO = {
    "start": "Starts from eta = 0, with the plant at its safe input.",
    "fields": "",
    "at_init": "${name}_command(state, 0);",
    "at_step": "",
}
_FROM_THE_FIRST_READING = {
    "start": "Leaves the safe input. The first step takes the plant to be at rest where it is.",
    "fields": "\n    int started;",
    "at_init": "state->started = 0;",
    "at_step": "\n    if (!state->started) ${name}_settle(state, y);\n    state->started = 1;",
}

_SINGLE = np.finfo(np.float32)
_Parts = TypeVar("_Parts", Gain, Schedule)


def c_identifier(stem: str) -> str:
    """The prefix of every name in the code, from the file's name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "controller"
    return name if name[0].isalpha() else f"controller_{name}"


def c_code(gain: Gain, limits: Limits, channels: Channels, name: str) -> tuple[str, str]:
    """The header, and a source file that repeats it so as to compile alone."""
    law = law_of(gain)
    parts = {"law": law.code, **(_FROM_THE_FIRST_READING if law.settles else _FROM_ZERO)}
    names = {key: Template(part).substitute(name=name) for key, part in parts.items()}
    names |= {"name": name, "NAME": name.upper()}
    legend = [
        f" * {letter}[{i}]: {_harmless(channel['name'])} {_harmless(channel['unit'])}".rstrip()
        for letter, group in (("u", channels.inputs), ("y", channels.outputs))
        for i, channel in enumerate(group)
    ]
    header = _INTERFACE.substitute(
        names,
        signature=SIGNATURE,
        every=f"every {gain.period:g} s" if gain.period else "once a period",
        period=f"#define {name.upper()}_PERIOD {float(gain.period)!r} /* seconds */\n" if gain.period else "",
        channels="\n".join(legend),
        n=gain.states,
        m=gain.inputs,
        p=gain.outputs,
    )
    arrays = law.tables | vars(limits)
    tables = "\n".join(_table(f"{name}_{key}", array) for key, array in arrays.items())
    return header, header + _SOURCE.substitute(names, tables=tables, width=arrays["G2"].shape[1])


def survives_single_precision(gain: Gain) -> bool:
    """Whether the numbers fit in a float, and a loop that was stable on the model still is once rounded."""
    if max(np.abs(table).max() for table in law_of(gain).tables.values()) > float(_SINGLE.max):
        return False
    if gain.schedule is None:
        return _stays_stable(gain, _rounded(gain))
    schedule = _rounded(gain.schedule)
    axes = (schedule.inputs, schedule.efforts, schedule.levels)
    if not all((np.diff(axis, axis=0) > 0).all() for axis in axes) or not schedule.strength.all():
        return False
    rounded = replace(gain, schedule=schedule)
    return all(_stays_stable(at_level(gain, y), at_level(rounded, y)) for y in schedule.levels)


def _rounded(parts: _Parts) -> _Parts:
    arrays = {key: part for key, part in vars(parts).items() if isinstance(part, np.ndarray)}
    singles: dict[str, Any] = {key: part.astype(np.float32).astype(float) for key, part in arrays.items()}
    return replace(parts, **singles)


def _stays_stable(gain: Gain, rounded: Gain) -> bool:
    if gain.predictor is None:
        return True
    A, B, C, _ = plant_model(gain, gain.predictor)
    exact, single = (spectral_radius(loop_matrix(A, B, C, law)) for law in (gain, rounded))
    return single < 1 or exact >= 1


def _harmless(text: str) -> str:
    """Text that cannot end a comment, or continue it by a backslash or a trigraph."""
    return re.sub(r"[*\\?]|[^ -~]", "_", text)


def _table(name: str, array: Array) -> str:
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
