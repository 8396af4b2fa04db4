"""The C header: all that a program sees. Add to it, but keep what it has, and its fields' order."""

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import harmless, rendered

_HEADER = """\
/* A controller exported by etaloop.
 *
 * Call ${name}_init once. Then, $every:
 *   1. apply state.u to the plant, and sample y;
 *   2. if the actuator applied something else, write that into state.u;
 *   3. call ${name}_step, which leaves the next period's input in state.u.
 *
$channels
 *
@if holds
@else
 * This gain cannot hold a setpoint, so there is no function to set one.
@end
@if guard
 * A sensor that freezes, or that does not answer its input, is a fault.
@else
 * It is unguarded: a dead sensor or actuator goes unnoticed.
@end
 */
#ifndef ${NAME}_EXPORTED_H
#define ${NAME}_EXPORTED_H

#define ${NAME}_STATES $n
#define ${NAME}_INPUTS $m
#define ${NAME}_OUTPUTS $p
#define ${NAME}_SETPOINTS $setpoints
$period
/* The values of state.cause, which is 0 until a fault. */
#define ${NAME}_CAUSE_READING 1   /* past its limits, or not finite */
#define ${NAME}_CAUSE_OVERFLOW 2  /* the controller's own numbers are no longer finite */
#define ${NAME}_CAUSE_FROZEN 3    /* the reading stands still, and should have moved */
#define ${NAME}_CAUSE_NO_ANSWER 4 /* a detached sensor, no power, or a setpoint out of reach */

/* Define it as float, for every file, on a processor without double precision. */
#ifndef ETALOOP_REAL
#define ETALOOP_REAL double
#endif

#ifdef __cplusplus
extern "C" {
#endif
$guard_types
@if levels
/* What is remembered of an input that has levels. */
typedef struct {
    ETALOOP_REAL mean, level, owed, trim, shortfall, cycle_ticks, last_mean, agreed;
    long to_keep;
} ${name}_actuator;

@end
typedef struct {
    ETALOOP_REAL u[${NAME}_INPUTS];
    ETALOOP_REAL eta[${NAME}_STATES];
    int fault;
@if notes_start
    int started;
@end
    int cause;   /* of the fault */
    int culprit; /* the index of the output that caused it; after an overflow, of the input */

    /* The rest is the controller's own. */
@if holds
    unsigned char given; /* a setpoint has been set */
    ETALOOP_REAL setpoint[${NAME}_SETPOINTS];
@end
@if added
    ETALOOP_REAL added[$added]; /* the states of the integral action */
@end
@if routed
    unsigned char under_way, routed; /* the reference has a place; it knows its way from there */
    ETALOOP_REAL reference[${NAME}_SETPOINTS];
@end
@if ramps
    ETALOOP_REAL aim[${NAME}_SETPOINTS], lead[${NAME}_SETPOINTS];
    ETALOOP_REAL stride[${NAME}_SETPOINTS], carry[${NAME}_SETPOINTS];
@end
@if wraps
    ETALOOP_REAL y[${NAME}_OUTPUTS]; /* with each angle carried on past its wrap */
@end
@if levels
    ${name}_actuator actuators[${NAME}_INPUTS];
@end
@if guard
    ${name}_guard_state guard;
@end
} ${name}_state;

@if waits
/* Leaves the safe input. The first step takes the plant to be at rest where it is.
@else
/* Starts from eta = 0, with the plant at its safe input.
@end
 * Also clears a fault, and forgets whatever has been set since. */
void ${name}_init(${name}_state *state);

/* Returns 0, or 1 on a fault, which state->cause explains.
 * From a fault until the next ${name}_init, state->u is the safe input. */
int ${name}_step(${name}_state *state, const ETALOOP_REAL y[${NAME}_OUTPUTS]);
@if holds

/* Sets what to hold from the next step on. Do not let a step interrupt it.
 * Returns 1, or 0 with nothing changed if a value is NaN or not inside its output's limits.
@if added
 * The first setpoint switches integral action on.
@end
$values
 */
int ${name}_set_setpoint(${name}_state *state, const ETALOOP_REAL values[${NAME}_SETPOINTS]);
@end
@if ramps

/* Sets how far each setpoint may move in a second. Infinity lifts the limit.
 * Returns 1, or 0 with nothing changed if a rate is NaN or not above 0. */
int ${name}_set_rate(${name}_state *state, const ETALOOP_REAL rates[${NAME}_SETPOINTS]);
@end

#ifdef __cplusplus
}
#endif

#endif
"""


def header_of(plan: Plan, name: str, guard_types: str) -> str:
    gain, channels = plan.gain, plan.channels
    legend = [
        f" * {letter}[{i}]: {harmless(channel['name'])} {harmless(channel['unit'])}".rstrip()
        for letter, group in (("u", channels.inputs), ("y", channels.outputs))
        for i, channel in enumerate(group)
    ]
    names = {
        "name": name,
        "NAME": name.upper(),
        "every": f"every {gain.period:g} s" if gain.period else "once a period",
        "period": f"#define {name.upper()}_PERIOD {float(gain.period)!r} /* seconds */\n"
        if gain.period
        else "",
        "channels": "\n".join(legend),
        "values": "\n".join(_about_setpoint(plan, i) for i in range(len(gain.setpoint))),
        "guard_types": guard_types,
        "n": gain.states,
        "m": gain.inputs,
        "p": gain.outputs,
        "setpoints": len(gain.setpoint) if plan.holds else 0,
        "added": plan.added,
    }
    return rendered(_HEADER, plan, names)


def _about_setpoint(plan: Plan, i: int) -> str:
    gain = plan.gain
    line = f" * values[{i}] is for y[{gain.roles.held[i]}], and is {gain.setpoint[i]:g} at first."
    if gain.learned_range is None:
        return line
    low, high = gain.learned_range[:, i]
    return f"{line} The plant was learned from {low:.4g} to {high:.4g}."
