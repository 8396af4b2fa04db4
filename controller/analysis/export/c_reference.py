"""The C code of the setpoint, and of the reference that leads to it as in `core.reference`."""

from dataclasses import replace

import numpy as np

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part
from controller.design.ramps import lead_for, ramp_responses
from controller.design.setpoint import outputs_at
from controller.model.gain import Gain, at_level
from protocol.arrays import Array

_LAG_POINTS = 33  # across a schedule's levels
_LEAD_LEVELS = 7  # along a ramp, over which the lag is averaged
_SPARE_TURNS = 2.0  # beyond a schedule's levels; one turn back, its law is still linear

_CODE = """
int ${name}_set_setpoint(${name}_state *state, const ETALOOP_REAL values[${NAME}_SETPOINTS])
{
    REAL wanted[SETPOINTS];

    for (int i = 0; i < SETPOINTS; i++) {
        int j = HELD(i);
@if wraps
        if (${name}_is_wild(j, values[i])) return 0;
        wanted[i] = ${name}_turned(j, values[i], values[i]);
@else
        wanted[i] = values[i];
@end
        if (!(wanted[i] > AT(y_min, [j]) && wanted[i] < AT(y_max, [j]))) return 0;
    }
    for (int i = 0; i < SETPOINTS; i++) state->setpoint[i] = wanted[i];
    state->given = 1;
@if routed
    state->routed = 0;
@end
    return 1;
}
@if ramps

int ${name}_set_rate(${name}_state *state, const ETALOOP_REAL rates[${NAME}_SETPOINTS])
{
    for (int i = 0; i < SETPOINTS; i++) {
        if (!(rates[i] > 0)) return 0;
    }
    for (int i = 0; i < SETPOINTS; i++)
        state->stride[i] = ${name}_clamp(rates[i] * (REAL)${NAME}_PERIOD, 0, LARGEST);
    return 1;
}

/* The ticks by which the loop would trail this ramp. */
static REAL ${name}_lead(const ${name}_state *state, int i)
{
@if scheduled
    REAL sum = 0, apart = (state->setpoint[i] - state->reference[i]) / (LEAD_LEVELS - 1);

    for (int k = 0; k < LEAD_LEVELS; k++) {
        ${name}_place place = FIND(lag_levels, i, state->reference[i] + (REAL)k * apart);
        place.share = ${name}_clamp(place.share, 0, 1);
        sum += ALONG(lag[i], place);
    }
    return sum / LEAD_LEVELS;
@else
    (void)state;
    return AT(lag, [i]);
@end
}

static void ${name}_ramp(${name}_state *state, int i)
{
    REAL from = state->reference[i], goal = state->setpoint[i], stride = state->stride[i];
    REAL ahead = stride * state->lead[i];

    if (goal - from > stride || from - goal > stride) {
        /* What rounding drops is carried over, or a slow ramp would stand still in a float. */
        REAL move = (goal > from ? stride : -stride) + state->carry[i];
        state->reference[i] = from + move;
        state->carry[i] = move - (state->reference[i] - from);
    } else {
        state->reference[i] = goal;
    }
    state->aim[i] = ${name}_clamp(goal, state->reference[i] - ahead, state->reference[i] + ahead);
}
@end
@if routed

/* Moves the reference on by a tick. It first sets out from the reading. */
static void ${name}_follow(${name}_state *state, const REAL *y)
{
    for (int i = 0; i < SETPOINTS; i++) {
        if (!state->under_way) state->reference[i] = y[HELD(i)];
@if wraps
        if (!state->routed)
            state->setpoint[i] = ${name}_turned(HELD(i), state->setpoint[i], state->reference[i]);
@end
@if ramps
        if (!state->routed) state->lead[i] = ${name}_lead(state, i);
        ${name}_ramp(state, i);
@else
        state->reference[i] = state->setpoint[i];
@end
    }
    state->under_way = state->routed = 1;
}
@end
@if goes_round

/* Takes a whole turn off an angle that has gone far, and off all that remembers it. The input does not
 * notice, and the numbers stay small enough for a float. */
static void ${name}_unwind(${name}_state *state, const REAL *readings)
{
    for (int i = 0; i < SETPOINTS; i++) {
        int j = HELD(i);
        REAL r = state->reference[i];
        REAL by = r > AT(wound_max, [i]) ? -AT(wrap, [j]) : r < AT(wound_min, [i]) ? AT(wrap, [j]) : 0;

        if (by == 0) continue;
        ${name}_shift(state, i, by);
        state->setpoint[i] += by;
        state->reference[i] += by;
        state->y[j] = ${name}_turned(j, readings[j], state->y[j] + by);
@if guard
        ${name}_shift_guard(state, j, by);
@end
    }
}
@end

static void ${name}_init_setpoint(${name}_state *state)
{
    for (int i = 0; i < SETPOINTS; i++) {
        state->setpoint[i] = AT(y0, [HELD(i)]);
@if ramps
        state->aim[i] = state->setpoint[i];
        state->stride[i] = AT(stride, [i]);
@end
    }
}
"""


def reference_of(plan: Plan) -> Part:
    """For a gain that holds a setpoint."""
    gain, held = plan.form, plan.gain.roles.held
    tables: dict[str, Array] = {"held": np.array(held, dtype=float)}
    constants: dict[str, float] = {}
    low, high = (
        gain.schedule.tables.levels[[0, -1]][:, held] if gain.schedule else (gain.setpoint, gain.setpoint)
    )
    if plan.ramps:
        assert gain.period
        tables["stride"] = plan.channels.setpoint_rate * gain.period
        levels = np.linspace(low, high, _LAG_POINTS if gain.schedule else 1)
        lags = np.array([_lag(gain, level) for level in levels])
        tables |= {"lag_levels": levels.T, "lag": lags.T} if gain.schedule else {"lag": lags[0]}
        constants |= {"LEAD_LEVELS": _LEAD_LEVELS} if gain.schedule else {}
    if plan.goes_round:
        limits = plan.limits.of_held
        spare = np.where(np.isinf(limits.y_min), _SPARE_TURNS * np.array(limits.roles.wrap), np.inf)
        tables |= {"wound_min": low - spare, "wound_max": high + spare}
    return Part(_CODE, tables, constants)


def _lag(gain: Gain, setpoint: Array) -> Array:
    """The ticks by which each held output would trail a ramp there."""
    linear = replace(at_level(gain, outputs_at(gain, setpoint)), schedule=None) if gain.schedule else gain
    return np.full(len(setpoint), lead_for(ramp_responses(linear, setpoint[None])))
