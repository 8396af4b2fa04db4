"""The C code that takes a sample in: the limits, and the angles of `loop.unwrapping`."""

import numpy as np

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part

_MOST_TURNS = 2.0**23  # beyond it, a float says nothing of where in its turn an angle is

_CODE = """
@if wraps
/* A value of output j, in the turn that is nearest to `close`, or else lies between its limits. */
static REAL ${name}_turned(int j, REAL value, REAL close)
{
    REAL wrap = AT(wrap, [j]);

    if (wrap == 0) return value;
    if (AT(y_min, [j]) > -LARGEST) close = (AT(y_min, [j]) + AT(y_max, [j])) / 2;
    return value + wrap * ${name}_floor((close - value) / wrap + (REAL)0.5);
}

/* Whether it is an angle too large to be placed in a turn. */
static int ${name}_is_wild(int j, REAL value)
{
    REAL most = MOST_TURNS * AT(wrap, [j]);
    return most > 0 && (value < -most || value > most);
}

@end
static int ${name}_take(${name}_state *state, const REAL *y)
{
    for (int j = 0; j < OUTPUTS; j++) {
@if wraps
        REAL value = state->y[j] = ${name}_turned(j, y[j], state->y[j]);
        if (y[j] < AT(raw_min, [j]) || y[j] > AT(raw_max, [j]) || ${name}_is_wild(j, y[j]))
            return ${name}_fail(state, ${NAME}_CAUSE_READING, j);
@else
        REAL value = y[j];
@end
        if (!(value >= AT(y_min, [j]) && value <= AT(y_max, [j])))
            return ${name}_fail(state, ${NAME}_CAUSE_READING, j);
    }
    return 0;
}
"""


def readings_of(plan: Plan) -> Part:
    limits, channels = plan.limits, plan.channels
    tables = {"y_min": limits.y_min, "y_max": limits.y_max}
    if not plan.wraps:
        return Part(_CODE, tables, {})
    # An angle that may go round has no limits, but its sensor still has a range.
    endless = np.isinf(limits.y_min)
    tables |= {
        "wrap": np.array(limits.roles.wrap, dtype=float),
        "raw_min": np.where(endless, channels.y_min, -np.inf),
        "raw_max": np.where(endless, channels.y_max, np.inf),
    }
    return Part(_CODE, tables, {"MOST_TURNS": _MOST_TURNS})
