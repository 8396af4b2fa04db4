"""The part of the C code that differs between a linear gain and a scheduled one."""

from typing import NamedTuple

import numpy as np

from controller.design.setpoint import state_at_rest
from protocol.arrays import Array
from protocol.gain import Gain
from protocol.schedule import Schedule


class Law(NamedTuple):
    tables: dict[str, Array]
    code: str  # a template that defines `observe` and `command`
    settles: bool  # it also defines `settle`, and starts from its first reading


_LINEAR = """
/* eta = G1 eta + G2 col(u - u0, y - y0) */
static void ${name}_observe(${name}_state *state, const REAL *y)
{
    REAL sample[INPUTS + OUTPUTS];

    for (int i = 0; i < INPUTS; i++) sample[i] = state->u[i] - AT(u0, [i]);
    for (int i = 0; i < OUTPUTS; i++) sample[INPUTS + i] = y[i] - AT(y0, [i]);
    ${name}_advance(state, sample);
}

/* u = u0 - K eta */
static int ${name}_command(${name}_state *state, const REAL *y)
{
    (void)y;
    for (int i = 0; i < INPUTS; i++) {
        REAL u = AT(u0, [i]);
        for (int j = 0; j < STATES; j++) u -= AT(K, [i][j]) * state->eta[j];
        if (${name}_apply(state, i, u)) return 1;
    }
    return 0;
}
"""

_LINEAR_AT_REST = """
/* eta as it is with the plant at rest at y. */
static void ${name}_settle(${name}_state *state, const REAL *y)
{
    for (int i = 0; i < STATES; i++) {
        state->eta[i] = 0;
        for (int j = 0; j < OUTPUTS; j++) state->eta[i] += AT(rest, [i][j]) * (y[j] - AT(y0, [j]));
    }
}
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

/* eta = G1 eta + G2 col(effort, force, y - centre), where force = strength (acting effort - holding) */
static void ${name}_observe(${name}_state *state, const REAL *y)
{
    REAL sample[3 * INPUTS];

    for (int i = 0; i < INPUTS; i++) {
        sample[i] = ALONG(efforts[i], FIND(inputs, i, state->u[i]));
        sample[INPUTS + i] = ALONG(strength[i], ${name}_level(i, y)) * (ACTING - ${name}_hold(i, y));
        sample[2 * INPUTS + i] = y[i] - AT(centre, [i]);
    }
    ${name}_advance(state, sample);
}

/* effort = steady - K (eta - eta at rest at y0), where steady = holding(y0) - load eta / strength */
static int ${name}_command(${name}_state *state, const REAL *y)
{
    REAL y0[OUTPUTS], steady[INPUTS], away[STATES];

    for (int i = 0; i < OUTPUTS; i++) y0[i] = AT(y0, [i]);
    for (int i = 0; i < INPUTS; i++) {
        REAL load = 0;
        for (int j = 0; j < STATES; j++) load += AT(load, [i][j]) * state->eta[j];
        steady[i] = ${name}_hold(i, y0) - load / ALONG(strength[i], ${name}_level(i, y));
    }
    for (int j = 0; j < STATES; j++) away[j] = state->eta[j] - ${name}_resting(j, y0, steady);
    for (int i = 0; i < INPUTS; i++) {
        ${name}_place level = ${name}_level(i, y);
        REAL effort = steady[i];
        for (int j = 0; j < STATES; j++) effort -= ALONG(K[i][j], level) * away[j];
        if (${name}_apply(state, i, ALONG(inputs[i], FIND(efforts, i, effort)))) return 1;
    }
    return 0;
}

#undef COUNT
#undef FIND
#undef ALONG
"""


def law_of(gain: Gain) -> Law:
    if gain.schedule:
        return _scheduled(gain.schedule, gain.y0)
    tables = {key: getattr(gain, key) for key in ("G1", "G2", "K", "u0", "y0")}
    if gain.predictor is None or gain.predictor.learned_range is None:
        return Law(tables, _LINEAR, settles=False)
    # From η = 0, its observer would take a cold plant for a huge load, and overshoot.
    return Law(tables | {"rest": state_at_rest(gain)}, _LINEAR + _LINEAR_AT_REST, settles=True)


def _scheduled(schedule: Schedule, y0: Array) -> Law:
    """Each table has the input as its first index, and the points or the levels as its last."""
    tables = {key: getattr(schedule, key) for key in ("G1", "G2", "load", "rest", "coupling", "centre")}
    tables |= {key: getattr(schedule, key).T for key in ("inputs", "efforts", "holding", "strength")}
    tables |= {
        "levels": schedule.levels[:, schedule.paired].T,
        "paired": np.array(schedule.paired, float),
        "K": schedule.K.transpose(1, 2, 0),
        "y0": y0,
    }
    acting = "state->eta[STATES - INPUTS + i]" if schedule.delay else "sample[i]"
    return Law(tables, _SCHEDULED.replace("ACTING", acting), settles=True)
