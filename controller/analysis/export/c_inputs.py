"""The C code between the law and the actuator: the limits, and the levels of `core.stepped`."""

import numpy as np

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part

_LONGEST_HOLD = 2.0**30  # ticks, so that a long can count them

_CODE = """
@if levels
/* The level to send, so that the mean is u. What one level leaves owing, the next makes up. */
static REAL ${name}_level_for(${name}_state *state, int i, REAL u)
{
    REAL hold = AT(u_hold, [i]), step = AT(u_resolution, [i]);
    REAL wanted = ${name}_clamp((u - AT(u_min, [i])) / step, 0, AT(top_level, [i]));

    if (!state->to_keep[i]) {
        REAL level = ${name}_floor(wanted), share = wanted - level;
        if (share > 0 && share + state->owed[i] / hold > (REAL)0.5) level += 1;
        if (level != state->level[i]) state->to_keep[i] = (long)hold;
        state->level[i] = level;
    }
    if (state->to_keep[i]) state->to_keep[i]--;
    state->owed[i] = ${name}_clamp(state->owed[i] + wanted - state->level[i], -hold, hold);
    if (state->level[i] == AT(safe_level, [i])) return AT(u_safe, [i]);
    return ${name}_clamp(AT(u_min, [i]) + state->level[i] * step, AT(u_min, [i]), AT(u_max, [i]));
}

@end
/* u, within the rate limit and then the limits of input i. */
static REAL ${name}_limited(const ${name}_state *state, int i, REAL u)
{
@if levels
    REAL last = AT(u_resolution, [i]) > 0 ? state->mean[i] : state->u[i];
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
    u = state->mean[i] = ${name}_limited(state, i, u);
    state->u[i] = AT(u_resolution, [i]) > 0 ? ${name}_level_for(state, i, u) : u;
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
        state->mean[i] = state->u[i];
        state->level[i] = AT(safe_level, [i]);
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
    return Part(_CODE, tables, {})
