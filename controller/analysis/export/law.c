#include "law.h"

/* This code is the same for every gain. The sizes, the tables and the thresholds are generated, and each
 * part names the module of etaloop's controller/core that it follows, tick for tick. */
#include <float.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile without -ffast-math, which removes the checks for NaN."
#endif

#define REAL ETALOOP_REAL
#define LARGEST ((REAL)(sizeof(REAL) < sizeof(double) ? (double)FLT_MAX : DBL_MAX)) /* stands for infinity */

/* An AVR would copy constants into its small RAM, so there they stay in flash. Its compiler would also
 * spend kilobytes on inlining the functions that are marked APART. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define TABLE static const REAL PROGMEM
#define FETCH(value, entry) memcpy_P(&(value), entry, sizeof(value))
#define APART __attribute__((noinline))
#else
#define TABLE static const REAL
#define FETCH(value, entry) ((value) = *(entry))
#define APART
#endif

#include "law_tables.h"

#define COUNT(row) ((int)(sizeof(law_##row) / sizeof(REAL)))
#define AT(entry) law_read(&law_##entry)
#define INDEX(entry) ((int)AT(entry))
#define DOT(row, z) law_dot(law_##row, z, COUNT(row))
#define FIND(row, x) law_find(law_##row, COUNT(row), x)

APART static REAL law_read(const REAL *entry)
{
    REAL value;
    FETCH(value, entry);
    return value;
}

APART static REAL law_dot(const REAL *row, const REAL *z, int count)
{
    REAL sum = 0;
    for (int i = 0; i < count; i++) sum += law_read(row + i) * z[i];
    return sum;
}

/* What rounding drops is carried over, or a slow state would stand still in single precision. */
APART static void law_add(REAL *value, REAL *carry, REAL step)
{
    volatile REAL sum = *value + (step += *carry); /* no optimiser may take it to be exact */
    *carry = step - (sum - *value);
    *value = sum;
}

APART static REAL law_clamp(REAL value, REAL low, REAL high)
{
    return value < low ? low : value > high ? high : value;
}

APART static REAL law_max(REAL a, REAL b) { return a > b ? a : b; }

APART static REAL law_abs(REAL value) { return value < 0 ? -value : value; }

/* What is too large for a long counts as whole. */
static REAL law_floor(REAL value)
{
    REAL whole = law_abs(value) < (REAL)2e9 ? (REAL)(long)value : value;
    return whole > value ? whole - 1 : whole;
}

#if LAW_SCHEDULED || LAW_RAMPS
/* A share of the way from one of a table's points to the next. Beyond its ends, below 0 or above 1. */
typedef struct {
    int point;
    REAL share;
} law_place;

static law_place law_find(const REAL *points, int count, REAL x)
{
    law_place at = {0, 0};
    while (at.point < count - 2 && x >= law_read(points + at.point + 1)) at.point++;
    REAL below = law_read(points + at.point);
    at.share = (x - below) / (law_read(points + at.point + 1) - below);
    return at;
}

static law_place law_inside(law_place at)
{
    at.share = law_clamp(at.share, 0, 1);
    return at;
}

static REAL law_along(const REAL *values, law_place at)
{
    REAL below = law_read(values + at.point);
    return below + at.share * (law_read(values + at.point + 1) - below);
}
#endif

/* The inputs: tick and stepped */

static void law_make_safe(law_state *state)
{
    for (int i = 0; i < LAW_INPUTS; i++) {
        state->u[i] = state->demand[i] = AT(u_safe[i]);
#if LAW_STEPPED
        state->actuators[i].mean = state->u[i];
        state->actuators[i].level = AT(safe_level[i]);
#endif
    }
}

static int law_fail(law_state *state, int cause, int culprit)
{
    law_make_safe(state);
    state->cause = cause;
    state->culprit = culprit;
    return state->fault = 1;
}

/* The demand on input i, within its rate limit and then its limits. */
static REAL law_limited(const law_state *state, int i)
{
    REAL last = state->u[i], step = AT(u_step[i]);
#if LAW_STEPPED
    if (AT(u_resolution[i]) > 0) last = state->actuators[i].mean;
#endif
    return law_clamp(law_clamp(state->demand[i], last - step, last + step), AT(u_min[i]), AT(u_max[i]));
}

#if LAW_STEPPED
/* The one that is nearer to 0, or 0 if their signs differ. */
static REAL law_common(REAL a, REAL b) { return law_clamp(a, b < 0 ? b : 0, b > 0 ? b : 0); }

/* Ripple drives the demand past a limit for part of each cycle. The trim makes up for what is cut off there,
 * as far as three cycles in a row agree on it. */
static void law_end_cycle(law_actuator *a)
{
    REAL mean = a->shortfall / a->cycle_ticks;
    a->trim = law_clamp(a->trim + TRIM_SHARE * law_common(mean, a->agreed), -1, 1);
    a->agreed = law_common(mean, a->last_mean);
    a->last_mean = mean;
    a->shortfall = a->cycle_ticks = 0;
}

/* The level to send, so that their mean is u. What one level leaves owing, the next makes up. */
APART static REAL law_level_for(law_actuator *a, int i, REAL u, REAL demand)
{
    REAL hold = AT(u_hold[i]), step = AT(u_resolution[i]), top = AT(top_level[i]), low = AT(u_min[i]);
    REAL wanted = law_clamp((u - low) / step, 0, top);
    a->mean = u;
    if (wanted > 0 && wanted < top) wanted = law_clamp(wanted + a->trim, 0, top);
    a->shortfall += law_clamp((demand - low) / step - wanted, -LARGEST_SHORTFALL, LARGEST_SHORTFALL);
    a->cycle_ticks += 1;
    if (--a->to_keep <= 0) {
        REAL level = law_floor(wanted), share = wanted - level;
        if (share > 0 && 2 * (share + a->owed / hold) > 1) level += 1;
        if (level > a->level) law_end_cycle(a);
        if (level != a->level) a->to_keep = hold;
        a->level = level;
    }
    a->owed = law_clamp(a->owed + wanted - a->level, -hold, hold);
    if (a->level == AT(safe_level[i])) return AT(u_safe[i]);
    return law_clamp(low + a->level * step, low, AT(u_max[i]));
}
#endif

/* The law: controller and curves. Its matrices act on z = col(eta, target - centre, the signals). */

#define ORDER (LAW_STATES + LAW_ADDED)
#define SIGNALS (ORDER + LAW_HELD)
#define WIDTH COUNT(update[0])

static void law_gather(const law_state *state, REAL *z)
{
    for (int i = 0; i < ORDER; i++) z[i] = state->eta[i];
    for (int i = 0; i < LAW_HELD; i++) {
        int j = INDEX(held[i]);
        z[ORDER + i] = state->outputs[j].target - AT(centre[j]);
    }
}

/* Input i has a row for each level of a schedule. With LAW_ADDED, its second leaves integral action out. */
APART static REAL law_ask(int i, int row, const REAL *z) { return AT(u0[i]) + DOT(readout[i][row], z); }

#if LAW_SCHEDULED
static law_place law_level(int i, const REAL *y) { return FIND(levels[i], y[INDEX(paired[i])]); }

static REAL law_strength_at(int i, const REAL *y)
{
    return law_along(law_strength[i], law_inside(law_level(i, y)));
}

/* The effort of input i that holds the outputs at y. */
static REAL law_holding_at(int i, const REAL *y)
{
    REAL effort = law_along(law_holding[i], law_level(i, y));
    for (int j = 0; j < LAW_OUTPUTS; j++) effort += AT(coupling[i][j]) * (y[j] - AT(centre[j]));
    return effort;
}
#endif

/* The signals are col(effort, force, y - centre). With no schedule they are col(u - demand, y - centre):
 * an input that is applied as asked then adds exactly nothing, and its rounding cannot drown an integral. */
static void law_shape(const law_state *state, const REAL *y, REAL *z)
{
    law_gather(state, z);
    for (int i = 0; i < LAW_INPUTS; i++) {
#if LAW_SCHEDULED
        z[SIGNALS + i] = law_along(law_efforts[i], FIND(inputs[i], state->u[i]));
        z[SIGNALS + LAW_INPUTS + i] = law_strength_at(i, y) * (z[INDEX(acting[i])] - law_holding_at(i, y));
#else
        z[SIGNALS + i] = state->u[i] - law_ask(i, 0, z);
#endif
    }
    for (int j = 0; j < LAW_OUTPUTS; j++) z[WIDTH - LAW_OUTPUTS + j] = y[j] - AT(centre[j]);
}

/* `update` gives the change of eta, which a float holds well however slow a pole is. */
static void law_observe(law_state *state, const REAL *y)
{
    REAL z[WIDTH];
    law_shape(state, y, z);
    for (int i = 0; i < ORDER; i++) law_add(&state->eta[i], &state->carry[i], DOT(update[i], z));
}

/* eta with the plant at rest at y. `rest` acts on col(y - centre, the efforts that hold it). */
static void law_settle(law_state *state, const REAL *y)
{
    REAL z[COUNT(rest[0])];
    for (int j = 0; j < LAW_OUTPUTS; j++) z[j] = y[j] - AT(centre[j]);
#if LAW_SCHEDULED
    for (int i = 0; i < LAW_INPUTS; i++) z[LAW_OUTPUTS + i] = law_holding_at(i, y);
#endif
    for (int i = 0; i < ORDER; i++) state->eta[i] = DOT(rest[i], z);
}

/* Works out the next input. For a schedule, the efforts that would hold the target follow it in z. */
static int law_command(law_state *state, const REAL *y)
{
    REAL z[WIDTH];
    law_gather(state, z);
#if LAW_SCHEDULED
    REAL target[LAW_OUTPUTS];
    for (int j = 0; j < LAW_OUTPUTS; j++) target[j] = state->outputs[j].target;
    for (int i = 0; i < LAW_INPUTS; i++)
        z[SIGNALS + i] = law_holding_at(i, target) - DOT(load[i], z) / law_strength_at(i, y);
#endif
    for (int i = 0; i < LAW_INPUTS; i++) {
#if LAW_SCHEDULED
        law_place level = law_inside(law_level(i, y));
        REAL below = law_ask(i, level.point, z), above = law_ask(i, level.point + 1, z);
        state->demand[i] = law_along(law_inputs[i], FIND(efforts[i], below + level.share * (above - below)));
#else
        (void)y;
        state->demand[i] = law_ask(i, LAW_ADDED && !state->given, z);
#endif
        if (!(law_abs(state->demand[i]) <= LARGEST)) return law_fail(state, LAW_CAUSE_OVERFLOW, i);
        state->u[i] = law_limited(state, i);
#if LAW_STEPPED
        if (AT(u_resolution[i]) > 0)
            state->u[i] = law_level_for(&state->actuators[i], i, state->u[i], state->demand[i]);
#endif
    }
    return 0;
}

/* The readings: jumps, and the loop's sample_check and unwrapping */

/* A value of output j, in the turn that is nearest to `close`, or else lies between its limits.
 * An angle that is too large to be placed in a turn becomes infinite. */
static REAL law_turned(int j, REAL value, REAL close)
{
    if (!LAW_WRAPS || AT(wrap[j]) == 0) return value;
    if (law_abs(value) * FLT_EPSILON > AT(wrap[j])) return value * LARGEST * LARGEST;
    if (AT(y_min[j]) > -LARGEST) close = (AT(y_min[j]) + AT(y_max[j])) / 2;
    return value + AT(wrap[j]) * law_floor((close - value) / AT(wrap[j]) + (REAL)0.5);
}

static REAL law_scale(const law_output *o, int j)
{
    return AT(y_span[j]) < LARGEST ? AT(y_span[j]) : o->most - o->least;
}

static int law_is_jump(const law_output *o, int j, REAL y, REAL expected, int missed)
{
    if (!LAW_BAD_SAMPLES || !INDEX(fed_back[j]) || o->changes < LEARNING_CHANGES) return 0;
    REAL reach = law_max((JUMP_STEPS + (REAL)missed) * o->step, LEAST_JUMP * law_scale(o, j));
    return law_abs(y - o->last) > reach + 2 * law_abs(expected - o->last);
}

/* Whether a jump that has lasted until y can be the plant's own doing. */
static int law_is_real(const law_output *o, int j, REAL y)
{
    REAL jump = o->first_bad - o->last, now = y - o->last;
    int moving = law_abs(y - o->first_bad) > MOVING * law_abs(jump);
#if LAW_LAGLESS
    moving |= INDEX(lagless[j]) && (o->varied || o->repeats > RARE_REPEATS);
#endif
    if (jump * now > 0 && moving) return 1;
    return law_abs(now) < LARGE_JUMP * law_scale(o, j);
}

/* Learns how far each reading can step. With no model, it learns anew when the inputs step further. */
static void law_learn_steps(law_state *state, const REAL *y)
{
    REAL input_step = 0;
    for (int i = 0; !LAW_PREDICTS && i < LAW_INPUTS; i++) {
        input_step = law_max(input_step, law_abs(state->u[i] - state->last_u[i]) / AT(u_range[i]));
        state->last_u[i] = state->u[i];
    }
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        law_output *o = &state->outputs[j];
        if (input_step > NEW_INPUT_STEP * o->input_step) o->changes = 0;
        o->input_step = law_max(o->input_step, input_step);
#if LAW_LAGLESS
        o->repeats += ((REAL)(y[j] == o->last) - o->repeats) / REPEAT_MEMORY;
#endif
        if (state->started && y[j] != o->last) {
            o->step = law_max(law_abs(y[j] - o->last) / (REAL)(1 + state->bad_in_a_row), FADING * o->step);
            o->input_step *= FADING;
            o->changes += 1;
        }
        if (!state->started || y[j] < o->least) o->least = y[j];
        if (!state->started || y[j] > o->most) o->most = y[j];
    }
}

/* From the readings to y, with a stand-in for each that is bad, while LAW_BAD_SAMPLES allows. */
static int law_take(law_state *state, const REAL *readings, REAL *y)
{
    int missed = state->bad_in_a_row, bridged = 0;
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        law_output *o = &state->outputs[j];
        REAL expected = o->last, value = y[j] = law_turned(j, readings[j], o->last);
        int possible = value >= AT(y_min[j]) && value <= AT(y_max[j]);
        if (LAW_WRAPS && (readings[j] < AT(raw_min[j]) || readings[j] > AT(raw_max[j]))) possible = 0;
        if (LAW_BAD_SAMPLES && LAW_PREDICTS && INDEX(fed_back[j]))
            expected = AT(centre[j]) + DOT(predict[j], state->eta);
        if (LAW_BAD_SAMPLES && !missed) o->first_bad = value;
#if LAW_LAGLESS
        o->varied = missed && (o->varied || law_abs(value - o->first_bad) > 0);
#endif
        if (possible && !law_is_jump(o, j, value, expected, missed)) continue;
        if (LAW_BAD_SAMPLES && missed < LAW_BAD_SAMPLES) {
            y[j] = expected;
            bridged = 1;
        } else if (!possible || !law_is_real(o, j, value)) {
            return law_fail(state, LAW_CAUSE_READING, j);
        }
    }
    if (LAW_BAD_SAMPLES && !bridged) law_learn_steps(state, y);
    for (int j = 0; !bridged && j < LAW_OUTPUTS; j++) state->outputs[j].last = y[j];
    state->bad_in_a_row = bridged ? missed + 1 : 0;
    if (bridged) state->bad_samples++;
    return 0;
}

/* The setpoint, and the way to it: reference */

#if LAW_SETPOINTS
int law_set_setpoint(law_state *state, const ETALOOP_REAL values[LAW_SETPOINTS])
{
    REAL wanted[LAW_SETPOINTS];
    for (int i = 0; i < LAW_SETPOINTS; i++) {
        int j = INDEX(held[i]);
        wanted[i] = law_turned(j, values[i], values[i]);
        if (!(wanted[i] > AT(y_min[j]) && wanted[i] < AT(y_max[j]))) return 0;
    }
    for (int i = 0; i < LAW_SETPOINTS; i++) state->references[i].setpoint = wanted[i];
    state->routed = 0;
    return state->given = 1;
}
#endif

#if LAW_RAMPS
int law_set_rate(law_state *state, const ETALOOP_REAL rates[LAW_SETPOINTS])
{
    for (int i = 0; i < LAW_SETPOINTS; i++)
        if (!(rates[i] > 0)) return 0;
    for (int i = 0; i < LAW_SETPOINTS; i++)
        state->references[i].stride = law_clamp(rates[i] * (REAL)LAW_PERIOD, 0, LARGEST);
    return 1;
}

/* Takes a stride. Returns the target, which is ahead by as much as the loop would trail this ramp. */
static REAL law_ramp(law_reference *r, int i, int sets_out)
{
    REAL way = r->setpoint - r->value;
    if (sets_out) r->lead = 0;
    for (REAL k = 0; sets_out && k < RAMP_LEVELS; k++) {
        law_place at = law_inside(FIND(lag_levels[i], r->value + way * k / (RAMP_LEVELS - 1)));
        r->lead += law_along(law_lags[i], at) / RAMP_LEVELS;
    }
    if (law_abs(way) <= r->stride) return r->value = r->setpoint;
    law_add(&r->value, &r->carry, way > 0 ? r->stride : -r->stride);
    return law_clamp(r->setpoint, r->value - r->stride * r->lead, r->value + r->stride * r->lead);
}
#endif

/* Moves each target on by a tick. The reference first sets out from the reading. */
static void law_follow(law_state *state, const REAL *y)
{
    for (int i = 0; i < LAW_HELD; i++) {
        law_reference *r = &state->references[i];
        int j = INDEX(held[i]);
        if (!state->under_way) r->value = y[j];
        if (!state->routed) r->setpoint = law_turned(j, r->setpoint, r->value);
#if LAW_RAMPS
        state->outputs[j].target = law_ramp(r, i, !state->routed);
#else
        state->outputs[j].target = r->value = r->setpoint;
#endif
    }
    state->under_way = state->routed = 1;
}

/* The guard: the rules of guard/ that apply under feedback. A level is a reading times `side`, which is 1
 * while the output must rise and -1 while it must fall. */

#if LAW_WATCHED
/* How hard input i is pushed. The effort is its distance from the safe input, as a share of its range. */
static void law_note_drive(law_watch *w, int i, REAL u)
{
    REAL margin = AT_LIMIT * AT(u_range[i]);
    int at_limit = u < AT(u_min[i]) + margin || u > AT(u_max[i]) - margin;
    w->effort = (u - AT(u_safe[i])) / AT(u_range[i]);
    w->friction = AT(friction[i]);
    w->pushing = at_limit && law_abs(w->effort) > 2 * AT_LIMIT;
    w->resting = at_limit && !w->pushing;
}

/* Learns the sensor's noise and resolution. */
static void law_note_reading(law_watch *w, REAL y)
{
    w->rounding = law_max(w->rounding, ROUNDING * law_abs(y));
    REAL step = w->count > 0 && law_abs(y - w->value) > w->rounding ? y - w->value : 0;
    if (step != 0) w->last_hold = w->held;
    w->held = step != 0 ? 0 : w->held + 1;
    if (step != 0 && (w->resolution == 0 || law_abs(step) < w->resolution)) w->resolution = law_abs(step);
    w->value = y;
    w->bend = step - w->step;
    w->step = step;
    REAL most = w->count < MEMORY ? LARGEST : OUTLIER * w->roughness + w->resolution;
    if (w->count < MEMORY) w->count += 1;
    w->roughness += (law_clamp(law_abs(w->bend), 0, most) - w->roughness) / w->count;
    w->least_move = law_max(NOISE_MARGIN * w->roughness, LEAST_STEPS * w->resolution);
}

/* The reading repeats exactly, though it has cause to change. */
static int law_is_frozen(law_watch *w)
{
    REAL change = law_abs(w->effort - w->effort_at_change), visible = VISIBLE_STEPS * w->resolution;
    REAL clear = law_clamp(CLEAR_SHARE * law_abs(w->effort_at_change), AT_LIMIT, CLEAR_CHANGE);
    int driven = change > (w->friction > 0 ? w->friction : clear);
    int on_target = law_abs(w->value - w->target) <= w->rounding;
    w->stuck = w->friction > 0 && w->step == 0 && !driven && !w->pushing;
    w->driven = driven && !on_target && w->step == 0 ? w->driven + change : 0;
    if (w->step != 0) {
        int turned = w->bend * w->last_bend < 0 && law_abs(w->bend) > w->rounding && w->last_hold == 0;
        w->turns += ((REAL)turned - w->turns) / MEMORY;
        w->recent_step += (law_abs(w->step) - w->recent_step) / 2;
        if (!LAW_MODELLED) w->longest_hold = law_max(w->longest_hold, w->last_hold);
        w->last_bend = w->bend;
        w->effort_at_change = w->effort;
    }
    if (w->held <= HOLD_MARGIN * w->longest_hold) return 0;
    if (w->held >= NOISY_TICKS && w->turns > NOISY_TURNS && w->recent_step > visible) {
        if (w->value != 0 && !on_target) return 1; /* what has stopped reads exactly 0 */
        w->turns = 0;
    }
#if LAW_MODELLED
    int j = w->output;
    REAL reach = law_abs(w->unseen + w->coast);
    REAL room = w->unseen > 0 ? AT(y_max[j]) - w->value : w->value - AT(y_min[j]);
    if (w->stuck || law_abs(w->unseen) <= law_max(visible, w->least_move)) return 0;
    if (w->unseen * AT(safe_side[j]) > 0) return reach > MISSED_SPAN * AT(span[j]) && w->held > PATIENCE;
    /* Integral action follows a load that ramps at a constant error, so the reading stands meanwhile. */
    int follows = INDEX(is_held[j]) && !w->pushing && law_abs(w->target - w->value) < SMALL * AT(span[j]);
    int safe = reach <= SAFE_ROOM * (room < LARGEST / 2 ? room : AT(open_room[j]));
    if (follows && safe && w->held <= PATIENCE) return 0;
    return (!w->resting && reach > MISSED_ROOM * room) || reach > MISSED_SPAN * AT(span[j]);
#else
    return w->driven > RESPONSE_TIME;
#endif
}

#if LAW_MODELLED
static int law_believe(law_watch *w, REAL level)
{
    w->believed = 1;
    w->start = w->lowest = level;
    w->ticks = w->model_at_lowest = 0;
    return 0;
}

/* The model, run without the sensor, nears a limit, and the reading has not answered. */
static int law_is_unconfirmed(law_watch *w, int integrates)
{
    int j = w->output;
    REAL level = w->side * w->value, expected = w->side * w->unconfirmed, span = AT(span[j]);
    REAL error = law_abs(w->target - w->value);
    int strains = w->straining || w->start - level > LARGE_FALL * span;
#if LAW_LAGLESS
    strains |= INDEX(lagless[j]) && w->start - level > LARGE_JUMP * span;
#endif
    w->believed = 0;
    w->ticks += 1;
    if (level < w->lowest) {
        w->lowest = level;
        w->model_at_lowest = expected;
    }
    if (w->resting || !(strains || (integrates && error > LASTING_ERROR * span))) {
        int due = w->ticks > (error < SMALL * span ? RENEWAL : 1) * PATIENCE;
        return w->progress || due ? law_believe(w, level) : 0;
    }
    REAL answer = level - w->lowest, room = (w->side > 0 ? AT(y_max[j]) : -AT(y_min[j])) - w->start;
    if (answer > 2 * w->least_move && answer > LEAST_ANSWER * (expected - w->model_at_lowest))
        return w->on_probation = law_believe(w, level);
    if (room > LARGEST / 2 && (w->straining || AT(safe_side[j]) != 0)) room = AT(open_room[j]);
    int failing = w->on_probation && w->ticks > LEAST_PROBATION && answer < LEAST_ANSWER * expected;
    if (!failing && expected + w->side * w->coast <= SAFE_ROOM * room) return 0;
    return expected > SMALL * span && w->ticks > (strains ? RESPONSE_TIME : PATIENCE);
}

/* Runs the model on the inputs alone, from where the reading was last believed. `blind` is the change since
 * then. An unstable mode is TAMED to integrate, or it would run away whatever the input did. */
static void law_run_blind(law_state *state, law_watch *w, int measured, const REAL *u)
{
    int first = state->samples == 0, believed = first || w->believed;
    int changed = first || (measured && (w->step != 0 || w->stuck)), restarts = believed && changed;
    REAL steps[LAW_STATES];
    for (int i = 0; restarts && i < LAW_STATES; i++) {
        w->blind[i] = 0;
        w->drift[i] = DOT(by_state[i], state->x) + DOT(by_innovation[i], state->load);
    }
    for (int i = 0; i < LAW_STATES; i++) {
        steps[i] = w->drift[i] + DOT(by_input[i], u);
        if (!restarts) steps[i] += (1 - TAMED) * DOT(by_state[i], w->blind) - TAMED * w->blind[i];
    }
    for (int i = 0; i < LAW_STATES; i++) w->blind[i] += steps[i];
    REAL step = DOT(to_output[w->output], steps);
    w->coast = step * AT(lag[w->output]);
    w->unseen = changed ? step : w->unseen + step;
    w->unconfirmed = believed ? step : w->unconfirmed + step;
}

static void law_run_models(law_state *state, const REAL *y, int measured)
{
    REAL e[LAW_OUTPUTS], u[LAW_INPUTS], steps[LAW_STATES];
    REAL samples = law_clamp(state->samples + 1, 1, LOAD_MEMORY);
    for (int i = 0; i < LAW_INPUTS; i++) u[i] = state->u[i] - AT(model_u0[i]);
    for (int j = 0; j < LAW_OUTPUTS; j++) e[j] = y[j] - AT(model_y0[j]);
    for (int i = 0; state->samples == 0 && i < LAW_STATES; i++) state->x[i] = DOT(model_rest[i], e);
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        e[j] -= DOT(to_output[j], state->x);
        if (INDEX(is_load[j])) state->load[j] = e[j];
    }
    for (law_watch *w = state->watches + LAW_WATCHED; w-- > state->watches;) {
        law_run_blind(state, w, measured, u);
        /* After the restart, so that a failure's first reading is not taken for a load. */
        if (measured) state->load[w->output] += (e[w->output] - state->load[w->output]) / samples;
    }
    for (int i = 0; i < LAW_STATES; i++)
        steps[i] = DOT(by_state[i], state->x) + DOT(by_innovation[i], e) + DOT(by_input[i], u);
    for (int i = 0; i < LAW_STATES; i++) law_add(&state->x[i], &state->x_carry[i], steps[i]);
    state->samples = samples;
}
#else
/* The progress in one response time that the rig made when it last pushed at a limit, up to that level. */
static REAL law_pace(law_watch *w, REAL level)
{
    w->pushed = w->pushing ? w->pushed + 1 : 0;
    REAL made = w->pushed > 1 ? level - w->pushed_from : 0;
    if (w->pushed <= 1 || w->pushed > PATIENCE) {
        if (made > 0 && w->made > 0) { /* the lesser of two windows, since a load may have helped one */
            w->pace = law_clamp(made, 0, w->made);
            w->pace_side = w->side;
            w->pace_level = level;
        }
        w->pushed = (REAL)w->pushing;
        w->pushed_from = level;
        w->made = made;
    }
    return w->side == w->pace_side && level <= w->pace_level ? w->pace : 0;
}
#endif

/* The input strains, and the output gets no nearer to its target. */
static int law_is_stalled(law_watch *w)
{
    REAL level = w->side * w->value, effort = law_abs(w->effort);
    REAL least = w->least_move + LEAST_PROGRESS * law_abs(w->target - w->value);
#if !LAW_MODELLED
    least += LEAST_PACE * law_pace(w, level);
#endif
    /* Once the safe input has brought the output nearer, more input is a brake. */
    w->braking = w->braking && level > w->trough - least;
    w->straining = w->pushing || (effort - w->effort_at_progress > STRAINING && !w->braking);
    w->progress = level - w->trough > least;
    w->clock = w->progress ? 0 : law_max(w->clock + (w->straining ? 1 : -FORGETTING), 0);
    if (w->progress) w->effort_at_progress = effort;
    if (w->progress && w->resting) w->braking = 1;
    if (w->progress || level < w->trough) w->trough = level;
    return w->clock > PATIENCE;
}

/* On its target, and on each new side of it, a held output has nothing against it. */
static int law_starts_afresh(law_watch *w)
{
    REAL side = (REAL)((w->target - w->value > w->least_move) - (w->value - w->target > w->least_move));
    if (side == w->side && side != 0) return 0;
    w->side = side;
    w->clock = 0;
    w->braking = 0;
    w->trough = side * w->value;
    w->effort_at_progress = law_abs(w->effort);
#if LAW_MODELLED
    w->on_probation = w->on_probation && side != 0;
    law_believe(w, side * (w->value - w->step)); /* this step may be the failure's first */
#endif
    return 1;
}

static int law_guard(law_state *state, const REAL *y, int measured)
{
    for (int k = LAW_WATCHED - 1; measured && k >= 0; k--) {
        law_watch *w = &state->watches[k];
        int j = w->output, i = INDEX(driver[j]);
        w->target = state->outputs[j].target;
        law_note_drive(w, i, law_limited(state, i));
        law_note_reading(w, y[j]);
        if (law_is_frozen(w)) return law_fail(state, LAW_CAUSE_FROZEN, j);
        if (!INDEX(is_held[j]) || law_starts_afresh(w)) continue;
        if (law_is_stalled(w)) return law_fail(state, LAW_CAUSE_NO_ANSWER, j);
#if LAW_MODELLED
        if (law_is_unconfirmed(w, LAW_ADDED ? state->given : LAW_SETPOINTS))
            return law_fail(state, LAW_CAUSE_NO_ANSWER, j);
#endif
    }
#if LAW_MODELLED
    law_run_models(state, y, measured);
#endif
    return 0;
}
#endif

#if LAW_GOES_ROUND
/* Takes a whole turn off held output i once it has gone far, and off all that remembers it. The input does
 * not notice, and the numbers stay small enough for a float. */
static void law_unwind(law_state *state, int i, const REAL *readings, REAL *y)
{
    law_reference *r = &state->references[i];
    int j = INDEX(held[i]), turns = (r->value < AT(wound_min[i])) - (r->value > AT(wound_max[i]));
    REAL by = (REAL)turns * AT(wrap[j]), before[WIDTH], z[WIDTH];
    if (!turns) return;
    law_shape(state, y, before);
    state->outputs[j].last = y[j] = law_turned(j, readings[j], y[j] + by);
    law_shape(state, y, z);
    for (int k = SIGNALS; k < WIDTH; k++) z[k] -= before[k];
    for (int k = 0; k < ORDER; k++) state->eta[k] += DOT(offset[k], z + SIGNALS);
    r->setpoint += by;
    r->value += by;
#if LAW_MODELLED
    for (int k = 0; k < LAW_STATES; k++) state->x[k] += AT(model_offset[k][j]) * by;
    for (int k = 0; k < LAW_OUTPUTS; k++) state->load[k] += AT(unexplained[k][j]) * by;
#endif
#if LAW_WATCHED
    for (law_watch *w = state->watches; w < state->watches + LAW_WATCHED; w++) {
        if (w->output != j) continue;
        w->value = y[j];
        w->trough += w->side * by;
#if LAW_MODELLED
        w->start += w->side * by;
        w->lowest += w->side * by;
#else
        w->pushed_from += w->side * by;
        w->pace_level += w->pace_side * by;
#endif
    }
#endif
}
#endif

/* A tick */

void law_init(law_state *state)
{
    for (unsigned long i = 0; i < sizeof *state; i++) ((unsigned char *)state)[i] = 0;
    law_make_safe(state);
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        state->outputs[j].last = AT(y0[j]);
        state->outputs[j].target = AT(centre[j]);
    }
    for (int i = 0; i < LAW_HELD; i++) {
        state->references[i].setpoint = state->outputs[INDEX(held[i])].last;
        state->references[i].stride = AT(stride[i]);
    }
#if LAW_WATCHED
    for (int k = 0; k < LAW_WATCHED; k++) {
        law_watch *w = &state->watches[k];
        w->output = INDEX(watched[k]);
        w->longest_hold = AT(longest_hold[w->output]);
        w->on_probation = AT(safe_side[w->output]) != 0; /* a heater may be hot, whatever it reads */
        w->believed = 1;
    }
#endif
    if (!LAW_WAITS) law_command(state, 0);
}

int law_step(law_state *state, const ETALOOP_REAL y[LAW_OUTPUTS])
{
    REAL outputs[LAW_OUTPUTS];
    if (state->fault) return law_fail(state, state->cause, state->culprit);
    if (law_take(state, y, outputs)) return 1;
    int measured = !state->bad_in_a_row;
    if (!state->started && !measured) { /* nothing can stand in for the first reading */
        law_make_safe(state);
        return 0;
    }
    if (LAW_PREDICTS && !state->started && (LAW_WAITS || state->given)) law_settle(state, outputs);
    state->started = 1;
    if (LAW_SETPOINTS && (state->given || !LAW_ADDED)) law_follow(state, outputs);
#if LAW_WATCHED
    if (law_guard(state, outputs, measured)) return 1;
#endif
    law_observe(state, outputs);
    if (law_command(state, outputs)) return 1;
#if LAW_GOES_ROUND
    for (int i = 0; measured && state->under_way && i < LAW_HELD; i++) law_unwind(state, i, y, outputs);
#endif
    return 0;
}
