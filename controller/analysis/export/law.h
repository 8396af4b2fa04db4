/* A controller exported by etaloop.
 *
 * It does not adapt: its gain stays as it was exported. If the plant changes, learn and export again.
 *
 * Call law_init once. Then, every LAW_PERIOD seconds:
 *   1. apply state.u to the plant, and sample y;
 *   2. if the actuator applied something else, write that into state.u;
 *   3. call law_step, which leaves the next period's input in state.u.
 */
#ifndef LAW_EXPORTED_H
#define LAW_EXPORTED_H

/* The sizes, which also say what parts are compiled. LAW_WATCHED outputs are guarded, by a model if
 * LAW_MODELLED. With LAW_PREDICTS, eta is an observer of the plant. */
#include "law_sizes.h"

/* Whether the keep limits are kept. The defaults for held outputs alone are not worth an AVR's flash and time.
 * Define it as 0 or 1, for every file, to choose otherwise. */
#ifndef LAW_GOVERNED
#ifdef __AVR__
#define LAW_GOVERNED (LAW_KEEPS && LAW_KEEP_ASKED)
#else
#define LAW_GOVERNED LAW_KEEPS
#endif
#elif LAW_GOVERNED && !LAW_KEEPS
#error "This controller has no keep limits to be governed by."
#endif

/* The values of state.cause, which is 0 until a fault. */
#define LAW_CAUSE_READING 1   /* past its limits, not finite, or a lasting jump */
#define LAW_CAUSE_OVERFLOW 2  /* the controller's own numbers are no longer finite */
#define LAW_CAUSE_FROZEN 3    /* the reading stands still, and should have moved */
#define LAW_CAUSE_NO_ANSWER 4 /* a detached sensor, no power, or a setpoint out of reach */

/* Define it as float, for every file, on a processor without double precision. */
#ifndef ETALOOP_REAL
#define ETALOOP_REAL double
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* What the controller remembers of an output, a setpoint, an input with levels, and an output's guard. */
typedef struct {
    ETALOOP_REAL last, target, first_bad, least, most, step, input_step, changes;
#if LAW_LAGLESS
    ETALOOP_REAL repeats;
    int varied;
#endif
#if LAW_GOVERNED
    ETALOOP_REAL taken, innovation, bounds[2]; /* for the governor */
#endif
} law_output;

typedef struct {
    ETALOOP_REAL setpoint, value, aim, carry, stride, lead;
} law_reference;

typedef struct {
    ETALOOP_REAL mean, level, to_keep, owed, trim, shortfall, cycle_ticks, last_mean, agreed;
} law_actuator;

typedef struct {
    int output, pushing, resting, stuck, straining, progress, braking, held_back, believed, on_probation;
    ETALOOP_REAL target, effort, friction;
    ETALOOP_REAL value, step, bend, held, last_hold, resolution, rounding, least_move, roughness, count;
    ETALOOP_REAL longest_hold, turns, recent_step, last_bend, effort_at_change, driven; /* frozen */
    ETALOOP_REAL side, clock, trough, effort_at_progress;                               /* stalled */
#if LAW_MODELLED
    ETALOOP_REAL ticks, start, lowest, model_at_lowest; /* unconfirmed */
    ETALOOP_REAL unseen, unconfirmed, coast, blind[LAW_STATES], drift[LAW_STATES];
#else
    ETALOOP_REAL pushed, pushed_from, made, pace, pace_side, pace_level;
#endif
#if LAW_CROSS_CHECKS
    ETALOOP_REAL estimates[LAW_OUTPUTS], unread, wide, push, push_then; /* contradicted */
#endif
} law_watch;

typedef struct {
    ETALOOP_REAL u[LAW_INPUTS];
    ETALOOP_REAL eta[LAW_STATES + LAW_ADDED]; /* in coordinates that suit single precision */
    int fault;
    int started; /* there has been a good sample */
    int cause;   /* of the fault */
    int culprit; /* the index of the output that caused it; after an overflow, of the input */
    unsigned long bad_samples; /* that have been bridged */
    int limiting; /* j + 1 while output j's keep_max holds a setpoint back, -(j + 1) for its keep_min, or 0 */

    /* The rest is the controller's own. */
    int given, under_way, routed; /* a setpoint has been set; the reference has a place; and a way on */
    int bad_in_a_row;
    ETALOOP_REAL carry[LAW_STATES + LAW_ADDED], demand[LAW_INPUTS], last_u[LAW_INPUTS];
    law_output outputs[LAW_OUTPUTS];
    law_reference references[LAW_HELD];
#if LAW_STEPPED
    law_actuator actuators[LAW_INPUTS];
#endif
#if LAW_GOVERNED
    ETALOOP_REAL governed_samples;
#endif
#if LAW_WATCHED
    law_watch watches[LAW_WATCHED];
#endif
#if LAW_MODELLED
    ETALOOP_REAL x[LAW_STATES], x_carry[LAW_STATES], load[LAW_OUTPUTS], samples;
#endif
} law_state;

/* With LAW_WAITS it leaves the safe input, and the first step takes the plant to be at rest where it is.
 * Otherwise it starts from eta = 0. It also clears a fault, and forgets whatever has been set since. */
void law_init(law_state *state);

/* Returns 0, or 1 on a fault, which state->cause explains.
 * From a fault until the next law_init, state->u is the safe input. */
int law_step(law_state *state, const ETALOOP_REAL y[LAW_OUTPUTS]);

#if LAW_SETPOINTS
/* Sets what to hold from the next step on. Do not let a step interrupt it. With LAW_ADDED, the first one
 * switches integral action on.
 * Returns 1, or 0 with nothing changed if a value is NaN, not inside its output's limits, or beyond a keep
 * limit that the rig file gives. */
int law_set_setpoint(law_state *state, const ETALOOP_REAL values[LAW_SETPOINTS]);
#endif

#if LAW_RAMPS
/* Sets how far each setpoint may move in a second. Infinity lifts the limit.
 * Returns 1, or 0 with nothing changed if a rate is NaN or not above 0. */
int law_set_rate(law_state *state, const ETALOOP_REAL rates[LAW_SETPOINTS]);
#endif

#ifdef __cplusplus
}
#endif

#endif
