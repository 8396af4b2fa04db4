"""The rules of `core.guard` for one output under feedback, in C. Their thresholds are the daemon's."""

from controller.core.guard import drive, frozen, stalled, unconfirmed

THRESHOLDS = {
    "AT_LIMIT": drive.AT_LIMIT,
    "CLEAR_CHANGE": drive.CLEAR_CHANGE,
    "CLEAR_SHARE": drive.CLEAR_SHARE,
    "HOLD_MARGIN": frozen.HOLD_MARGIN,
    "NOISY_TICKS": frozen.NOISY_TICKS,
    "NOISY_TURNS": frozen.NOISY_TURNS,
    "NOISY_STEPS": frozen.VISIBLE_STEPS,
    "MISSED_ROOM": frozen.MISSED_ROOM,
    "MISSED_SPAN": frozen.MISSED_SPAN,
    "MISSED_STEPS": frozen.VISIBLE_STEPS,
    "LEAST_PROGRESS": stalled.LEAST_PROGRESS,
    "STRAINING": stalled.STRAINING,
    "LEAST_PACE": stalled.LEAST_PACE,
    "LEAST_ANSWER": unconfirmed.LEAST_ANSWER,
    "LARGE_FALL": unconfirmed.LARGE_FALL,
    "LASTING_ERROR": unconfirmed.LASTING_ERROR,
    "SMALL_ERROR": unconfirmed.SMALL,
    "RENEWAL": unconfirmed.RENEWAL,
    "SAFE_ROOM": unconfirmed.SAFE_ROOM,
    "LEAST_ROOM": unconfirmed.SMALL,
    "SENSOR_MEMORY": 32.0,  # ticks
    "NOISE_MARGIN": 5.0,  # mean second differences
    "LEAST_STEPS": 1.5,  # of the sensor's resolution
    "ROUNDING": 1e-9,  # of the largest reading
    "OUTLIER": 3.0,  # a second difference counts as at most this many mean ones
    "FORGETTING": 3.0,  # ticks taken off the clock for each one off the limit
}

RULES = """
/* How hard an input is pushed. The effort is its distance from the safe input, as a share of its range. */
typedef struct {
    REAL effort, friction;
    int pushing, resting; /* it is at a limit that is not the safe input; at one that is */
} ${name}_drive;

APART static REAL ${name}_size(REAL value)
{
    return value < 0 ? -value : value;
}

static ${name}_drive ${name}_drive_of(const ${name}_state *state, int i)
{
    REAL u = ${name}_limited(state, i, state->guard.demand[i]), range = AT(u_max, [i]) - AT(u_min, [i]);
    int at_limit = u - AT(u_min, [i]) < AT_LIMIT * range || AT(u_max, [i]) - u < AT_LIMIT * range;
    ${name}_drive drive;

    drive.effort = (u - AT(u_safe, [i])) / range;
    drive.friction = AT(friction, [i]);
    drive.pushing = at_limit && ${name}_size(drive.effort) > 2 * AT_LIMIT;
    drive.resting = at_limit && !drive.pushing;
    return drive;
}

/* Whether any working plant would answer the change from `effort`. */
static int ${name}_differs(const ${name}_drive *drive, REAL effort)
{
    REAL change = ${name}_size(drive->effort - effort);

    if (drive->friction > 0) return change > drive->friction;
    return change > CLEAR_CHANGE || (change > AT_LIMIT && change > CLEAR_SHARE * ${name}_size(effort));
}

/* Learns the sensor's noise and resolution, and whether its reading keeps turning round. */
static void ${name}_note(${name}_guard_watch *w, REAL y, REAL innovation)
{
    REAL step = w->count > 0 ? y - w->value : 0, size = ${name}_size(step);
    REAL bend, most, change = innovation - w->innovation;

    if (ROUNDING * ${name}_size(y) > w->rounding) w->rounding = ROUNDING * ${name}_size(y);
    if (size > w->rounding) {
        int turned = w->held == 0 && change * w->change < 0 && ${name}_size(change) > w->rounding;
        w->turns += ((REAL)turned - w->turns) / SENSOR_MEMORY;
        w->recent_step += (size - w->recent_step) / 2;
        w->innovation = innovation;
        w->change = change;
@if model
@else
        if (w->held > w->longest_hold) w->longest_hold = w->held;
@end
        w->held = 0;
        if (w->resolution == 0 || size < w->resolution) w->resolution = size;
    } else {
        step = 0;
        w->held += 1;
    }
    bend = ${name}_size(step - w->step);
    most = OUTLIER * w->roughness + w->resolution;
    if (w->count < SENSOR_MEMORY) w->count += 1;
    else if (bend > most) bend = most;
    w->roughness += (bend - w->roughness) / w->count;
    w->value = y;
    w->step = step;
    w->least_move = ${name}_clamp(NOISE_MARGIN * w->roughness, LEAST_STEPS * w->resolution, LARGEST);
}

@if model
/* Whether the model has moved clearly and far, since the reading of output j last did. */
static int ${name}_missed(const ${name}_guard_watch *w, int j, int resting)
{
    REAL move = w->moved - w->moved_at_change, reach = ${name}_size(move + w->coast);
    REAL room = move > 0 ? AT(y_max, [j]) - w->value : w->value - AT(y_min, [j]);
    /* A fault could not keep the plant from the limit that the safe input leads to. */
    int could_be_stopped = !resting && move * AT(safe_side, [j]) <= 0;

    if (${name}_size(move) <= MISSED_STEPS * w->resolution || ${name}_size(move) <= w->least_move) return 0;
    return (reach > MISSED_ROOM * room && could_be_stopped) || reach > MISSED_SPAN * AT(span, [j]);
}

@end
static int ${name}_is_frozen(${name}_guard_watch *w, int j, REAL target, const ${name}_drive *drive)
{
    int on_target = ${name}_size(w->value - target) <= w->rounding, driven;

    if (w->step != 0) w->effort_at_change = drive->effort;
    driven = ${name}_differs(drive, w->effort_at_change);
@if model
    w->stuck = w->step == 0 && drive->friction > 0 && !driven;
    if (w->held <= HOLD_MARGIN * AT(longest_hold, [j])) return 0;
@else
    (void)j;
    w->driven = driven ? w->driven + ${name}_size(drive->effort - w->effort_at_change) : 0;
    if (w->held <= HOLD_MARGIN * w->longest_hold) return 0;
    if (on_target) w->driven = 0;
@end
    if (w->held >= NOISY_TICKS && w->recent_step > NOISY_STEPS * w->resolution && w->turns > NOISY_TURNS) {
        /* A motor that has stopped reads exactly 0, and a reading on its setpoint has no cause to move. */
        if (w->value != 0 && !on_target) return 1;
        w->turns = 0;
    }
@if model
    return !w->stuck && ${name}_missed(w, j, drive->resting);
@else
    return w->driven > PATIENCE;
@end
}

@if model
static void ${name}_believe(${name}_guard_watch *w, REAL level)
{
    w->believed = 1;
    w->start = w->lowest = level;
    w->expected_at_lowest = w->unconfirmed = 0;
}

/* Whether output j would now be near a limit, had its sensor failed when it was last believed. */
static int ${name}_outruns(${name}_guard_watch *w, int j, REAL level, REAL least, REAL wait,
                           int sound, int pushing)
{
    REAL expected = w->side * (w->moved - w->confirmed), answer;
    REAL room = (w->side > 0 ? AT(y_max, [j]) : -AT(y_min, [j])) - w->start;

    if (room > LARGEST / 2 && (pushing || AT(safe_side, [j]) != 0)) room = AT(open_room, [j]);
    w->unconfirmed += 1;
    if (level < w->lowest) {
        w->lowest = level;
        w->expected_at_lowest = expected;
    }
    answer = level - w->lowest;
    if (wait == LARGEST) w->believed = sound || w->unconfirmed > PATIENCE;
    else w->believed = answer > 2 * least && answer > LEAST_ANSWER * (expected - w->expected_at_lowest);
    if (w->believed) ${name}_believe(w, level);
    if (w->believed || w->unconfirmed <= wait) return 0;
    return expected + w->side * w->coast > SAFE_ROOM * room && expected > LEAST_ROOM * AT(span, [j]);
}
@else
/* The progress in one response time that the rig made when it last pushed at a limit, up to that level. */
static REAL ${name}_pace(${name}_guard_watch *w, REAL level, int pushing)
{
    w->pushed = pushing ? w->pushed + 1 : 0;
    if (w->pushed <= 1) w->pushed_from = level;
    if (!pushing) w->made = 0;
    if (w->pushed > PATIENCE) {
        /* The lesser of two windows in a row, since a disturbance may have helped one. */
        REAL made = level - w->pushed_from, pace = made < w->made ? made : w->made;
        if (pace > 0) {
            w->pace = pace;
            w->pace_side = w->side;
            w->pace_level = level;
        }
        w->pushed = 1;
        w->pushed_from = level;
        w->made = made;
    }
    return w->side == w->pace_side && level <= w->pace_level ? w->pace : 0;
}
@end

/* Counts the ticks at a limit. Returns 1 if the output has just made progress, which restarts them. */
static int ${name}_progresses(${name}_guard_watch *w, REAL level, REAL least, int pushing)
{
    if (level - w->trough > least) {
        w->stalled = 0;
        w->trough = level;
        return 1;
    }
    if (level < w->trough) w->trough = level;
    w->stalled = ${name}_clamp(pushing ? w->stalled + 1 : w->stalled - FORGETTING, 0, LARGEST);
    return 0;
}

/* `side` is 1 while the output must rise and -1 while it must fall. A level is the reading times that. */
static int ${name}_is_deaf(${name}_guard_watch *w, int j, REAL target, const ${name}_drive *drive,
    int integrates)
{
    REAL distance = ${name}_size(target - w->value), effort = ${name}_size(drive->effort);
    REAL side = (REAL)(distance <= w->least_move ? 0 : target > w->value ? 1 : -1), level = side * w->value;
    REAL least = w->least_move + LEAST_PROGRESS * distance;
    int pushing, progress;

    if (side != w->side || side == 0) {
        w->side = side;
        w->coasting = 0;
        w->stalled = 0;
        w->trough = level;
        w->effort_at_progress = effort;
@if model
        ${name}_believe(w, level - side * w->step);
@end
        return 0;
    }
@if model
@else
    least += LEAST_PACE * ${name}_pace(w, level, drive->pushing);
@end
    /* Once the safe input has brought the output nearer, more input is a brake. */
    w->coasting = w->coasting && level > w->trough - least;
    pushing = drive->pushing || (effort - w->effort_at_progress > STRAINING && !w->coasting);
    progress = ${name}_progresses(w, level, least, pushing);
    if (progress) {
        w->effort_at_progress = effort;
        w->coasting = w->coasting || drive->resting;
    }
@if model
    {
        REAL span = AT(span, [j]), wait = integrates && distance > LASTING_ERROR * span ? PATIENCE : LARGEST;
        /* Near its target an output is believed now and then, or the weather would carry the model off. */
        int renews = distance < SMALL_ERROR * span && w->unconfirmed > RENEWAL * PATIENCE;

        if (pushing || w->start - level > LARGE_FALL * span) wait = LEAST_WAIT;
        if (drive->resting) wait = LARGEST;
        if (${name}_outruns(w, j, level, least, wait, progress || renews, pushing)) return 1;
    }
@else
    (void)j;
    (void)integrates;
@end
    return w->stalled > PATIENCE;
}
"""
