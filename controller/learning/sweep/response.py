"""From the periods of a sweep to the responses of the plant and of the loop, with their errors and margins.

With one experiment for each input, the plant at a line is P = Y·U⁻¹. That holds under any feedback. The
spectrum of several periods has bins between the harmonics, where there is only noise and the smooth trace of
the start. They give the error, and take that trace out (Pintelon and Schoukens' local polynomial method).
"""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from controller.design.margins import margins
from controller.linalg import frequency_response
from controller.model.gain import Gain
from controller.model.plant import Linear
from protocol.arrays import Array

DOUBTFUL, BENT = 0.1, 0.05  # of the magnitude: an error that is pointed out, from noise; from nonlinearity
USELESS, TOO_NOISY = 0.35, 0.2  # likewise: such a line is left out of the margins; such a median gives none
DISTORTED = 4.0  # times the noise's variance, at the harmonics that were left out
_NEIGHBOURS, _DEGREE, _QUIET_LINES = 8, 2, 4
_LEAST_ERROR = 1e-4  # for a simulated plant, which has no noise
_FINE = 600  # frequencies between which the margins are sought

NO_CROSSOVER = "the loop's gain does not cross 1 in the band that was measured. Try a lower f_min."
NO_PHASE_CROSSOVER = "the loop's phase does not reach −180° in the band that was measured."
NONLINEAR = "the plant is nonlinear at this size, as one that sticks is. Larger moves may have other margins."
UNCLEAR = (
    "over half of the loop's points are doubtful, so the margins are rough or missing. Give a larger "
    "amplitude or a lower f_min, or go to a setpoint at which the input is further from its limits."
)


class Measured(NamedTuple):
    """Of the inputs that were swept. Each is a stack, with one for each line."""

    plant: np.ndarray  # outputs x inputs
    variance: Array  # outputs x experiments, of Y
    inverse: np.ndarray  # U⁻¹
    distorted: np.ndarray  # outputs

    def error_of(self, left: np.ndarray, right: np.ndarray) -> Array:
        """The standard deviation of left·P·right."""
        return np.sqrt(np.abs(left) ** 2 @ self.variance @ np.abs(self.inverse @ right) ** 2)


def measured(u: Array, y: Array, lines: np.ndarray, rounds: int) -> Measured:
    """u and y are ticks x channels x experiments."""
    spectra, m = np.fft.rfft(np.concatenate([u - u[0], y - y[0]], axis=1), axis=0), u.shape[1]
    bins, harmonic = np.arange(len(spectra)), np.arange(1, (len(spectra) - 1) // rounds + 1)
    between, quiet = bins[bins % rounds > 0], np.setdiff1d(harmonic, lines)
    (U, Y), (rest_u, rest_y), noise_gain = _without_the_start(spectra, between, rounds * lines, m)
    plant = Y @ (inverse := np.linalg.pinv(U))
    noise = (np.abs(rest_y - plant[:, None] @ rest_u) ** 2).sum(axis=1) * noise_gain[:, None, None]
    # A nonlinear plant also answers at the harmonics that were left out, and as much at the lines.
    near = quiet[np.argsort(np.abs(quiet - lines[:, None]), axis=1)[:, :_QUIET_LINES]]
    (left_u, left_y), *_ = _without_the_start(spectra, between, rounds * near.ravel(), m)
    stray = left_y - between_lines(plant, lines, near.ravel()) @ left_u
    stray = (np.abs(stray) ** 2).reshape(*near.shape, *stray.shape[1:]).mean(axis=1)
    distorted = stray.sum(axis=2) > DISTORTED * noise.sum(axis=2)
    variance = np.where(distorted[..., None], np.maximum(stray, noise), noise)
    return Measured(plant, variance, inverse, distorted)


def _without_the_start(
    spectra: np.ndarray, between: np.ndarray, wanted: np.ndarray, m: int
) -> tuple[Any, ...]:
    """((U, Y) at the wanted bins; what is left at their neighbours; from its energy to a variance)"""
    near = between[np.argsort(np.abs(between - wanted[:, None]), axis=1, kind="stable")[:, :_NEIGHBOURS]]
    powers = (near - wanted[:, None])[..., None] ** np.arange(_DEGREE + 1.0)
    fit = np.linalg.pinv(powers)
    trace = np.einsum("ldn,lnce->ldce", fit, spectra[near])
    rest = spectra[near] - np.einsum("lnd,ldce->lnce", powers, trace)
    gain = (1 + (fit[:, 0] ** 2).sum(axis=1)) / (_NEIGHBOURS - _DEGREE - 1)
    return np.split(spectra[wanted] - trace[:, 0], [m], axis=1), np.split(rest, [m], axis=2), gain


def between_lines(response: np.ndarray, lines: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Straight on a Bode plot."""
    logs = np.log(np.abs(response) + 1e-300) + 1j * np.unwrap(np.angle(response), axis=0)
    columns = logs.reshape(len(lines), -1).T
    values = np.array([np.interp(np.log(at), np.log(lines), column) for column in columns]).T
    return np.exp(values).reshape(len(at), *response.shape[1:])


def law_at(gain: Gain, frequency: Array) -> np.ndarray:
    """C of u = −C·y, in radians per tick. A measured load is no part of the loop."""
    m, heard = gain.inputs, np.isin(range(gain.outputs), gain.roles.fed_back)
    own = gain.G1 - gain.G2[:, :m] @ gain.K
    return frequency_response(own, gain.G2[:, m:] * heard, gain.K, np.exp(1j * frequency))


def result(
    gain: Gain, frequency: Array, swept: list[int], found: Measured, model: Linear | None
) -> dict[str, Any]:
    """As `get_sweep` gives it."""
    told, z = _tables(gain, frequency, swept, found.plant, found), np.exp(1j * frequency)
    bent = found.distorted[..., None] & (told["plant"]["error"] > BENT)
    noisy = np.where(told["plant"]["error"] > DOUBTFUL, np.array("noise", dtype=object), np.array(None))
    told["doubt"] = np.where(bent, np.array("nonlinearity", dtype=object), noisy)
    told["model"] = model and _tables(gain, frequency, swept, frequency_response(*model, z)[..., swept])
    is_clear = np.mean(told["loop"]["error"][:, swept, swept] <= DOUBTFUL) >= 0.5
    missed = (is_clear and np.isinf(told[margin]) for margin in ("phase_margin", "gain_margin"))
    troubles = *missed, bent.mean(axis=0).max() > 1 / 3, not is_clear
    told["warnings"] = list(compress((NO_CROSSOVER, NO_PHASE_CROSSOVER, NONLINEAR, UNCLEAR), troubles))
    return told


def _tables(
    gain: Gain, frequency: Array, swept: list[int], plant: np.ndarray, by: Measured | None = None
) -> dict[str, Any]:
    """`plant`, `loop` and `sensitivity`, and the margins. The loop is broken at the plant's inputs."""
    law, one, m, p = law_at(gain, frequency)[:, swept], np.eye(len(swept)), gain.inputs, gain.outputs
    loop, sensitivity = law @ plant, np.linalg.inv(one + law @ plant)
    of_inputs = (m, m), np.ix_(swept, swept)
    tables = {
        "plant": _table(plant, by and by.error_of(np.eye(p), one), (p, m), np.ix_(range(p), swept)),
        "loop": _table(loop, by and by.error_of(law, one), *of_inputs),
        "sensitivity": _table(sensitivity, by and by.error_of(sensitivity @ law, sensitivity), *of_inputs),
    }
    errors = tables["loop"]["error"][:, swept, swept] if by else np.zeros((len(frequency), 1))
    usable = (errors.max(axis=1) < USELESS) & (np.median(errors) < TOO_NOISY)
    return tables | _margins(gain, frequency[usable], swept, plant[usable])


def _table(response: np.ndarray, deviation: Any, shape: tuple[int, int], places: Any) -> dict[str, Array]:
    """With NaN outside `places`, and where nothing answered."""
    phase, table = np.degrees(np.unwrap(np.angle(response), axis=0)), {}
    columns = {"magnitude": np.abs(response), "phase": phase - 360 * (phase[0] > 90)}
    if deviation is not None:
        columns["error"] = np.hypot(deviation / np.abs(response), _LEAST_ERROR)
    for key, values in columns.items():
        table[key] = np.full((len(response), *shape), np.nan)
        table[key][:, *places] = np.where(response == 0, np.nan, values)
    return table


def _margins(gain: Gain, frequency: Array, swept: list[int], plant: np.ndarray) -> dict[str, float]:
    if len(frequency) < 2:
        return dict.fromkeys(("gain_margin", "phase_margin", "sensitivity_peak"), np.nan)
    fine = np.geomspace(frequency[0], frequency[-1], _FINE)
    own = _own_sensitivities(gain, fine, swept, between_lines(plant, frequency, fine))
    found = margins(fine, own, to_nyquist=False)
    return {
        "gain_margin": found.gain.min(),
        "phase_margin": found.phase.min(),
        "sensitivity_peak": found.peak.max(),
    }


def answers_to_xi(gain: Gain, frequency: Array, swept: list[int], model: Linear) -> np.ndarray:
    """Lines x col(u, y) x inputs."""
    G2, m, z = gain.G2[:, : gain.inputs], gain.inputs, np.exp(1j * frequency)
    plant = frequency_response(*model, z)
    acts = np.diag(np.isin(range(m), swept))
    u = np.linalg.solve(
        np.eye(m) + acts @ law_at(gain, frequency) @ plant,
        acts @ (np.eye(m) - frequency_response(gain.G1 - G2 @ gain.K, G2, gain.K, z)),
    )
    return np.concatenate([u, plant @ u], axis=1)


def around_phase_crossover(gain: Gain, frequency: Array, swept: list[int], model: Linear) -> np.ndarray:
    """Which frequencies give the gain margin, by the model: one to each side of it, and one beyond."""
    plant = frequency_response(*model, np.exp(1j * frequency))[..., swept]
    loops = 1 / _own_sensitivities(gain, frequency, swept, plant) - 1
    crosses = (loops.imag[:-1] * loops.imag[1:] < 0) & (loops.real[1:] < 0) & (np.abs(loops[1:]) < 1)
    first = np.flatnonzero(crosses.any(axis=1))[:1]
    return np.isin(range(len(frequency)), first[:, None] + [0, 1, 2])


def _own_sensitivities(gain: Gain, frequency: Array, swept: list[int], plant: np.ndarray) -> np.ndarray:
    return np.einsum("lii->li", np.linalg.inv(np.eye(len(swept)) + law_at(gain, frequency)[:, swept] @ plant))
