"""The sizes and tables with which law.c runs one gain on one rig."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import schur

from controller.core.controller import equations
from controller.core.guard.channel import Channel
from controller.core.guard.drive import Drive
from controller.core.limits import Limits
from controller.design.closed_loop import has_feedback, loop_matrix, plant_model
from controller.design.governor import plan_governor
from controller.design.guard_plan import at_its_middle, main_inputs, plan_guard
from controller.design.ramps import lead_for, ramp_responses
from controller.design.setpoint import state_at_rest, tracking, with_integral_action
from controller.design.warm_start import MARGINAL, steady_state
from controller.linalg import spectral_radius
from controller.model.gain import Gain, at_level
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.rig_setup import levels_of, limits_of, response_ticks
from protocol.arrays import Array
from protocol.errors import Refusal
from protocol.rig import Rig

_LAG_POINTS = 33  # across a schedule's levels
_SPARE_TURNS = 2.0  # beyond a schedule's levels; one turn back, its law is still linear
_MOST_SINGLE_TICKS = 2.0**20  # over which a float adds up the guard's evidence to within 3 %


@dataclass(eq=False)
class Export:
    """Each name is law.c's. A table's first index is the input, output, setpoint or state that it is for."""

    gain: Gain
    form: Gain  # with integral action, if it can have that; its first states are the gain's
    sizes: dict[str, float]  # which also say what parts are compiled
    tables: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    governing: list[str] = field(default_factory=list)  # the tables that only the governor reads
    to_eta: Array = field(default_factory=lambda: np.zeros(0))  # from the code's coordinates to the form's


def export_of(gain: Gain, rig: Rig, warn: Callable[[str], None]) -> Export:
    try:
        if not has_feedback(gain):
            raise Refusal("the gain has no feedback.")
        with refusing_wild_numbers():
            form, holds = with_integral_action(gain), True
    except Refusal as refusal:
        form, holds = gain, False
        warn(f"the C code cannot take a setpoint: {refusal}")
    held, limits = len(gain.roles.held), limits_of(rig, rig.channels(gain.outputs))
    sizes = {"STATES": gain.states, "INPUTS": gain.inputs, "OUTPUTS": gain.outputs, "SETPOINTS": held * holds}
    sizes |= {"HELD": held, "ADDED": form.states - gain.states}
    export = Export(gain, form, {"PERIOD": float(gain.period or rig.period), **sizes})
    for add in (_channels, _reference, _law, _governor, _guard):
        add(export, rig, limits)
    if not _survives_single_precision(export):
        warn("this gain needs double precision, which an AVR or ETALOOP_REAL=float does not have")
    return export


def _channels(export: Export, rig: Rig, limits: Limits) -> None:
    channels, levels, roles = rig.channels(export.gain.outputs), levels_of(rig), limits.roles
    export.sizes |= {"BAD_SAMPLES": rig.file.limits.bad_samples, "WRAPS": any(roles.wrap)}
    export.sizes["STEPPED"], endless, tables = bool(levels), np.isinf(limits.y_min), export.tables
    for name in ("u_min", "u_max", "u_safe", "u_step", "y_min", "y_max", "y_span"):
        tables[name] = getattr(limits, name)
    tables["u_step"] = np.minimum(limits.u_step, export.gain.u_step)
    tables |= {"u_range": limits.u_max - limits.u_min, "held": roles.held, "wrap": roles.wrap}
    tables["fed_back"] = np.isin(range(len(endless)), roles.fed_back)
    # An angle that may go round has no limits, but its sensor still has a range.
    tables["raw_min"] = np.where(endless, channels.y_min, -np.inf)
    tables["raw_max"] = np.where(endless, channels.y_max, np.inf)
    if levels:
        tables |= {"u_resolution": levels.step, "u_hold": levels.hold, "top_level": levels.top}
        tables["safe_level"] = np.rint((limits.u_safe - limits.u_min) / np.where(levels.step, levels.step, 1))


def _reference(export: Export, rig: Rig, limits: Limits) -> None:
    form, holds, wrap = export.form, bool(export.sizes["SETPOINTS"]), np.array(limits.of_held.roles.wrap)
    stride = export.tables["stride"] = rig.channels(form.outputs).setpoint_rate * export.sizes["PERIOD"]
    ramps, endless = holds and bool(np.isfinite(stride).any()), (wrap > 0) & np.isinf(limits.of_held.y_min)
    goes_round = holds and bool(endless.any()) and form.inputs >= len(wrap)
    # From η = 0, a surveyed gain's observer would take a cold plant for a huge load, and overshoot.
    surveyed = form.schedule is not None or form.learned_range is not None
    waits = surveyed or (holds and not export.sizes["ADDED"] and (ramps or bool(wrap.any())))
    export.sizes |= {"RAMPS": ramps, "GOES_ROUND": goes_round, "WAITS": waits}
    if form.schedule:
        zone = form.schedule.tables.levels[:, form.roles.held]
        levels = np.linspace(zone[0], zone[-1], _LAG_POINTS)
    else:  # it is the same at any level
        levels = np.array([form.setpoint, form.setpoint + 1 + np.abs(form.setpoint)])
    if ramps:
        lags = [np.full(len(wrap), lead_for(ramp_responses(form, level[None]))) for level in levels]
        export.tables |= {"lag_levels": levels.T, "lags": np.transpose(lags)}
    if goes_round:
        spare, top = np.where(endless, _SPARE_TURNS * wrap, np.inf), -1 if form.schedule else 0
        export.tables |= {"wound_min": levels[0] - spare, "wound_max": levels[top] + spare}


def _law(export: Export, rig: Rig, limits: Limits) -> None:
    """The daemon's `equations`, on z = col(η, r, signals) in deviations, and as the change of η."""
    form, schedule, tables = export.form, export.form.schedule, export.tables
    n, m, p, held = form.states, form.inputs, form.outputs, len(form.roles.held)
    update, readout = equations(form, tracking(form) if export.sizes["SETPOINTS"] else None)
    eta, signals, r, _ = np.split(np.arange(update.shape[1]), [n, -held - 1, -1])
    update = (update - np.eye(*update.shape))[:, np.r_[eta, r, signals]]
    blocks = readout[2 * p :, np.r_[eta, r]].reshape(m, -1, n + held)
    export.sizes |= {"SCHEDULED": bool(schedule), "PREDICTS": bool(form.plant)}
    export.sizes["CHAINED"] = bool(schedule and schedule.tables.chains)
    if schedule:
        curves, rest, to_eta, from_eta = schedule.tables, schedule.rest, np.eye(n), np.eye(n)
        by_steady = (np.eye(m, rest.shape[1] - p) + schedule.K @ rest[:, p:]).transpose(1, 0, 2)
        tables |= {name: getattr(curves, name).T for name in ("inputs", "efforts", "holding", "strength")}
        tables |= {name: getattr(curves, name) for name in ("paired", "coupling", "centre")}
        tables |= {"levels": curves.levels[:, curves.paired].T, "u0": np.zeros(m), "load": blocks[:, -1]}
        tables["acting"] = np.arange(m) + (n - m if schedule.delay else n + held)
        blocks = np.concatenate([blocks[:, :-1], by_steady], axis=2)
        if curves.chains:
            link, first = np.zeros((m, m)), np.arange(m)
            for chain in curves.chains:
                link[np.ix_(chain, chain)], first[chain] = 1 + np.tri(len(chain), k=-1), chain[0]
            tables |= {"link": link, "first": first, "worth": curves.worth}
            tables["effort_ends"] = curves.efforts[[0, -1]].T
    else:
        update[:, : n + held] += form.G2[:, :m] @ blocks[:, 0]  # the signal is u − demand
        to_eta, from_eta = _integrators_apart(form, limits)
        settles = form.plant and (export.sizes["SETPOINTS"] or export.sizes["WAITS"])
        rest = state_at_rest(form) if settles else np.zeros((n, p))
        if export.sizes["ADDED"]:
            blocks = np.concatenate([blocks, blocks * (np.arange(n + held) < export.gain.states)], axis=1)
        tables |= {"u0": form.u0, "centre": form.y0}
    if export.sizes["GOES_ROUND"]:
        tables["offset"] = from_eta @ _offset(form)
    update[:, :n], blocks[..., :n] = update[:, :n] @ to_eta, blocks[..., :n] @ to_eta
    tables |= {"update": from_eta @ update, "rest": from_eta @ rest, "readout": blocks}
    tables |= {"predict": readout[:p, :n] @ to_eta, "y0": form.y0}
    export.to_eta = to_eta


def _governor(export: Export, rig: Rig, limits: Limits) -> None:
    form, held = export.form, limits.of_held
    plan = plan_governor(form, limits) if export.sizes["SETPOINTS"] else None
    keep, written = np.array([held.keep_min, held.keep_max]).T, np.array(limits.keep_written)
    allowed = np.where(written, keep, [-np.inf, np.inf])
    export.tables |= {"allowed": allowed} if export.sizes["SETPOINTS"] else {}
    asked = np.isfinite(allowed).any() or (plan and set(plan.outputs) - set(plan.held))
    export.sizes |= {"KEEPS": plan is not None, "KEEP_ASKED": bool(asked)}
    if plan is None:
        return
    levels = slice(None if form.schedule else 1)
    rows = plan.rows[levels].copy()
    rows[..., : form.states] = rows[..., : form.states] @ export.to_eta
    tables = {"rows": rows, "firm": plan.firm[levels], "keep": plan.keep.T, "room": plan.room}
    tables |= {"kept": np.array(plan.outputs), "rates": plan.rates}
    tables["kept_setpoint"] = np.array([plan.held.index(j) if j in plan.held else -1 for j in plan.outputs])
    tables["yields_to"] = np.where(np.isnan(plan.yields_to.T), [np.inf, -np.inf], plan.yields_to.T)
    if form.schedule:
        tables["kept_levels"] = plan.levels.T
    export.tables, export.governing = export.tables | tables, list(tables)


def _integrators_apart(form: Gain, limits: Limits) -> tuple[Array, Array]:
    """From and to coordinates in which the controller's dynamics are triangular, with the integrators last.

    No other state then feeds an integrator, so no rounding of a table can make one leak. The states are
    first scaled by their effect, so that mixing them costs no digits.
    """
    step = form.G1 / max(spectral_radius(form.G1), 1.0)
    seen = form.K / (limits.u_max - limits.u_min)[:, None]
    if form.plant:
        seen = np.vstack([seen, form.C / np.where(form.plant.y_spread, form.plant.y_spread, 1.0)[:, None]])
    effect = np.full(form.states, np.finfo(np.float32).tiny ** 0.5)
    for _ in range(form.states):
        effect, seen = np.maximum(effect, np.abs(seen).max(axis=0)), seen @ step
    change = effect[:, None] * (form.G1 - form.G2[:, : form.inputs] @ form.K) / effect - np.eye(form.states)
    basis = schur(change, sort=lambda real, imaginary: np.hypot(real, imaginary) > 1 - MARGINAL)[1]
    return basis / effect[:, None], basis.T * effect


def _offset(form: Gain) -> Array:
    """How η at rest moves with each signal."""
    if form.schedule:
        return np.asarray(np.linalg.solve(np.eye(form.states) - form.schedule.G1, form.schedule.G2), float)
    return np.column_stack([steady_state(form, shift) for shift in np.eye(form.G2.shape[1])])


def _guard(export: Export, rig: Rig, limits: Limits) -> None:
    gain, roles, drivers = at_its_middle(export.gain), limits.roles, main_inputs(export.gain, limits)
    model_source = gain if spectral_radius(gain.G1) < 1 else None
    plan = plan_guard(model_source, limits, response_ticks(rig)) if drivers else None
    export.sizes |= {"WATCHED": len(roles.fed_back) if plan else 0, "MODELLED": bool(plan and plan.model)}
    lagless = plan.model.lagless if plan and plan.model else ()
    export.sizes["LAGLESS"] = bool(lagless)
    if lagless:
        export.tables["lagless"] = np.isin(range(gain.outputs), lagless)
    export.sizes["CROSS_CHECKS"] = bool(plan and any(output.cross_checked for output in plan.outputs))
    if plan is None or drivers is None:
        return
    tables, outputs, model, n = export.tables, range(gain.outputs), plan.model, gain.states
    export.constants |= {"RESPONSE_TIME": plan.response_time, "PATIENCE": plan.patience}
    export.constants |= {"PASSING": plan.passing, "IN_TURN": plan.in_turn}
    modelled = ("safe_side", "low", "high", "span", "open_room", "lag", "cross_checked") if model else ()
    tables |= {name: [getattr(one, name) for one in plan.outputs] for name in ("longest_hold", *modelled)}
    tables |= {"watched": roles.fed_back, "is_held": np.isin(outputs, roles.held)}
    tables["team"] = [np.isin(range(gain.inputs), plan.outputs[j].team or drivers[j]) for j in outputs]
    breakaway = model.breakaway if model else 0 * limits.u_min
    drives = list(map(Drive, limits.u_min, limits.u_max, limits.u_safe, breakaway))
    tables["friction"] = [drive.friction * drive.reversible for drive in drives]
    tables["may_be_far"] = [Channel(plan, j, roles.held, drives).may_be_far for j in outputs]
    if model:
        tables |= {"by_state": model.A - np.eye(n), "by_input": model.B, "by_innovation": model.L}
        tables |= {"to_output": model.C, "model_u0": gain.u0, "model_y0": gain.y0}
        tables |= {"acting_min": model.acting[0], "acting_max": model.acting[1]}
        tables |= {"model_rest": state_at_rest(gain), "is_load": np.isin(outputs, roles.loads)}
        export.constants["TAMED"] = 1 - 1 / model.growth
    if export.sizes["CROSS_CHECKS"]:
        tables["rise"] = [one.rise for one in plan.outputs]
        tables["pull"] = [one.pull / (limits.u_max - limits.u_min) for one in plan.outputs]
    if model and export.sizes["GOES_ROUND"]:
        offset = np.linalg.solve(np.eye(n) - gain.G1, model.L)
        tables |= {"model_offset": offset, "unexplained": np.eye(gain.outputs) - model.C @ offset}


def _survives_single_precision(export: Export) -> bool:
    """Whether the numbers fit in a float, and a loop that was stable on the model still is once rounded."""
    with np.errstate(over="ignore"):
        tables = {name: np.array(table, np.float32).astype(float) for name, table in export.tables.items()}
    ticks = max([export.constants.get("PATIENCE", 0), *tables.get("u_hold", ())])
    law = (tables[name] for name in ("update", "readout", "rest", "u0", "y0"))
    if ticks > _MOST_SINGLE_TICKS or not all(np.isfinite(table).all() for table in law):
        return False
    form, update, n = export.form, tables["update"], export.form.states
    G1, G2 = np.eye(n) + update[:, :n], update[:, n + len(form.roles.held) :]
    if form.schedule is None:
        K = -tables["readout"][:, 0, :n]
        return _stays_stable(form, replace(form, G1=G1 + G2[:, : len(K)] @ K, G2=G2, K=K))
    if not all((np.diff(tables[axis]) > 0).all() for axis in ("inputs", "efforts", "levels")):
        return False
    K = -tables["readout"][..., :n].transpose(1, 0, 2)
    rounded = replace(form, schedule=replace(form.schedule, G1=G1, G2=G2, K=K))
    return all(_stays_stable(at_level(form, y), at_level(rounded, y)) for y in form.schedule.tables.levels)


def _stays_stable(gain: Gain, rounded: Gain) -> bool:
    if gain.plant is None:
        return True
    exact, single = (spectral_radius(loop_matrix(*plant_model(gain)[:3], law)) for law in (gain, rounded))
    return single < 1 or exact >= 1
