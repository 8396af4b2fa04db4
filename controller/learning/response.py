"""Whether each output follows the inputs, as a sensor on the plant does.

A long record proves even the faintest link, such as a driver's pull on a loose wire. So a response must be
more than chance, and of some size too.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal, special

from controller.learning.record import Record
from controller.learning.regression import Regression, Terms, regress
from protocol.arrays import Array
from protocol.errors import NeedMoreData

CHANCE = 1e-4  # that noise is taken for a response
SLOW_LAGS, SLOW_CHANCE = (8, 24, 72), 1e-9  # samples; and far less, since drift is slow too
FAINT = 0.04  # of an output's variance. A model that explains this much has a fit of 2 %
HORIZONS = (1, 4, 16, 64, 256, 1024)  # samples
ROWS_PER_HORIZON = 10
MOST_LEFT = 0.2  # of the evidence for a response, once a pick-up is allowed for
_ROUNDS = 4  # of fitting a pick-up and the noise in turn


def responds(fit: Regression, inputs: Sequence[int]) -> bool:
    """Whether the outputs are told better with these inputs than without, by more than chance."""
    added = fit.past_of(inputs)
    return not fit.chance(fit.columns.y, added, np.delete(fit.columns.past, added)) > CHANCE


def _responds_slowly(fit: Regression, scaled: Record) -> bool:
    """A slow plant's answer to a step or two is too gradual for the window, and shows only to low-passes."""
    depths = np.bincount(fit.terms.channel).tolist()
    slow = regress(scaled, Terms.window(depths, tuple(np.exp(-1 / np.array(SLOW_LAGS)))))
    of = slow.columns
    return slow.chance(of.y, of.past_u[slow.terms.pole[of.past_u] > 0], of.past_y) < SLOW_CHANCE


def _information(fit: Regression) -> float:
    of = fit.columns
    return fit.information(of.y, of.past_u, of.past_y)


def unresponsive_outputs(fit: Regression, scaled: Record) -> list[int]:
    """The outputs that do not follow the inputs. Raises NeedMoreData if that is all of them."""
    inputs, u = range(fit.inputs), scaled.liveliest().u
    if not (responds(fit, inputs) or _responds_slowly(fit, scaled)):
        raise NeedMoreData(
            "the outputs show no response to the inputs that can be told from noise or drift. Check that the "
            "right channels are chosen and connected, move the inputs further and more often, or record for "
            "longer. A sensor that is unplugged or stuck gives such data."
        )
    each = [fit.of_output(j) for j in range(fit.outputs)]
    felt = [responds(one, inputs) for one in each]
    faint = [
        _is_drowned(one, u) or (real and _is_pick_up(one, u)) for one, real in zip(each, felt, strict=True)
    ]
    if any(real and not small for real, small in zip(felt, faint, strict=True)):
        return [j for j in range(fit.outputs) if faint[j] or not felt[j]]
    # A disturbance that several outputs share can drown each of them, and still cancel between them.
    shared = _information(fit) - sum(_information(one) for one in each)
    if shared > FAINT or not any(faint):
        return []
    raise NeedMoreData(
        "from the inputs, the model predicts no better than the mean: they explain under "
        f"{FAINT:.0%} of how the outputs vary. A sensor may be unplugged, stuck or picking up interference. "
        "Check the sensor and the actuator, or move the inputs further and record for longer."
    )


def _is_drowned(fit: Regression, u: Array) -> bool:
    """Whether the inputs' effect on one output is faint beside what cannot be foreseen, at every horizon.

    Sensor noise hides a slow plant's response over a short horizon, and drift hides it over a long one.
    """
    A, B = fit.polynomials()
    pushes = sum(np.convolve(column, b[0], "valid") for column, b in zip(u.T, B.T, strict=True))
    for horizon in HORIZONS:
        if horizon > max(1, len(u) / ROWS_PER_HORIZON):
            break
        memory = signal.lfilter([1.0], A[:, 0, 0], signal.unit_impulse(horizon))
        caused = signal.convolve(pushes, memory, "valid").var()
        if not caused < FAINT * (caused + fit.noise_root()[0, 0] ** 2 * (memory**2).sum()):
            return False
    return True


def _is_pick_up(fit: Regression, u: Array) -> bool:
    """Whether one output is a faint copy of the inputs, with no lag, on top of a motion of its own.

    That is y(k) = c·u(k − 1) + v(k), where v follows from its own past, as hum and a floating pin do.
    """
    m, d, channel = fit.inputs, len(fit.terms), fit.terms.channel
    own = np.r_[d, np.flatnonzero(channel == m)[:-1]]
    y = fit.factor[:, own]  # now, and at each lag
    before = np.stack([fit.factor[:, np.flatnonzero(channel == i)[: len(own)]] for i in range(m)], axis=2)
    c = fit.polynomials()[1][1, 0]
    for _ in range(_ROUNDS):
        v = y - before @ c
        whiten = np.r_[1, -np.linalg.lstsq(v[:, 1:], v[:, 0])[0]]
        c = np.linalg.lstsq(whiten @ before, y @ whiten)[0]
    left = (((y - before @ c) @ whiten) ** 2).sum()
    # The lags of v reach one sample less far than those of y, so its rival is cut down to match.
    rival = np.linalg.qr(fit.factor[:, np.r_[np.flatnonzero(channel < m), own[::-1]]], mode="r")
    misfit, loss = fit.freedom * np.log(left / np.array([np.diag(rival)[-1], fit.factor[d, d]]) ** 2)
    spare = (channel < m).sum() - m
    # A true response that is barely told from chance cannot be told from a pick-up either.
    explains_most = loss - spare < MOST_LEFT * fit.freedom * _information(fit)
    fits = spare and special.chdtrc(spare, max(misfit, 0)) > CHANCE
    return bool((u @ c).var() < FAINT and fits and explains_most)
