"""The part of the C code that differs between a linear gain and a scheduled one.

Each defines `observe` and `command`; and as the plan needs them, `settle` and `shift`.
"""

import numpy as np

from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part
from controller.design.setpoint import state_at_rest, tracking
from controller.design.warm_start import steady_state
from controller.model.schedule import Schedule
from protocol.arrays import Array

_ADVANCE = """
/* eta = G1 eta + G2 sample */
static void ${name}_advance(${name}_state *state, const REAL *sample)
{
    REAL next[STATES];

    for (int i = 0; i < STATES; i++) {
        next[i] = 0;
        for (int j = 0; j < STATES; j++) next[i] += AT(G1, [i][j]) * state->eta[j];
        for (int j = 0; j < SAMPLE; j++) next[i] += AT(G2, [i][j]) * sample[j];
    }
    for (int i = 0; i < STATES; i++) state->eta[i] = next[i];
}
"""

_LINEAR = """
@if added
/* The load observer listens to the innovation from the start, so that it is ready for the first setpoint. */
static void ${name}_observe_load(${name}_state *state, const REAL *y)
{
    REAL e[OUTPUTS], next[ADDED];

    for (int i = 0; i < OUTPUTS; i++) {
        e[i] = y[i] - AT(y0, [i]);
        for (int j = 0; j < STATES; j++) e[i] -= AT(C, [i][j]) * state->eta[j];
    }
    for (int i = 0; i < ADDED; i++) {
        next[i] = 0;
        for (int j = 0; j < ADDED; j++) next[i] += AT(added_A, [i][j]) * state->added[j];
        for (int j = 0; j < OUTPUTS; j++) next[i] += AT(added_L, [i][j]) * e[j];
    }
    for (int i = 0; i < ADDED; i++) state->added[i] = next[i];
}

@end
/* eta = G1 eta + G2 col(u - u0, y - y0) + E (r - y0) */
static void ${name}_observe(${name}_state *state, const REAL *y)
{
    REAL sample[SAMPLE];

    for (int i = 0; i < INPUTS; i++) sample[i] = state->u[i] - AT(u0, [i]);
    for (int i = 0; i < OUTPUTS; i++) sample[INPUTS + i] = y[i] - AT(y0, [i]);
@if added
    ${name}_observe_load(state, y);
@end
    ${name}_advance(state, sample);
@if holds
    for (int j = 0; j < SETPOINTS; j++) {
        REAL r = AIM(j) - AT(y0, [HELD(j)]);
        for (int i = 0; i < STATES; i++) state->eta[i] += AT(E, [i][j]) * r;
    }
@end
}

/* u = u0 - K eta + N (r - y0) */
static int ${name}_command(${name}_state *state, const REAL *y)
{
    (void)y;
    for (int i = 0; i < INPUTS; i++) {
        REAL u = AT(u0, [i]);
        for (int j = 0; j < STATES; j++) u -= AT(K, [i][j]) * state->eta[j];
@if added
        for (int j = 0; state->given && j < ADDED; j++) u -= AT(added_K, [i][j]) * state->added[j];
@end
@if holds
        for (int j = 0; j < SETPOINTS; j++) u += AT(N, [i][j]) * (AIM(j) - AT(y0, [HELD(j)]));
@end
        if (${name}_apply(state, i, u)) return 1;
    }
    return 0;
}
@if settles

/* The states as they are with the plant at rest at y. */
static void ${name}_settle(${name}_state *state, const REAL *y)
{
    for (int i = 0; i < STATES; i++) {
        state->eta[i] = 0;
        for (int j = 0; j < OUTPUTS; j++) state->eta[i] += AT(rest, [i][j]) * (y[j] - AT(y0, [j]));
    }
@if added
    for (int i = 0; i < ADDED; i++) {
        for (int j = 0; j < OUTPUTS; j++) state->added[i] += AT(rest, [STATES + i][j]) * (y[j] - AT(y0, [j]));
    }
@end
}
@end
@if goes_round

/* The states as they would be, had held output j always read `by` more. */
static void ${name}_shift(${name}_state *state, int j, REAL by)
{
    for (int i = 0; i < STATES; i++) state->eta[i] += AT(offset, [i][j]) * by;
@if added
    for (int i = 0; i < ADDED; i++) state->added[i] += AT(offset, [STATES + i][j]) * by;
@end
}
@end
"""

_SCHEDULED = """
#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))
#define FIND(table, i, x) ${name}_find(${name}_##table[i], COUNT(${name}_##table[i]), x)
#define ALONG(table, place) ${name}_along(${name}_##table, place)

/* A share of the way from one row of a table to the next. Beyond its ends, that is below 0 or above 1. */
typedef struct {
    int row;
    REAL share;
} ${name}_place;

static ${name}_place ${name}_find(const REAL *points, int count, REAL x)
{
    ${name}_place place = {0, 0};
    REAL below;

    while (place.row < count - 2 && x >= ${name}_read(points + place.row + 1)) place.row++;
    below = ${name}_read(points + place.row);
    place.share = (x - below) / (${name}_read(points + place.row + 1) - below);
    return place;
}

static REAL ${name}_along(const REAL *values, ${name}_place place)
{
    REAL below = ${name}_read(values + place.row);
    return below + place.share * (${name}_read(values + place.row + 1) - below);
}

/* Where input i reads strength and K, which stay as they are beyond the last level. */
static ${name}_place ${name}_level(int i, const REAL *y)
{
    ${name}_place place = FIND(levels, i, y[(int)AT(paired, [i])]);
    place.share = ${name}_clamp(place.share, 0, 1);
    return place;
}

/* The effort of input i that holds the outputs at y. */
static REAL ${name}_hold(int i, const REAL *y)
{
    REAL effort = ALONG(holding[i], FIND(levels, i, y[(int)AT(paired, [i])]));
    for (int j = 0; j < OUTPUTS; j++) effort += AT(coupling, [i][j]) * (y[j] - AT(centre, [j]));
    return effort;
}

/* State i with the plant at rest at y, under these efforts. */
static REAL ${name}_resting(int i, const REAL *y, const REAL *efforts)
{
    REAL eta = 0;
    for (int j = 0; j < OUTPUTS; j++) eta += AT(rest, [i][j]) * (y[j] - AT(centre, [j]));
    for (int j = 0; j < INPUTS; j++) eta += AT(rest, [i][OUTPUTS + j]) * efforts[j];
    return eta;
}

static void ${name}_settle(${name}_state *state, const REAL *y)
{
    REAL efforts[INPUTS];

    for (int i = 0; i < INPUTS; i++) efforts[i] = ${name}_hold(i, y);
    for (int i = 0; i < STATES; i++) state->eta[i] = ${name}_resting(i, y, efforts);
}

/* col(effort, force, y - centre), where force = strength (acting effort - holding) */
static void ${name}_sample(const ${name}_state *state, const REAL *y, REAL *sample)
{
    for (int i = 0; i < INPUTS; i++) {
        sample[i] = ALONG(efforts[i], FIND(inputs, i, state->u[i]));
        sample[INPUTS + i] = ALONG(strength[i], ${name}_level(i, y)) * (ACTING - ${name}_hold(i, y));
    }
    for (int j = 0; j < OUTPUTS; j++) sample[2 * INPUTS + j] = y[j] - AT(centre, [j]);
}

static void ${name}_observe(${name}_state *state, const REAL *y)
{
    REAL sample[SAMPLE];

    ${name}_sample(state, y, sample);
    ${name}_advance(state, sample);
}
@if goes_round

/* eta as it would be, had held output `which` always read `by` more. */
static void ${name}_shift(${name}_state *state, int which, REAL by)
{
    REAL y[OUTPUTS], before[SAMPLE], after[SAMPLE];

    for (int j = 0; j < OUTPUTS; j++) y[j] = state->y[j];
    ${name}_sample(state, y, before);
    y[HELD(which)] += by;
    ${name}_sample(state, y, after);
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < SAMPLE; j++) state->eta[i] += AT(offset, [i][j]) * (after[j] - before[j]);
    }
}
@end

/* effort = steady - K (eta - eta at rest at r), where steady = holding(r) - load eta / strength */
static int ${name}_command(${name}_state *state, const REAL *y)
{
    REAL r[OUTPUTS], steady[INPUTS], away[STATES];

    for (int j = 0; j < OUTPUTS; j++) r[j] = AT(centre, [j]);
    for (int i = 0; i < SETPOINTS; i++) r[HELD(i)] = AIM(i);
    for (int i = 0; i < INPUTS; i++) {
        REAL load = 0;
        for (int j = 0; j < STATES; j++) load += AT(load, [i][j]) * state->eta[j];
        steady[i] = ${name}_hold(i, r) - load / ALONG(strength[i], ${name}_level(i, y));
    }
    for (int j = 0; j < STATES; j++) away[j] = state->eta[j] - ${name}_resting(j, r, steady);
    for (int i = 0; i < INPUTS; i++) {
        ${name}_place level = ${name}_level(i, y);
        REAL effort = steady[i];
        for (int j = 0; j < STATES; j++) effort -= ALONG(K[i][j], level) * away[j];
        if (${name}_apply(state, i, ALONG(inputs[i], FIND(efforts, i, effort)))) return 1;
    }
    return 0;
}
"""


def law_of(plan: Plan) -> Part:
    gain = plan.gain
    if gain.schedule is None:
        constants: dict[str, float] = {"ADDED": plan.added} if plan.added else {}
        return Part(_ADVANCE + _LINEAR, _linear_tables(plan), constants | {"SAMPLE": gain.G2.shape[1]})
    schedule = gain.schedule
    tables = schedule_tables(schedule) | {"y0": gain.y0}
    if plan.goes_round:
        tables["offset"] = np.linalg.solve(np.eye(gain.states) - schedule.G1, schedule.G2).astype(float)
    acting = "state->eta[STATES - INPUTS + i]" if schedule.delay else "sample[i]"
    return Part(_ADVANCE + _SCHEDULED.replace("ACTING", acting), tables, {"SAMPLE": schedule.G2.shape[1]})


def _linear_tables(plan: Plan) -> dict[str, Array]:
    gain, form, n, m = plan.gain, plan.form, plan.gain.states, plan.gain.inputs
    tables = {key: getattr(gain, key) for key in ("G1", "G2", "K", "u0", "y0")}
    if plan.holds and (follows := tracking(form)):
        tables |= {"E": follows.to_state[:n], "N": follows.to_input}
    if plan.added:
        assert gain.plant
        tables |= {"C": gain.C, "added_A": form.G1[n:, n:], "added_L": form.G2[n:, m:]}
        tables["added_K"] = form.K[:, n:]
    if plan.settles:
        tables["rest"] = state_at_rest(form)
    if plan.goes_round:
        shifts = np.eye(m + gain.outputs)[m:][gain.roles.held]
        tables["offset"] = np.column_stack([steady_state(form, shift) for shift in shifts])
    return tables


def schedule_tables(schedule: Schedule) -> dict[str, Array]:
    """Each table has the input as its first index, and the points or the levels as its last."""
    tables = {key: getattr(schedule, key) for key in ("G1", "G2", "load", "rest", "coupling", "centre")}
    tables |= {key: getattr(schedule, key).T for key in ("inputs", "efforts", "holding", "strength")}
    return tables | {
        "levels": schedule.tables.levels[:, schedule.tables.paired].T,
        "paired": np.array(schedule.tables.paired, float),
        "K": schedule.K.transpose(1, 2, 0),
    }
