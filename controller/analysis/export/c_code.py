"""A gain and its limits as C99 with no heap and no library."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from controller.analysis.export.c_guard import guard_of, guard_types
from controller.analysis.export.c_header import header_of
from controller.analysis.export.c_inputs import inputs_of
from controller.analysis.export.c_laws import law_of, schedule_tables
from controller.analysis.export.c_plan import Plan, plan_of
from controller.analysis.export.c_readings import readings_of
from controller.analysis.export.c_reference import reference_of
from controller.analysis.export.c_text import constant, rendered, table, without_leaking_macros
from controller.design.closed_loop import loop_matrix, plant_model
from controller.linalg import spectral_radius
from controller.model.gain import Gain, at_level
from controller.model.schedule import Schedule
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.rig_setup import levels_of, limits_of, response_ticks
from protocol.rig import Rig

_OPENING = """
#include <float.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile without -ffast-math, which removes the checks for NaN."
#endif

#define REAL ETALOOP_REAL
#define LARGEST ((REAL)(sizeof(REAL) < sizeof(double) ? (double)FLT_MAX : DBL_MAX))
#define STATES ${NAME}_STATES
#define INPUTS ${NAME}_INPUTS
#define OUTPUTS ${NAME}_OUTPUTS
@if holds
#define SETPOINTS ${NAME}_SETPOINTS
#define HELD(i) ((int)AT(held, [i])) /* the output of setpoint i */
@if ramps
#define AIM(i) state->aim[i]
@else
#define AIM(i) state->setpoint[i]
@end
@end
$constants

/* An AVR would copy constants into its small RAM, so there they stay in flash. Its compiler would also
 * spend two kilobytes on inlining the functions that are marked APART. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define TABLE static const REAL PROGMEM
#define APART __attribute__((noinline))
#else
#define TABLE static const REAL
#define APART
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

static int ${name}_fail(${name}_state *state, int cause, int culprit)
{
    for (int i = 0; i < INPUTS; i++) state->u[i] = AT(u_safe, [i]);
    state->cause = cause;
    state->culprit = culprit;
    return state->fault = 1;
}

APART static REAL ${name}_clamp(REAL value, REAL low, REAL high)
{
    return value < low ? low : value > high ? high : value;
}
@if rounds

/* What is too large for a long counts as whole. */
static REAL ${name}_floor(REAL value)
{
    REAL whole = value > (REAL)-2e9 && value < (REAL)2e9 ? (REAL)(long)value : value;
    return whole > value ? whole - 1 : whole;
}
@end
"""

_CLOSING = """
void ${name}_init(${name}_state *state)
{
    for (unsigned long i = 0; i < sizeof *state; i++) ((unsigned char *)state)[i] = 0;
    ${name}_init_inputs(state);
@if wraps
    for (int j = 0; j < OUTPUTS; j++) state->y[j] = AT(y0, [j]);
@end
@if holds
    ${name}_init_setpoint(state);
@end
@if waits
@else
    ${name}_command(state, 0);
@end
}

int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS])
{
@if wraps
    const REAL *outputs = state->y;
@else
    const REAL *outputs = y;
@end

    if (state->fault) return ${name}_fail(state, state->cause, state->culprit);
    if (${name}_take(state, y)) return 1;
@if settles
@if waits
    if (!state->started) ${name}_settle(state, outputs);
@else
    if (!state->started && state->given) ${name}_settle(state, outputs);
@end
@end
@if notes_start
    state->started = 1;
@end
@if routed
@if added
    if (state->given) ${name}_follow(state, outputs);
@else
    ${name}_follow(state, outputs);
@end
@end
@if guard
    if (${name}_guard(state, outputs)) return 1;
@end
    ${name}_observe(state, outputs);
    if (${name}_command(state, outputs)) return 1;
@if goes_round
    if (state->under_way) ${name}_unwind(state, y);
@end
    return 0;
}
"""

_SINGLE = np.finfo(np.float32)
_Parts = TypeVar("_Parts", Gain, Schedule)


def c_identifier(stem: str) -> str:
    """The prefix of every name in the code, from the file's name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "controller"
    return name if name[0].isalpha() else f"controller_{name}"


@refusing_wild_numbers()
def c_code(gain: Gain, rig: Rig, name: str, warn: Callable[[str], None]) -> tuple[str, str]:
    """The header, and a source file that repeats it so as to compile alone. The gain suits the rig."""
    channels = rig.channels(gain.outputs)
    plan = plan_of(gain, limits_of(rig, channels), channels, levels_of(rig), response_ticks(rig))
    if plan.refusal:
        warn(f"the C code cannot take a setpoint: {plan.refusal}")
    if plan.added and survives_single_precision(gain) and not survives_single_precision(plan.form):
        warn("a setpoint needs double precision, which an AVR or ETALOOP_REAL=float does not have")
    header = header_of(plan, name, guard_types(plan, name))
    return header, header + _source(plan, name)


def _source(plan: Plan, name: str) -> str:
    parts = [inputs_of(plan), readings_of(plan), law_of(plan)]
    parts += [guard_of(plan)] if plan.guard else []
    parts += [reference_of(plan)] if plan.holds else []
    names = {
        "name": name,
        "NAME": name.upper(),
        "constants": "\n".join(constant(*item) for part in parts for item in part.constants.items()),
        "tables": "\n".join(
            table(f"{name}_{key}", array) for part in parts for key, array in part.tables.items()
        ),
    }
    template = _OPENING + "".join(part.code for part in parts) + _CLOSING
    return without_leaking_macros(rendered(template, plan, names))


def survives_single_precision(gain: Gain) -> bool:
    """Whether the numbers fit in a float, and a loop that was stable on the model still is once rounded."""
    tables = schedule_tables(gain.schedule).values() if gain.schedule else (gain.G1, gain.G2, gain.K, gain.u0)
    if max(np.abs(table).max() for table in (*tables, gain.y0)) > float(_SINGLE.max):
        return False
    if gain.schedule is None:
        return _stays_stable(gain, _rounded(gain))
    schedule = _rounded(gain.schedule)
    axes = (schedule.tables.inputs, schedule.tables.efforts, schedule.tables.levels)
    if not all((np.diff(axis, axis=0) > 0).all() for axis in axes) or not schedule.tables.strength.all():
        return False
    rounded = replace(gain, schedule=schedule)
    return all(_stays_stable(at_level(gain, y), at_level(rounded, y)) for y in schedule.tables.levels)


def _rounded(parts: _Parts) -> _Parts:
    values = {field.name: getattr(parts, field.name) for field in fields(parts)}
    arrays = {key: part for key, part in values.items() if isinstance(part, np.ndarray)}
    singles: dict[str, Any] = {key: part.astype(np.float32).astype(float) for key, part in arrays.items()}
    return replace(parts, **singles)


def _stays_stable(gain: Gain, rounded: Gain) -> bool:
    if gain.plant is None:
        return True
    A, B, C, _ = plant_model(gain)
    exact, single = (spectral_radius(loop_matrix(A, B, C, law)) for law in (gain, rounded))
    return single < 1 or exact >= 1
