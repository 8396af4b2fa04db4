"""The C code between the law and the actuator: the limits, and the levels of `core.stepped`."""

import numpy as np

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part
from controller.core.stepped import LARGEST_SHORTFALL, TRIM_SHARE

_LONGEST_HOLD = 2.0**30  # ticks, so that a long can count them

_CODE = """
@if levels
/* What a and b have in common: the one nearer to 0, or 0 if their signs differ. */
static REAL ${name}_common(REAL a, REAL b)
{
    return ${name}_clamp(a, b < 0 ? b : 0, b > 0 ? b : 0);
}

/* Ripple drives the demand past a limit for part of each cycle. The trim makes up for what is cut off there,
 * as far as three cycles in a row agree on it. */
static void ${name}_end_cycle(${name}_actuator *a)
{
    REAL mean = a->shortfall / a->cycle_ticks;

    a->trim = ${name}_clamp(a->trim + TRIM_SHARE * ${name}_common(mean, a->agreed), -1, 1);
    a->agreed = ${name}_common(mean, a->last_mean);
    a->last_mean = mean;
    a->shortfall = a->cycle_ticks = 0;
}

/* The level to send, so that the mean is right. What one level leaves owing, the next makes up. */
APART static REAL ${name}_level_for(${name}_actuator *a, int i, REAL demand)
{
    REAL hold = AT(u_hold, [i]), step = AT(u_resolution, [i]), top = AT(top_level, [i]), low = AT(u_min, [i]);
    REAL wanted = ${name}_clamp((a->mean - low) / step, 0, top);

    if (wanted > 0 && wanted < top) wanted = ${name}_clamp(wanted + a->trim, 0, top);
    a->shortfall += ${name}_clamp((demand - low) / step - wanted, -LARGEST_SHORTFALL, LARGEST_SHORTFALL);
    a->cycle_ticks += 1;
    if (!a->to_keep) {
        REAL level = ${name}_floor(wanted), share = wanted - level;
        if (share > 0 && share + a->owed / hold > (REAL)0.5) level += 1;
        if (level > a->level) ${name}_end_cycle(a);
        if (level != a->level) a->to_keep = (long)hold;
        a->level = level;
    }
    if (a->to_keep) a->to_keep--;
    a->owed = ${name}_clamp(a->owed + wanted - a->level, -hold, hold);
    if (a->level == AT(safe_level, [i])) return AT(u_safe, [i]);
    return ${name}_clamp(low + a->level * step, low, AT(u_max, [i]));
}

@end
/* u, within the rate limit and then the limits of input i. */
static REAL ${name}_limited(const ${name}_state *state, int i, REAL u)
{
@if levels
    REAL last = AT(u_resolution, [i]) > 0 ? state->actuators[i].mean : state->u[i];
@else
    REAL last = state->u[i];
@end
    u = ${name}_clamp(u, last - AT(u_step, [i]), last + AT(u_step, [i]));
    return ${name}_clamp(u, AT(u_min, [i]), AT(u_max, [i]));
}

static int ${name}_apply(${name}_state *state, int i, REAL u)
{
    if (!(u >= -LARGEST && u <= LARGEST)) return ${name}_fail(state, ${NAME}_CAUSE_OVERFLOW, i);
@if guard
    state->guard.demand[i] = u;
@end
@if levels
    state->u[i] = state->actuators[i].mean = ${name}_limited(state, i, u);
    if (AT(u_resolution, [i]) > 0) state->u[i] = ${name}_level_for(&state->actuators[i], i, u);
@else
    state->u[i] = ${name}_limited(state, i, u);
@end
    return 0;
}

static void ${name}_init_inputs(${name}_state *state)
{
    for (int i = 0; i < INPUTS; i++) {
        state->u[i] = AT(u_safe, [i]);
@if guard
        state->guard.demand[i] = state->u[i];
@end
@if levels
        state->actuators[i].mean = state->u[i];
        state->actuators[i].level = AT(safe_level, [i]);
@end
    }
}
"""


def inputs_of(plan: Plan) -> Part:
    limits, levels = plan.limits, plan.levels
    tables = {key: getattr(limits, key) for key in ("u_min", "u_max", "u_safe", "u_step")}
    if levels:
        tables |= {
            "u_resolution": levels.step,
            "u_hold": np.minimum(levels.hold, _LONGEST_HOLD),
            "top_level": levels.top,
            "safe_level": np.round(
                (limits.u_safe - limits.u_min) / np.where(levels.step, levels.step, np.inf)
            ),
        }
    constants = {"TRIM_SHARE": TRIM_SHARE, "LARGEST_SHORTFALL": LARGEST_SHORTFALL} if levels else {}
    return Part(_CODE, tables, constants)
