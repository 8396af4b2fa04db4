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

/* A share of the way from one of a table's points to the next. Beyond its ends, below 0 or above 1. */
typedef struct {
    int point;
    REAL share;
} law_place;

#if LAW_SCHEDULED || LAW_RAMPS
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

/* Input i as it stands, or the mean that its levels stand for. */
static REAL law_sent(const law_state *state, int i)
{
#if LAW_STEPPED
    if (AT(u_resolution[i]) > 0) return state->actuators[i].mean;
#endif
    return state->u[i];
}

/* The demand on input i, within its rate limit and then its limits. */
static REAL law_limited(const law_state *state, int i)
{
    REAL last = law_sent(state, i), step = AT(u_step[i]);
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

#if LAW_CHAINED
/* Input i's part of the `efforts` of its daisy chain, with `extra` on top of that of input `by`. It gets what
 * those before it cannot take. `link` is 2 for each of those, 1 for the rest of its chain, and else 0. */
APART static REAL law_part(int i, const REAL *efforts, const REAL *y, int by, REAL extra)
{
    REAL total = AT(worth[by]) * law_strength_at(by, y) * extra, low = 0, high = 0;
    if (!INDEX(link[i][i])) return efforts[i] + extra;
    for (int k = 0; k < LAW_INPUTS; k++) {
        REAL per_effort = INDEX(link[i][k]) ? AT(worth[k]) * law_strength_at(k, y) : 0;
        total += per_effort * efforts[k];
        if (INDEX(link[i][k]) < 2) continue;
        low += per_effort * AT(effort_ends[k][per_effort < 0]);
        high += per_effort * AT(effort_ends[k][per_effort > 0]);
    }
    REAL effort = (total - law_clamp(total, low, high)) / (AT(worth[i]) * law_strength_at(i, y));
    return law_clamp(effort, AT(effort_ends[i][0]), AT(effort_ends[i][1]));
}

/* Input i leaves its steady effort only as far as both its own row and that of the acting input ask. */
static REAL law_moved(int i, const REAL *y, const REAL *steady, const REAL *wanted)
{
    int acting = INDEX(first[i]);
    for (int k = 0; k < LAW_INPUTS; k++)
        if (steady[k] != 0 && INDEX(link[k][acting]) == 2) acting = k;
    REAL led = law_part(i, steady, y, acting, wanted[acting] - steady[acting]);
    led = steady[i] + HAND_OVER * (led - steady[i]);
    REAL own = law_part(i, steady, y, i, wanted[i] - steady[i]);
    return law_clamp(own, led < steady[i] ? led : steady[i], law_max(led, steady[i]));
}

/* Turns z into the efforts as they are shared out, and then their forces. */
static void law_share_out(REAL *z, const REAL *y)
{
    REAL efforts[LAW_INPUTS];
    for (int i = 0; i < LAW_INPUTS; i++) efforts[i] = z[i];
    for (int i = 0; i < LAW_INPUTS; i++) {
        z[i] = law_part(i, efforts, y, i, 0);
        z[LAW_INPUTS + i] = law_strength_at(i, y) * z[i];
    }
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
#if LAW_CHAINED
    law_share_out(z + LAW_OUTPUTS, y);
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
#if LAW_CHAINED
    law_share_out(z + SIGNALS, y);
#endif
#if LAW_SCHEDULED
    REAL wanted[LAW_INPUTS];
    for (int i = 0; i < LAW_INPUTS; i++) {
        law_place level = law_inside(law_level(i, y));
        REAL below = law_ask(i, level.point, z), above = law_ask(i, level.point + 1, z);
        wanted[i] = below + level.share * (above - below);
    }
#endif
    for (int i = 0; i < LAW_INPUTS; i++) {
#if LAW_SCHEDULED
        REAL effort = wanted[i];
#if LAW_CHAINED
        if (law_abs(effort) <= LARGEST) effort = law_moved(i, y, z + SIGNALS, wanted);
#endif
        state->demand[i] = law_along(law_inputs[i], FIND(efforts[i], effort));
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
        if (LAW_KEEP_ASKED && (wanted[i] < AT(allowed[i][0]) || wanted[i] > AT(allowed[i][1]))) return 0;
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

/* The keep limits: governor. Each row predicts a kept output from z = col(eta, the efforts, the mean
 * innovation, v, 1), where v is the held outputs' target. */

#if LAW_GOVERNED
#define TARGETS (ORDER + LAW_INPUTS + LAW_OUTPUTS)
#define FUTURE_TICKS (COUNT(rows[0][0]) / COUNT(rows[0][0][0]))

typedef struct {
    REAL low, high;
} law_bounds;

static REAL law_predicted(const law_state *state, int j) { return AT(centre[j]) + DOT(predict[j], state->eta); }

/* Takes a sample before the law does. */
static void law_note_innovation(law_state *state, const REAL *y)
{
    state->governed_samples += 1;
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        law_output *o = &state->outputs[j];
        REAL rate = law_max(AT(rates[j]), 1 / state->governed_samples);
        o->innovation += rate * (y[j] - law_predicted(state, j) - o->innovation);
        o->taken = y[j];
    }
}

/* Of the two levels whose rows are blended. */
static law_place law_rows_place(const law_state *state)
{
    law_place at = {0, 0};
#if LAW_SCHEDULED
    REAL place = 0;
    for (int i = 0; i < LAW_HELD; i++) {
        at = FIND(kept_levels[i], state->outputs[INDEX(held[i])].taken);
        place += ((REAL)at.point + at.share) / LAW_HELD;
    }
    at.point = (int)law_clamp(place, 0, COUNT(kept_levels[0]) - 2);
    at.share = law_clamp(place - (REAL)at.point, 0, 1);
#else
    (void)state;
#endif
    return at;
}

/* A row of kept output k, from its column `first` on, times `count` values. */
APART static REAL law_row(law_place at, int k, int row, int first, const REAL *z, int count)
{
    REAL below = law_dot(law_rows[at.point][k][row] + first, z, count);
    if (!LAW_SCHEDULED || at.share == 0) return below;
    return below + at.share * (law_dot(law_rows[at.point + LAW_SCHEDULED][k][row] + first, z, count) - below);
}

/* Side 0 is the least, and 1 the greatest. A held output's limit makes room for its reference, and closes in
 * behind a reading that starts outside. A free one's leaves a margin. Any further rows are the inputs'. */
static REAL law_bound(law_state *state, int k, int side)
{
    int j = INDEX(kept[k]), i = INDEX(kept_setpoint[k]);
    REAL sign = side ? 1 : -1, keep = AT(keep[k][side]);
    if (j >= LAW_OUTPUTS || law_abs(keep) >= LARGEST) return keep;
    law_output *o = &state->outputs[j];
    if (i < 0) return TRUSTED * keep + (1 - TRUSTED) * o->taken;
    REAL reference = sign * state->references[i].value, outside = sign * o->taken;
    if (state->under_way && outside > o->bounds[side]) outside = o->bounds[side];
    reference = law_max(reference, reference / 2 + sign * AT(yields_to[k][side]) / 2);
    return sign * (o->bounds[side] = law_max(sign * keep, law_max(reference, outside)));
}

static int law_is_inside(law_place at, const REAL *z, const law_bounds *bounds)
{
    for (int k = 0; k < COUNT(kept); k++) {
        for (int row = 0; row < FUTURE_TICKS; row++) {
            REAL predicted = law_row(at, k, row, 0, z, COUNT(rows[0][0][0]));
            if (!(predicted >= bounds[k].low && predicted <= bounds[k].high)) return 0;
        }
    }
    return 1;
}

/* v[i], as near to its aim as the rows allow. Two that disagree are passed by equal shares. */
static REAL law_nearest(law_state *state, law_place at, const REAL *z, const law_bounds *bounds, int i)
{
    REAL least = -LARGEST, most = LARGEST, least_weight = 0, most_weight = 0, one = 1;
    int least_by = 0, most_by = 0;
    for (int k = COUNT(kept); k--;) {
        REAL slack = SLACK * AT(room[k]);
        for (int row = FUTURE_TICKS; row--;) {
            REAL slope = law_row(at, k, row, TARGETS + i, &one, 1);
            if (slope == 0) continue;
            REAL predicted = law_row(at, k, row, 0, z, COUNT(rows[0][0][0]));
            REAL down = bounds[k].low - predicted, up = bounds[k].high - predicted;
            if (row < INDEX(firm[at.point][k][i][0]) || row > INDEX(firm[at.point][k][i][1])) {
                down = -PACE * law_max(slack - down, 0);
                up = PACE * law_max(up + slack, 0);
            }
            int by = (INDEX(kept[k]) < LAW_OUTPUTS) * (slope > 0 ? 1 : -1) * (INDEX(kept[k]) + 1);
            REAL from = (slope > 0 ? down : up) / slope, to = (slope > 0 ? up : down) / slope;
            REAL weight = law_abs(slope) / AT(room[k]);
            if (to < most) most = to, most_weight = weight, most_by = by;
            if (from > least) least = from, least_weight = weight, least_by = -by;
        }
    }
    REAL aim = state->references[i].aim, wanted = aim - z[TARGETS + i], move = law_clamp(wanted, least, most);
    if (least > most) move = (least * least_weight + most * most_weight) / (least_weight + most_weight);
    if (move == wanted || !(law_abs(move) < LARGEST)) return aim;
    if (move < wanted ? most_by : least_by) state->limiting = move < wanted ? most_by : least_by;
    return z[TARGETS + i] + move;
}

/* Each target is its aim, unless that would pass a limit. It first sets out from where the plant is. */
static void law_govern(law_state *state)
{
    REAL z[COUNT(rows[0][0][0])], *v = z + TARGETS;
    int can_move = 0;
    for (int j = 0; !state->under_way && j < LAW_OUTPUTS; j++) {
        state->outputs[j].taken = law_predicted(state, j);
        state->governed_samples = 1;
    }
    for (int i = 0; i < ORDER; i++) z[i] = state->eta[i];
    for (int i = 0; i < LAW_INPUTS; i++) {
        z[ORDER + i] = law_sent(state, i);
        can_move |= z[ORDER + i] > AT(u_min[i]) && z[ORDER + i] < AT(u_max[i]);
#if LAW_SCHEDULED
        z[ORDER + i] = law_along(law_efforts[i], FIND(inputs[i], z[ORDER + i]));
#endif
    }
    for (int j = 0; j < LAW_OUTPUTS; j++) z[ORDER + LAW_INPUTS + j] = state->outputs[j].innovation;
    for (int i = 0; i < LAW_HELD; i++) v[i] = state->references[i].aim;
    v[LAW_HELD] = 1;
    state->limiting = 0;
    law_place at = law_rows_place(state);
    law_bounds bounds[COUNT(kept)];
    for (int k = 0; k < COUNT(kept); k++) {
        bounds[k].low = law_bound(state, k, 0);
        bounds[k].high = law_bound(state, k, 1);
    }
    if (!law_is_inside(at, z, bounds)) {
        for (int i = 0; i < LAW_HELD; i++) {
            const law_output *o = &state->outputs[INDEX(held[i])];
            v[i] = state->under_way ? o->target : o->taken;
        }
        for (int i = 0; i < LAW_HELD; i++) v[i] = law_nearest(state, at, z, bounds, i);
    }
    for (int i = 0; i < LAW_HELD; i++) state->outputs[INDEX(held[i])].target = v[i];
    if (!can_move) state->limiting = 0; /* the inputs' own limits hold it back */
}
#endif

/* Moves each aim on by a tick, and the target after it. The reference first sets out from the reading. */
static void law_follow(law_state *state, const REAL *y)
{
    for (int i = 0; i < LAW_HELD; i++) {
        law_reference *r = &state->references[i];
        int j = INDEX(held[i]);
        if (!state->under_way) r->value = y[j];
        if (!state->routed) r->setpoint = law_turned(j, r->setpoint, r->value);
#if LAW_RAMPS
        r->aim = law_ramp(r, i, !state->routed);
#else
        r->aim = r->value = r->setpoint;
#endif
        if (!LAW_GOVERNED) state->outputs[j].target = r->aim;
    }
#if LAW_GOVERNED
    law_govern(state);
#endif
    state->under_way = state->routed = 1;
}

/* The guard: the rules of guard/ that apply under feedback. A level is a reading times `side`, which is 1
 * while the output must rise and -1 while it must fall. */

#if LAW_WATCHED
/* How hard the output's inputs are pushed. An effort is the distance from the safe input, as a share of the
 * range. In a daisy chain, one at its limit is no strain while the next has more to give. */
static void law_note_drive(const law_state *state, law_watch *w)
{
    int between = w->pushing = 0;
    w->resting = 1;
    w->effort = w->friction = 0;
    for (int i = 0; i < LAW_INPUTS; i++) {
        if (LAW_INPUTS > 1 && !INDEX(team[w->output][i])) continue;
        REAL u = law_limited(state, i), margin = AT_LIMIT * AT(u_range[i]);
        REAL effort = (u - AT(u_safe[i])) / AT(u_range[i]), size = law_abs(effort);
        int at_limit = u < AT(u_min[i]) + margin || u > AT(u_max[i]) - margin;
        int pushing = at_limit && size > 2 * AT_LIMIT;
        w->effort += AT(friction[i]) > 0 ? effort : size;
        w->friction = law_max(w->friction, AT(friction[i]));
        w->pushing |= pushing;
        w->resting &= at_limit && !pushing;
        between |= IN_TURN > 0 && !pushing && size > AT_LIMIT;
    }
    if (between) w->pushing = 0;
}

/* Learns the sensor's noise and resolution. */
static void law_note_reading(law_watch *w, REAL y)
{
    w->rounding = law_max(w->rounding, ROUNDING * law_abs(y));
    REAL step = y - w->value, size = law_abs(step);
    if (w->count > 0 && size > w->rounding) {
        w->last_hold = w->held;
        w->held = 0;
        if (w->resolution == 0 || size < w->resolution) w->resolution = size;
    } else {
        w->held += 1;
        step = 0;
    }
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
    if (w->held <= law_max(BY_CHANCE, HOLD_MARGIN * w->longest_hold)) return 0;
    if (w->held >= NOISY_TICKS && w->turns > NOISY_TURNS && w->recent_step > visible) {
        if (w->value != 0 && !on_target) return 1; /* what has stopped reads exactly 0 */
        w->turns = 0;
    }
#if LAW_MODELLED
    int j = w->output;
    REAL reach = law_abs(w->unseen + w->coast);
    REAL room = w->unseen > 0 ? AT(high[j]) - w->value : w->value - AT(low[j]);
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
    REAL answer = level - w->lowest, room = (w->side > 0 ? AT(high[j]) : -AT(low[j])) - w->start;
    if (answer > 2 * w->least_move && answer > LEAST_ANSWER * (expected - w->model_at_lowest))
        return w->on_probation = law_believe(w, level);
    if (room > LARGEST / 2 && (w->straining || AT(safe_side[j]) != 0)) room = AT(open_room[j]);
    if (answer >= LEAST_ANSWER * expected) {
        if (w->ticks <= LEAST_PROBATION) return 0;
    } else if (w->on_probation && w->ticks > LEAST_PROBATION) room = -LARGEST;
    if (expected + w->side * w->coast <= SAFE_ROOM * room) return 0;
    return expected > SMALL * span && w->ticks > (strains ? RESPONSE_TIME : PATIENCE);
}

#if LAW_CROSS_CHECKS
/* By the inputs and the other sensors a free output nears a limit, and its reading does not show it.
 * Here `side` is 1 while the estimate is above the reading. */
static int law_is_contradicted(const law_state *state, law_watch *w)
{
    int j = w->output;
    REAL side = w->estimates[j] > w->value ? 1 : -1, level = side * w->value, model = side * w->estimates[j];
    REAL push = 0, small = SMALL * AT(span[j]), least = 2 * w->least_move;
    for (int i = 0; i < LAW_INPUTS; i++) push += AT(pull[j][i]) * (law_limited(state, i) - AT(u_safe[i]));
    w->push += (push - w->push) / AT(rise[j]);
    if (w->believed) {
        w->start = w->estimates[j] - w->unconfirmed;
        w->push_then = law_abs(w->push);
        w->ticks = 0;
    }
    if (w->believed || side != w->side || level < w->lowest) {
        w->side = side;
        w->lowest = level;
        w->model_at_lowest = model;
    }
    REAL gap = model - level, answer = level - w->lowest, expected = model - side * w->start;
    REAL room = (side > 0 ? AT(high[j]) : -AT(low[j])) - side * w->start;
    REAL sag = ACTUATOR_ERROR * law_max(law_abs(w->push), w->push_then);
    REAL wide = law_max(WIDE_GAP * AT(span[j]), sag);
    w->ticks += 1;
    w->wide = gap > wide && !w->resting ? w->wide + 1 : 0;
    int answers = answer > LEAST_ANSWER * (model - w->model_at_lowest);
    REAL tolerance = expected > 0 ? LEAST_ANSWER * expected : -MOST_LEAD * expected;
    int agrees = w->ticks > PASSING || (law_abs(expected) > least && gap < tolerance);
    w->believed = (agrees && gap <= small) || (answers && answer > least && w->wide == 0);
    int is_near = expected > 0 && expected + side * w->coast > SAFE_ROOM * room && !answers;
    if (w->resting || side == AT(safe_side[j])) is_near = 0; /* a fault would be no help */
    REAL excused = law_max((1 - LEAST_ANSWER) * expected, sag);
    w->unread = is_near && gap > law_max(small, excused) && expected > small ? w->unread + 1 : 0;
    if (is_near && gap - expected > wide) return 1; /* no dead time explains that */
    return w->unread >= CONFIRMING_TICKS || w->wide > PASSING;
}

/* Adds what the other sensors say to the blind model's steps, and moves its estimates of them all on. */
static void law_hear(const law_state *state, law_watch *w, int restarts, const REAL *y, REAL *steps)
{
    REAL e[LAW_OUTPUTS];
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        if (restarts) w->estimates[j] = AT(model_y0[j]) + DOT(to_output[j], state->x) + state->load[j];
        e[j] = j == w->output ? 0 : y[j] - w->estimates[j];
    }
    for (int i = 0; i < LAW_STATES; i++) steps[i] += DOT(by_innovation[i], e);
    for (int j = 0; j < LAW_OUTPUTS; j++) w->estimates[j] += DOT(to_output[j], steps);
}
#endif

/* Runs the model without the sensor, from where the reading was last believed. `blind` is the change since
 * then. An unstable mode is TAMED to integrate, or it would run away whatever the input did. */
static void law_run_blind(law_state *state, law_watch *w, int measured, const REAL *u, const REAL *y)
{
    int hears = LAW_CROSS_CHECKS && INDEX(cross_checked[w->output]);
    REAL tamed = hears ? 0 : TAMED;
    int first = state->samples == 0, believed = first || w->believed;
    int changed = first || (measured && (w->step != 0 || w->stuck)), restarts = believed && changed;
    REAL steps[LAW_STATES];
    for (int i = 0; restarts && i < LAW_STATES; i++) {
        w->blind[i] = 0;
        w->drift[i] = DOT(by_state[i], state->x) + DOT(by_innovation[i], state->load);
    }
    for (int i = 0; i < LAW_STATES; i++) {
        steps[i] = w->drift[i] + DOT(by_input[i], u);
        if (!restarts) steps[i] += (1 - tamed) * DOT(by_state[i], w->blind) - tamed * w->blind[i];
    }
#if LAW_CROSS_CHECKS
    if (hears) law_hear(state, w, restarts, y, steps);
#else
    (void)y;
#endif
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
    for (int i = 0; i < LAW_INPUTS; i++)
        u[i] = law_clamp(state->u[i], AT(acting_min[i]), AT(acting_max[i])) - AT(model_u0[i]);
    for (int j = 0; j < LAW_OUTPUTS; j++) e[j] = y[j] - AT(model_y0[j]);
    for (int i = 0; state->samples == 0 && i < LAW_STATES; i++) state->x[i] = DOT(model_rest[i], e);
    for (int j = 0; j < LAW_OUTPUTS; j++) {
        e[j] -= DOT(to_output[j], state->x);
        if (INDEX(is_load[j])) state->load[j] = e[j];
    }
    for (law_watch *w = state->watches + LAW_WATCHED; w-- > state->watches;) {
        law_run_blind(state, w, measured, u, y);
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
    int counts = w->pushing || (w->straining && !w->held_back);
    w->clock = w->progress ? 0 : law_max(w->clock + (counts ? 1 : -FORGETTING), 0);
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
        int j = w->output;
        w->target = state->outputs[j].target;
        /* A governed target stays near the reading, and so would hide a loose sensor's error. */
        for (int i = 0; LAW_GOVERNED && state->under_way && i < LAW_HELD; i++)
            if (INDEX(held[i]) == j) w->target = state->references[i].aim;
        w->held_back = LAW_GOVERNED && w->target != state->outputs[j].target;
        law_note_drive(state, w);
        law_note_reading(w, y[j]);
        if (law_is_frozen(w)) return law_fail(state, LAW_CAUSE_FROZEN, j);
#if LAW_CROSS_CHECKS
        if (INDEX(cross_checked[j]) && state->samples > 0 && law_is_contradicted(state, w))
            return law_fail(state, LAW_CAUSE_NO_ANSWER, j);
#endif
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
    state->outputs[j].target += by;
#if LAW_GOVERNED
    state->outputs[j].taken = y[j];
#endif
#if LAW_MODELLED
    for (int k = 0; k < LAW_STATES; k++) state->x[k] += AT(model_offset[k][j]) * by;
    for (int k = 0; k < LAW_OUTPUTS; k++) state->load[k] += AT(unexplained[k][j]) * by;
#endif
#if LAW_WATCHED
    for (law_watch *w = state->watches; w < state->watches + LAW_WATCHED; w++) {
#if LAW_CROSS_CHECKS
        w->estimates[j] += by;
#endif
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
        w->on_probation = INDEX(may_be_far[w->output]); /* a heater may be hot, whatever it reads */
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
#if LAW_GOVERNED
    if (state->under_way) law_note_innovation(state, outputs);
#endif
    law_observe(state, outputs);
    if (law_command(state, outputs)) return 1;
#if LAW_GOES_ROUND
    for (int i = 0; measured && state->under_way && i < LAW_HELD; i++) law_unwind(state, i, y, outputs);
#endif
    return 0;
}
