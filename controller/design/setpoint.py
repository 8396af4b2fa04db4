"""Aiming a gain at a setpoint: the steady input for it, and integral action to hold it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from controller.core.controller import Tracking
from controller.core.limits import Limits
from controller.design.integral import RATES, IntegralDesign, has_integral_action
from controller.design.nominal import NominalLoop, nominal_loop
from controller.design.warm_start import MARGINAL, steady_state
from controller.linalg import minimal, spectral_radius
from controller.model.gain import MAX_STATES, Gain, at_level
from protocol.arrays import Array, vector
from protocol.errors import Refusal

_CAUTION = 4  # an unchecked rate is this many times slower than the model alone would allow
_NO_STEADY_GAIN = 1e-6  # of a fitted zero at DC, in spreads
_RANGE_SLACK = 0.02  # of the learned range
_INPUT_SLACK = 0.15  # of the input's span, by which a model's steady input may be off
_CHECKS = 8  # the most rates that are put to the caller's check


def with_integral_action(gain: Gain, model_source: Gain | None = None) -> Gain:
    """The gain in a form that can hold a setpoint. Raises Refusal, with the reason, if there is none.

    A gain with neither integral action nor a plant borrows the model of `model_source`.
    """
    integrates = has_integral_action(gain)
    if gain.schedule or (integrates and gain.plant is None):
        return gain
    if gain.plant is None:
        gain = _with_borrowed_model(gain, model_source)
    _require_steady_control(gain)
    return gain if integrates else _with_load_observer(gain)


def with_setpoint(gain: Gain, setpoint: Array, limits: Limits, forced: bool = False) -> Gain:
    """A gain from `with_integral_action`, with `setpoint` in y0 and its model's steady input as u0.

    An angle is taken in the turn that is nearest to the gain's own, where its model was learned.
    Raises Refusal, with the reason, for a setpoint that cannot be held. A steady input past its limits is no
    such reason if the setpoint is `forced`, nor for a surveyed gain, whose range `doubt_about` looks after.
    """
    held, y0 = gain.roles.held, gain.y0.copy()
    wanted = vector("the setpoint", setpoint, len(held))
    y0[held] = setpoint = wanted + limits.of_held.turns(wanted, gain.setpoint)
    for j in (j for j in held if not limits.y_min[j] < y0[j] < limits.y_max[j]):
        raise Refusal(
            f"the setpoint {y0[j]:g} for {limits.names.output(j)} is not inside its limits, "
            f"{limits.y_min[j]:g} to {limits.y_max[j]:g}. Choose one between them."
        )
    if gain.plant is None:
        return replace(gain, y0=y0)
    if gain.schedule:
        return at_level(gain, y0)
    if forced or gain.learned_range is not None:
        limits = replace(limits, u_min=limits.u_min - np.inf, u_max=limits.u_max + np.inf)
    u0 = _steady_input(gain, setpoint, limits)
    if gain.roles.has_free:
        y0 = gain.y0 + steady_shift(gain)[gain.inputs :, held] @ (setpoint - gain.setpoint)
        y0[held] = setpoint
    return replace(gain, u0=u0, y0=y0)


def is_unlearned(gain: Gain, setpoints: Array) -> NDArray[np.bool_]:
    """For each value, whether a survey left it out. An angle counts in any turn."""
    if gain.learned_range is None:
        return np.zeros(setpoints.shape, dtype=bool)
    return _is_outside(gain, setpoints, *gain.learned_range)


def out_of_range(gain: Gain, limits: Limits) -> str | None:
    """Why the rig must not be led to the setpoint that a gain brings from a file, with the remedy."""
    y, held = gain.setpoint + limits.of_held.turns(gain.setpoint, gain.setpoint), limits.of_held
    what, (low, high) = "output limits", (held.y_min, held.y_max)
    outside = (y < low) | (y > high)
    if limits.working_range is not None:
        what, (low, high) = "working range", limits.working_range
        outside |= _is_outside(gain, y, low, high)
    for j in np.flatnonzero(outside):
        return (
            f"the gain's own setpoint, {y[j]:.5g} for {limits.of_held.names.output(j)}, is outside the "
            f"{what}, {low[j]:g} to {high[j]:g}, so the rig is not led there. Give a setpoint inside it, "
            "now or as regulation.setpoint in the rig file, or learn again."
        )
    return limits.unkept(y)


def _is_outside(gain: Gain, setpoints: Array, low: Array, high: Array) -> NDArray[np.bool_]:
    wrap, off_centre = np.array(gain.roles.wrap)[gain.roles.held], setpoints - (low + high) / 2
    off_centre -= wrap * np.round(off_centre / np.where(wrap > 0, wrap, np.inf))
    return np.asarray(np.abs(off_centre) > (0.5 + _RANGE_SLACK) * (high - low))


def doubt_about(gain: Gain, limits: Limits) -> str | None:
    """Why a surveyed gain may not hold its y0, with the remedy."""
    if gain.learned_range is None:
        return None
    (low, high), wanted = gain.learned_range, limits.working_range
    for j in np.flatnonzero(is_unlearned(gain, gain.setpoint)):
        remedy = "widen regulation.setpoint_min and setpoint_max, and learn again"
        if wanted is not None and not _is_outside(gain, gain.setpoint, *wanted)[j]:
            remedy = "`relearn`, and let it cover the whole working range"
        return (
            f"the setpoint {gain.setpoint[j]:g} for {limits.of_held.names.output(j)} is outside the learned "
            f"range, {low[j]:.4g} to {high[j]:.4g}, so the model is a guess there. To learn there, {remedy}."
        )
    # Each output has been to each end of its range, but not with every other at any level.
    u = gain.plant.rest(gain.setpoint)[1] if gain.plant and gain.schedule else gain.u0
    slack = _INPUT_SLACK * (limits.u_max - limits.u_min)
    for i in np.flatnonzero((u < limits.u_min - slack) | (u > limits.u_max + slack)) if len(u) > 1 else ():
        return (
            f"by the model, holding this setpoint needs {limits.names.input(i)} at {u[i]:.4g}, outside its "
            f"limits, {limits.u_min[i]:g} to {limits.u_max[i]:g}. Choose setpoints nearer to each other."
        )
    return None


def steady_shift(gain: Gain) -> Array:
    """How col(u, y) at rest moves with each setpoint and load, by the gain's model. Without one, u stays.

    It has a column for each output, which is 0 for the other roles.
    """
    m, p, held, loads = gain.inputs, gain.outputs, gain.roles.held, gain.roles.loads
    shift, given = np.zeros((m + p, p)), held + loads
    loop = nominal_loop(gain) if gain.plant else None
    if loop is not None and loop.stable:
        Y, U = _equilibria(loop)
        if np.linalg.svd(Y[held], compute_uv=False)[-1] > _NO_STEADY_GAIN:
            shift[:, held] = np.vstack([U, Y]) @ np.linalg.pinv(Y[held])
        if loads:
            shift[:m, loads] = -loop.K @ np.linalg.solve(np.eye(gain.states) - loop.closed, loop.L[:, loads])
        shift = np.concatenate([loop.u_scale, loop.y_scale])[:, None] * shift / loop.y_scale
    shift[m:][given] = np.eye(p)[given]
    return shift


def state_at_rest(gain: Gain) -> Array:
    """T such that η = T·(y − y0) while the plant rests at y."""
    return np.column_stack([steady_state(gain, shift) for shift in steady_shift(gain).T])


def resting_state(gain: Gain, y: Array) -> Array:
    return gain.schedule.state_at_rest(y) if gain.schedule else state_at_rest(gain) @ (y - gain.y0)


def tracking(gain: Gain) -> Tracking | None:
    """The terms with which a reference r acts as `with_setpoint(gain, r)` does, with η running on.

    A schedule has its own.
    """
    if gain.schedule:
        return None
    shift, rest = steady_shift(gain)[:, gain.roles.held], state_at_rest(gain)[:, gain.roles.held]
    to_state = rest - gain.G1 @ rest - gain.G2 @ shift
    if spectral_radius(gain.G1) < MARGINAL:
        to_state[:] = 0.0  # but for rounding
    return Tracking(to_state, shift[: gain.inputs] + gain.K @ rest, shift[gain.inputs :])


def choose_integral_rate(gain: Gain, accepts: Callable[[Gain], bool]) -> float | None:
    """The briskest rate with good margins whose gain `accepts` passes, or None if there is none."""
    if gain.plant is None or has_integral_action(gain):
        return None
    try:
        _require_steady_control(gain)
    except Refusal:
        return None
    design = IntegralDesign(gain)
    return next((rate for rate in islice(design.good_rates(), _CHECKS) if accepts(design.at(rate))), None)


def _with_load_observer(gain: Gain) -> Gain:
    design = IntegralDesign(gain)
    try:
        rate = gain.integral_rate or next(design.good_rates()) / _CAUTION
        aimed = design.at(min(rate, RATES[0]))
    except (StopIteration, np.linalg.LinAlgError):
        raise Refusal(
            "no integral action has sound margins on the learned model, which is close to a zero at DC. "
            "Learn again from a longer record with slow steps."
        ) from None
    if aimed.states > MAX_STATES:
        raise Refusal(
            f"with integral action the gain would have {aimed.states} states, and the limit is "
            f"{MAX_STATES}. Use a gain of lower order."
        )
    return aimed


def _with_borrowed_model(gain: Gain, model_source: Gain | None) -> Gain:
    """The same feedback around the model's operating point, with its predictor running beside it."""
    if (
        model_source is None
        or model_source.plant is None
        or (model_source.inputs, model_source.roles.names) != (gain.inputs, gain.roles.names)
    ):
        raise Refusal(
            "the gain has neither integral action nor a model of the plant, so it cannot hold a "
            "setpoint. Let etaloop learn a gain first, or give a PID with ki above 0 on every channel."
        )
    model = nominal_loop(model_source)
    if max(spectral_radius(model.G1), spectral_radius(gain.G1)) >= 1:
        raise Refusal(
            "the gain has states that never settle, so integral action cannot be added to it. "
            "Use a learned gain, or one with integral action on every output."
        )
    G1, G2, C = minimal(model.G1, np.hstack([model.B, model.L]), model.C)
    C = np.pad(C * model.y_scale[:, None], ((0, 0), (gain.states, 0)))
    return replace(
        gain,
        G1=block_diag(gain.G1, G1),
        G2=np.vstack([gain.G2, G2 / np.concatenate([model.u_scale, model.y_scale])]),
        K=np.pad(gain.K, ((0, 0), (0, len(G1)))),
        u0=model_source.u0,
        y0=model_source.y0,
        C=C,
        integral_rate=None,
        plant=model_source.plant,
    )


def _equilibria(loop: NominalLoop) -> tuple[Array, Array]:
    """(Y, U): the model rests at y = Y·c and u = U·c for every c, and col(Y, U) is orthonormal.

    Unlike a DC gain, this stays finite for a plant that integrates.
    """
    q_to_y, q_to_u, _ = loop.steady_gains()
    basis = np.linalg.qr(np.vstack([q_to_y, q_to_u]))[0]
    return basis[: len(q_to_y)], basis[len(q_to_y) :]


def _require_steady_control(gain: Gain) -> None:
    loop, held = nominal_loop(gain), gain.roles.held
    if not loop.stable:
        raise Refusal(
            "the gain does not stabilise the learned model of the plant, and a destabilising gain cannot "
            "hold a setpoint. Learn again, or set another gain."
        )
    # A fitted zero at DC is off by a fraction of the noise.
    noise = np.sqrt(np.abs(np.diag(loop.innovation)[held]).max())
    weakest = np.linalg.svd(_equilibria(loop)[0][held], compute_uv=False)[-1]
    if weakest < np.clip(noise / 4, _NO_STEADY_GAIN, 0.01):
        what = "the output" if len(held) == 1 else "the outputs independently"
        raise Refusal(
            f"by the learned model a constant input does not move {what} (a zero at DC), so no setpoint "
            "can be held. Regulate without one, or measure an output that a constant input moves."
        )


def _steady_input(gain: Gain, setpoint: Array, limits: Limits) -> Array:
    """The input nearest to the gain's u0 that holds the model at `setpoint`."""
    loop, u_min, u_max, names = nominal_loop(gain), limits.u_min, limits.u_max, limits.names
    (Y, U), held = _equilibria(loop), gain.roles.held
    Y, scale = Y[held], loop.y_scale[held]
    move = (setpoint - gain.setpoint) / scale
    if not np.abs(move).max() < 1e100:
        raise Refusal("the setpoint is far beyond anything the plant has shown. Choose a nearer one.")
    c = np.linalg.lstsq(Y, move, rcond=None)[0]
    slack = 0.05 * np.linalg.norm(move) + 3 * np.sqrt(np.abs(np.diag(loop.innovation)[held])) + 1e-9
    if (np.abs(Y @ c - move) > slack).any():
        values = zip(held, gain.setpoint + Y @ c * scale, strict=True)
        nearest = ", ".join(f"{value:.4g} for {names.output(j)}" for j, value in values)
        raise Refusal(
            f"{gain.inputs} input(s) cannot hold {len(held)} outputs at values chosen freely. "
            f"The nearest setpoint that can be held is {nearest}. To let an output settle where it will, "
            'give it the role "free" in channels.roles.'
        )
    low, high, step = (u_min - gain.u0) / loop.u_scale, (u_max - gain.u0) / loop.u_scale, U @ c
    if gain.inputs > len(held) and ((step < low) | (step > high)).any() and (low < high).all():
        step = _shared_out(step, U @ np.linalg.svd(Y)[2][len(held) :].T, low, high)
    u0 = gain.u0 + step * loop.u_scale
    for i in np.flatnonzero((step < low - 1e-6) | (step > high + 1e-6)):
        raise Refusal(
            f"holding this setpoint needs {names.input(i)} at {u0[i]:.4g}, outside its limits, {u_min[i]:g} "
            f"to {u_max[i]:g}. Choose a nearer setpoint. If the model is wrong there, force it."
        )
    return np.clip(u0, u_min, u_max)


def _shared_out(step: Array, idle: Array, low: Array, high: Array) -> Array:
    """Shift `step` along `idle`, the inputs that move no output, into the limits if that is possible."""
    fixed = np.eye(len(step)) - idle @ np.linalg.pinv(idle)
    rows = np.vstack([fixed, 1e-5 * np.eye(len(step))])
    within = lsq_linear(rows, rows @ step, bounds=(low, high), method="bvls", tol=1e-15).x
    return within if np.abs(fixed @ (within - step)).max() < 1e-6 * (1 + np.abs(step).max()) else step
