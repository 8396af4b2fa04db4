"""A small pulse of the input, and how strongly the reading answers it."""

from dataclasses import replace
from math import ceil

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared

from controller.core.limits import Limits
from controller.design.closed_loop import plant_model
from controller.learning.adapt.channel import Channel, Stretch
from controller.linalg import replay
from controller.model.gain import Gain
from protocol.arrays import Array

LEAST_PULSE, MOST_PULSE = 0.003, 0.016  # of the working range
PULSE_NOISES, PULSE_GROWTH = 7.0, 1.7  # a first pulse over the sensor's noise; each further one over the last
_RINGS = 1.4  # a power of its answer: a quicker plant moves further, and its loop rings too
_AS_PLANNED, _UNPLANNED = 1.6, 0.2  # the input's move over the pulse's; and the error for each time more
_BLUR = 1.2  # times the noise: a coarse sensor errs for many ticks on end, and can flatter a fit
_LAGS = -1.0, 0.0, 1.0, 2.0  # over the bandwidth
_LENGTHS = 2.0, 3.0  # over the bandwidth: else the input jumps, or feedback undoes it
_DEEPEST = 0.7  # of the way to the safe input, near which an actuator may do less than its model
_BEYOND = 0.2  # of the room past it, for a drive that pushes both ways and may rest there


def pulse_share(channel: Channel, asked: int, most: float) -> float:
    """The first is as small as the noise allows. The reading may move `most` times as far as the model."""
    first = max(PULSE_NOISES * channel.plant.sensors.noise[channel.j] / channel.span, LEAST_PULSE)
    return float(min(first * PULSE_GROWTH**asked, MOST_PULSE / max(most, 1) ** _RINGS))


def measured_answer(channel: Channel, model: Gain, window: Stretch, rows: int) -> tuple[float, float]:
    """(the reading's answer to the pulse in the last `rows`, over the model's; its standard error)

    The instrument is what ξ does to the input of the model's own loop, so noise does not bias it.
    """
    stretch = window.ending(window.end, rows)
    moves, pushes, planned = _equation(channel, stretch, stretch.xi - _states(model, stretch.xi) @ model.K.T)
    # A loop around a changed plant answers ξ in another phase, and so does one whose input is at its limit.
    shifted = np.transpose([np.roll(planned, round(lag / channel.bandwidth)) for lag in _LAGS])
    asked = shifted @ np.linalg.lstsq(shifted, pushes, rcond=None)[0]
    if not (felt := asked @ pushes) > 0:
        return 1.0, 1.0
    share = float(asked @ moves / felt)

    def found_in(signal: Array) -> float:
        return float(np.linalg.norm(scipy.signal.correlate(signal, asked)) / felt)

    # The error is what the instrument finds at other times. The fit may have taken up a load near the pulse.
    equations = (moves, pushes), _equation(channel, window, window.xi)[:2]
    by_chance = max(found_in(left - share * right) / np.sqrt(len(left)) for left, right in equations)
    blip = channel.a[1:] @ channel.filtered(np.eye(1, len(asked), 1)[0])[1:]
    by_noise = _BLUR * channel.plant.sensors.noise[channel.j] * found_in(blip)
    unplanned = max(np.linalg.norm(pushes) / np.linalg.norm(planned) - _AS_PLANNED, 0)
    return share, float(np.hypot(max(by_chance, by_noise), _UNPLANNED * unplanned))


def _equation(channel: Channel, stretch: Stretch, xi: Array) -> tuple[Array, Array, Array]:
    """(the reading's move; the model's for the input; and for `xi` alone)"""
    levels, (pushes,), holding, asked = channel.signals(stretch._replace(xi=xi), np.zeros(1))
    return channel.a[1:] @ levels[1:], pushes - holding, asked


def pulse(
    channel: Channel, law: Gain, limits: Limits, stretch: Stretch, share: float, and_back: bool
) -> Array:
    """ξ as ticks x m, first towards the safe value of the input that does most for the output.

    In the law's own loop, it moves no held output by more than `share` of its range. One that goes there
    `and_back` halves the answer's error, and costs the loop twice as much.
    """
    u, held = stretch.u.mean(axis=0), law.roles.held
    beyond = _BEYOND * np.minimum(limits.u_safe - limits.u_min, limits.u_max - limits.u_safe)
    depth = _DEEPEST * (limits.u_safe - u) + np.copysign(beyond, limits.u_safe - u)
    depth *= np.arange(len(u)) == np.abs(depth / (limits.u_max - limits.u_min) * channel.b[:, 0]).argmax()
    span = np.ptp(channel.plant.zone, axis=0)
    span = span if limits.working_range is None else np.minimum(span, np.ptp(limits.working_range, axis=0))
    free = (limits.u_max - stretch.u.max(axis=0)).clip(0), (stretch.u.min(axis=0) - limits.u_min).clip(0)

    def largest(law: Gain, signs: list[int], length: float) -> Array:
        xi = np.outer(np.repeat(signs, ceil(length / channel.bandwidth)), depth)
        states = _states(law, padded := np.pad(xi, ((0, 3 * len(xi)), (0, 0))))
        inputs = padded - states @ law.K.T
        needed = np.abs(inputs) * (inputs * depth <= 0) / np.where(inputs > 0, *free)
        return xi / max(np.abs(states @ law.C[held].T / span).max() / share, np.nanmax(needed, initial=1))

    # Feedback undoes a pulse only as far as the input has room. One that needs none may be the larger.
    kinds = (law, [1, -1] if and_back else [1]), (replace(law, K=0 * law.K), [1])
    return max((largest(*kind, length) for kind in kinds for length in _LENGTHS), key=np.linalg.norm)


def _states(law: Gain, xi: Array) -> Array:
    """What ξ does to η in the law's own loop."""
    A, B, _, _ = plant_model(law)
    return replay(A - B @ law.K, xi @ B.T, np.zeros(law.states))[:-1]
