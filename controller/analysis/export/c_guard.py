"""The guard in C: its state, the model that it runs on the inputs alone, and its work in a tick."""

import numpy as np

from controller.analysis.export.c_guard_rules import RULES, THRESHOLDS
from controller.analysis.export.c_plan import Plan
from controller.analysis.export.c_text import Part, rendered
from controller.core.guard.drive import BREAKAWAYS, FRICTION, Drive
from controller.design.closed_loop import plant_model
from controller.design.guard_plan import main_inputs
from controller.design.setpoint import state_at_rest
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

_LOAD_MEMORY = 64.0  # ticks over which the innovation is averaged

_TYPES = """
/* What the guard remembers of one output. */
typedef struct {
    ETALOOP_REAL value, step, held, count, rounding, resolution, roughness, least_move;
    ETALOOP_REAL innovation, change, turns, recent_step, effort_at_change;
    ETALOOP_REAL side, stalled, trough, effort_at_progress;
@if model
    ETALOOP_REAL start, lowest, expected_at_lowest, unconfirmed;
    ETALOOP_REAL moved, moved_at_change, confirmed, coast, blind[${NAME}_STATES], drift[${NAME}_STATES];
    unsigned char believed, stuck;
@else
    ETALOOP_REAL longest_hold, driven, pushed, pushed_from, made, pace, pace_side, pace_level;
@end
    unsigned char coasting;
} ${name}_guard_watch;

typedef struct {
    ${name}_guard_watch watches[$watched];
    ETALOOP_REAL demand[${NAME}_INPUTS];
@if model
    ETALOOP_REAL x[${NAME}_STATES], load[${NAME}_OUTPUTS], samples;
@end
} ${name}_guard_state;
"""

_CODE = """
@if model
/* Runs the model of one output on the inputs alone, from where its reading was last believed.
 * `drift` is (A - I) x, and `push` is B (u - u0). */
static void ${name}_run_blind(${name}_guard_state *guard, int which, const REAL *drift, const REAL *push)
{
    ${name}_guard_watch *w = &guard->watches[which];
    int j = (int)AT(watched, [which]);
    int first = guard->samples == 0, changed = first || w->step != 0 || w->stuck;
    int restarts = first || (changed && w->believed);
    REAL next[STATES], moved = 0;

    if (restarts) w->moved = 0;
    if (restarts || w->believed) w->confirmed = w->moved;
    if (changed) w->moved_at_change = w->moved;
    for (int i = 0; i < STATES; i++) {
        next[i] = 0;
        if (restarts) {
            w->drift[i] = drift[i];
            for (int k = 0; k < OUTPUTS; k++) w->drift[i] += AT(model_L, [i][k]) * guard->load[k];
        } else {
            for (int k = 0; k < STATES; k++) next[i] += AT(model_A, [i][k]) * w->blind[k];
        }
        next[i] = TAMING * next[i] + push[i] + w->drift[i];
        moved += AT(model_C, [j][i]) * next[i];
    }
    for (int i = 0; i < STATES; i++) w->blind[i] = next[i];
    w->coast = (moved - w->moved) * AT(coasting, [j]);
    w->moved = moved;
}

/* The innovation e, and the parts of the predictor's step that do not depend on it. */
static void ${name}_predict(${name}_state *state, const REAL *y, REAL *e, REAL *drift, REAL *push)
{
    REAL *x = state->guard.x;

    for (int i = 0; state->guard.samples == 0 && i < STATES; i++) {
        for (int j = 0; j < OUTPUTS; j++) x[i] += AT(model_rest, [i][j]) * (y[j] - AT(y0, [j]));
    }
    for (int j = 0; j < OUTPUTS; j++) {
        e[j] = y[j] - AT(y0, [j]);
        for (int i = 0; i < STATES; i++) e[j] -= AT(model_C, [j][i]) * x[i];
        if (AT(is_load, [j]) > 0) state->guard.load[j] = e[j];
    }
    for (int i = 0; i < STATES; i++) {
        drift[i] = -x[i];
        push[i] = 0;
        for (int k = 0; k < STATES; k++) drift[i] += AT(model_A, [i][k]) * x[k];
        for (int k = 0; k < INPUTS; k++) push[i] += AT(model_B, [i][k]) * (state->u[k] - AT(model_u0, [k]));
    }
}

@end
/* Returns the cause of a fault, or 0. */
static int ${name}_judge(${name}_state *state, int which, REAL y, REAL innovation)
{
    ${name}_guard_watch *w = &state->guard.watches[which];
    ${name}_drive drive = ${name}_drive_of(state, (int)AT(driver, [which]));
    int j = (int)AT(watched, [which]), setpoint = (int)AT(its_setpoint, [which]);
@if holds
    REAL target = setpoint < 0 ? AT(y0, [j]) : AIM(setpoint);
@else
    REAL target = AT(y0, [j]);
@end

    ${name}_note(w, y, innovation);
    if (${name}_is_frozen(w, j, target, &drive)) return ${NAME}_CAUSE_FROZEN;
    if (setpoint >= 0) return ${name}_is_deaf(w, j, target, &drive, INTEGRATES) ? ${NAME}_CAUSE_NO_ANSWER : 0;
@if model
    w->believed = 1; /* a free output has no target to miss */
@end
    return 0;
}

static int ${name}_guard(${name}_state *state, const REAL *y)
{
@if model
    ${name}_guard_state *guard = &state->guard;
    REAL e[OUTPUTS], drift[STATES], push[STATES], samples = ${name}_clamp(guard->samples + 1, 1, LOAD_MEMORY);

    ${name}_predict(state, y, e, drift, push);
@else
    const REAL *e = y;

@end
    for (int which = WATCHED - 1; which >= 0; which--) {
        int j = (int)AT(watched, [which]), cause = ${name}_judge(state, which, y[j], e[j]);
        if (cause) return ${name}_fail(state, cause, j);
@if model
        ${name}_run_blind(guard, which, drift, push);
        /* After the restart, so that a failure's first reading is not taken for a load. */
        guard->load[j] += (e[j] - guard->load[j]) / samples;
@end
    }
@if model
    guard->samples = samples;
    for (int i = 0; i < STATES; i++) {
        REAL step = drift[i] + push[i];
        for (int j = 0; j < OUTPUTS; j++) step += AT(model_L, [i][j]) * e[j];
        guard->x[i] += step;
    }
@end
    return 0;
}
@if goes_round

/* What the guard would remember, had output j always read `by` more. */
static void ${name}_shift_guard(${name}_state *state, int j, REAL by)
{
@if model
    for (int i = 0; i < STATES; i++) state->guard.x[i] += AT(model_offset, [i][j]) * by;
@end
    for (int which = 0; which < WATCHED; which++) {
        ${name}_guard_watch *w = &state->guard.watches[which];
        int k = (int)AT(watched, [which]);
@if model
        state->guard.load[k] += AT(unexplained, [k][j]) * by;
        w->innovation += AT(unexplained, [k][j]) * by;
@end
        if (k != j) continue;
        w->value = state->y[j];
        w->trough += w->side * by;
@if model
        w->start += w->side * by;
        w->lowest += w->side * by;
@else
        w->innovation += by;
        w->pushed_from += w->side * by;
        w->pace_level += w->pace_side * by;
@end
    }
}
@end
"""


def guard_types(plan: Plan, name: str) -> str:
    """For the header."""
    names = {"name": name, "NAME": name.upper(), "watched": len(plan.limits.roles.fed_back)}
    return rendered(_TYPES, plan, names) if plan.guard else ""


def guard_of(plan: Plan) -> Part:
    guard, model, roles = plan.guard, plan.model, plan.limits.roles
    drivers = main_inputs(plan.gain, plan.limits)
    assert guard and drivers
    wait, watched = float(guard.response_time or 0.0), roles.fed_back
    tables = {
        "watched": np.array(watched, dtype=float),
        "driver": np.array(drivers, dtype=float)[watched],
        "its_setpoint": np.array([roles.held.index(j) if j in roles.held else -1.0 for j in watched]),
        "friction": _friction(plan),
    }
    constants = THRESHOLDS | {"WATCHED": len(watched), "PATIENCE": wait}
    if model:
        tables |= {
            "span": np.array([facts.span for facts in guard.outputs]),
            "open_room": np.array([facts.open_room for facts in guard.outputs]),
            "coasting": np.array([facts.lag for facts in guard.outputs]),
            "safe_side": np.array([facts.safe_side for facts in guard.outputs]),
            "longest_hold": np.array([facts.longest_hold for facts in guard.outputs]),
            **_model_tables(plan.gain, plan.goes_round),
        }
        constants |= {"PATIENCE": guard.patience, "LEAST_WAIT": wait, "LOAD_MEMORY": _LOAD_MEMORY}
        # Without its sensor, an unstable mode would run away whatever the input did.
        constants["TAMING"] = 1 / max(spectral_radius(tables["model_A"]), 1.0)
    integrates = "state->given" if plan.added else str(int(plan.holds))
    return Part(RULES + _CODE.replace("INTEGRATES", integrates), tables, constants)


def _friction(plan: Plan) -> Array:
    """The share of each input's range that may fail to move the plant; 0 unless it pushes both ways."""
    limits = plan.limits
    rows = zip(limits.u_min, limits.u_max, limits.u_safe, strict=True)
    reversible = [Drive(*row, 0.0).reversible for row in rows]
    breakaway = plan.model.breakaway if plan.model else 0.0
    return np.where(
        reversible, np.maximum(FRICTION, BREAKAWAYS * breakaway / (limits.u_max - limits.u_min)), 0.0
    )


def _model_tables(gain: Gain, goes_round: bool) -> dict[str, Array]:
    assert gain.plant
    A, B, C, L = plant_model(gain)
    tables = {"model_A": A, "model_B": B, "model_C": C, "model_L": L, "model_u0": gain.u0}
    tables["model_rest"] = state_at_rest(gain)
    tables["is_load"] = np.isin(np.arange(gain.outputs), gain.roles.loads).astype(float)
    if goes_round:
        offset = np.linalg.solve(np.eye(gain.states) - gain.G1, L).astype(float)
        tables |= {"model_offset": offset, "unexplained": np.eye(gain.outputs) - C @ offset}
    return tables
