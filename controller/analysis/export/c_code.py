"""A gain and its limits as C99 with no heap and no library."""

import re
import textwrap
from dataclasses import replace
from string import Template

import numpy as np

from controller.core.limits import Limits
from controller.design.closed_loop import loop_matrix, plant_model
from controller.linalg import spectral_radius
from protocol.arrays import Array
from protocol.gain import Gain
from protocol.rig import Channels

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
    int fault;
} ${name}_state;

/* Starts from eta = 0, with the plant at its safe input. Also clears a fault. */
void ${name}_init(${name}_state *state);

/* Returns 0, or 1 on a fault: an output past its limits, or a number that is not finite.
 * From a fault until the next ${name}_init, state->u is the safe input. */
int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS]);

#ifdef __cplusplus
}
#endif

#endif
""")

_LAW = Template("""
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

/* u = u0 - K eta, within the rate limit and then the limits. */
static int ${name}_command(${name}_state *state)
{
    for (int i = 0; i < INPUTS; i++) {
        REAL u = AT(u0, [i]);
        for (int j = 0; j < STATES; j++) u -= AT(K, [i][j]) * state->eta[j];
        if (!(u >= -LARGEST && u <= LARGEST)) return ${name}_fail(state);
        u = ${name}_clamp(u, state->u[i] - AT(u_step, [i]), state->u[i] + AT(u_step, [i]));
        state->u[i] = ${name}_clamp(u, AT(u_min, [i]), AT(u_max, [i]));
    }
    return 0;
}

void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < STATES; i++) state->eta[i] = 0;
    for (int i = 0; i < INPUTS; i++) state->u[i] = AT(u_safe, [i]);
    state->fault = 0;
    ${name}_command(state);
}

/* eta = G1 eta + G2 col(u - u0, y - y0) */
int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS])
{
    REAL sample[INPUTS + OUTPUTS], next[STATES];

    if (state->fault) return ${name}_fail(state);
    for (int i = 0; i < INPUTS; i++) sample[i] = state->u[i] - AT(u0, [i]);
    for (int i = 0; i < OUTPUTS; i++) {
        if (!(y[i] >= AT(y_min, [i]) && y[i] <= AT(y_max, [i]))) return ${name}_fail(state);
        sample[INPUTS + i] = y[i] - AT(y0, [i]);
    }
    for (int i = 0; i < STATES; i++) {
        next[i] = 0;
        for (int j = 0; j < STATES; j++) next[i] += AT(G1, [i][j]) * state->eta[j];
        for (int j = 0; j < INPUTS + OUTPUTS; j++) next[i] += AT(G2, [i][j]) * sample[j];
    }
    for (int i = 0; i < STATES; i++) state->eta[i] = next[i];
    return ${name}_command(state);
}

#undef REAL
#undef LARGEST
#undef STATES
#undef INPUTS
#undef OUTPUTS
#undef TABLE
#undef AT
""")

_SINGLE = np.finfo(np.float32)


def c_identifier(stem: str) -> str:
    """The prefix of every name in the code, from the file's name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "controller"
    return name if name[0].isalpha() else f"controller_{name}"


def c_code(gain: Gain, limits: Limits, channels: Channels, name: str) -> tuple[str, str]:
    """The header, and a source file that repeats it so as to compile alone."""
    names = {"name": name, "NAME": name.upper()}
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
    arrays = {key: getattr(gain, key) for key in ("G1", "G2", "K", "u0", "y0")} | vars(limits)
    tables = "\n".join(_table(f"{name}_{key}", array) for key, array in arrays.items())
    return header, header + _LAW.substitute(names, tables=tables)


def survives_single_precision(gain: Gain) -> bool:
    """Whether the numbers fit in a float, and a loop that was stable on the model still is once rounded."""
    parts = {key: getattr(gain, key) for key in ("G1", "G2", "K", "u0", "y0")}
    if max(np.abs(part).max() for part in parts.values()) > float(_SINGLE.max):
        return False
    if gain.predictor is None:
        return True
    rounded = replace(gain, **{key: part.astype(np.float32).astype(float) for key, part in parts.items()})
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
    rows = (
        textwrap.fill(f"{{{_row(row)}}},", 110, initial_indent=" " * 4, subsequent_indent=" " * 5)
        for row in array
    )
    return "\n".join([f"TABLE {name}{shape} = {{", *rows, "};"])


def _row(values: Array) -> str:
    return ", ".join(map(_number, values.tolist()))


def _number(value: float) -> str:
    if np.isinf(value):
        return "LARGEST" if value > 0 else "-LARGEST"
    return repr(float(value)) if abs(value) > 1e-45 else "0.0"  # a float has nothing smaller
