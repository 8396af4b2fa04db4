"""Whether a record can answer at all, and if not, why."""

import numpy as np
from scipy import optimize, special

from controller.learning.auto.feedback_tests import input_news
from controller.learning.auto.regression import (
    EXACT,
    LONGEST_REACH,
    MOST_COLUMNS,
    Bounds,
    Regression,
    Terms,
    regress,
)
from controller.learning.auto.samples import Units, ages, liveliest
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal

RANK_DEPTH = 8
MOST_CHANNELS = 24
RICH_INPUT = "Drive every input with its own random or pseudo-random signal"
NO_NEWS = 1e-7  # of an input's spread
FIRST_ROUNDS = 3  # each of as many samples as a pattern has lags of its own
START_CHANCE = 1e-6


class FixedPattern(NeedMoreData):
    """An input follows from its own past."""


def excitation_rank(record: Record) -> tuple[int, int]:
    """(reached, wanted): the rank of col(u(k), …, u(k − 7)) over the liveliest rows, and its size."""
    wanted = RANK_DEPTH * record.u.shape[1]
    if len(record) <= RANK_DEPTH:
        return 0, wanted
    record = liveliest(Units.of(record).scale(record), 1)
    rows = np.flatnonzero(ages(record) >= RANK_DEPTH - 1)
    if len(rows) < 2:
        return 0, wanted
    windows = record.u[rows[:, None] - np.arange(RANK_DEPTH)].reshape(len(rows), wanted)
    windows -= windows.mean(axis=0)
    return int((np.linalg.eigvalsh(windows.T @ windows / len(rows)) > 1e-12).sum()), wanted


def require_movement(record: Record) -> None:
    """Refuse a record that is too short or too wide, or in which a channel never changes."""
    m, p = record.u.shape[1], record.y.shape[1]
    if m + p > MOST_CHANNELS:
        raise Refusal(
            f"there are {m + p} inputs and outputs, and the limit is {MOST_CHANNELS}. Choose fewer."
        )
    least = 2 * (m + p) + 10
    if len(record) < least:
        raise NeedMoreData(
            f"too few rows: {len(record)}. Even noise-free data need {least}, and noisy data a few hundred. "
            "Record for longer."
        )
    for kind, values, remedy in (
        ("input", record.u, f"{RICH_INPUT}, or leave this one out. A step needs some rows before it."),
        ("output", record.y, "Check the sensor, raise the excitation's amplitude, or leave this one out."),
    ):
        low, high = values.min(axis=0), values.max(axis=0)
        for channel in np.flatnonzero(high / 2 - low / 2 <= 1e-14 * np.abs(high) + 1e-300):
            raise NeedMoreData(
                f"{kind} {channel + 1} is constant (always {high[channel]:g}), so the data say nothing "
                f"about it. {remedy}"
            )


def require_independent_inputs(scaled: Record, driven: int | None = None) -> None:
    """Refuse inputs that move together, and one that is a sine, as only those after the `driven` may be."""
    values, vectors = np.linalg.eigh(scaled.u.T @ scaled.u / len(scaled))
    if values[0] < 2e-4:
        involved = np.flatnonzero(np.abs(vectors[:, 0]) > 0.05) + 1
        raise NeedMoreData(
            f"inputs {' and '.join(map(str, involved))} move together, so their effects cannot be told "
            f"apart. {RICH_INPUT}."
        )
    longest = max(scaled.stretches(), key=lambda stretch: stretch.stop - stretch.start)
    if longest.stop - longest.start > max(20, len(scaled) / 2):
        for channel, u in enumerate(scaled.u[longest, :driven].T):
            if period := _period_of_sine(u):
                raise NeedMoreData(
                    f"input {channel + 1} is one sine, of period {period:.3g} samples, which shows the plant "
                    f"at one frequency only. {RICH_INPUT}."
                )


def _period_of_sine(u: Array) -> float | None:
    """The period of the sine that explains all but a trace of u, if there is one."""
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    peak = int(power.argmax())
    if peak == 0 or power[max(peak - 2, 0) : peak + 3].sum() < 0.8 * power.sum():
        return None
    phase = 2 * np.pi * np.arange(len(u)) / len(u)

    def unexplained(shift: float) -> float:
        waves = np.c_[np.sin((peak + shift) * phase), np.cos((peak + shift) * phase), np.ones(len(u))]
        return float(np.var(u - waves @ np.linalg.lstsq(waves, u)[0]) / np.var(u))

    best = optimize.minimize_scalar(unexplained, bounds=(-0.7, 0.7), method="bounded")
    return len(u) / (peak + best.x) if best.fun < 1e-3 else None


def require_news(fit: Regression) -> None:
    """Refuse an input that follows from what came before, since it tests nothing new."""
    for channel, (news, without_outputs) in enumerate(zip(*input_news(fit), strict=True)):
        if without_outputs < NO_NEWS:
            raise FixedPattern(
                f"input {channel + 1} follows exactly from the inputs before it: it holds too few "
                f"frequencies or steps to show the plant. {RICH_INPUT}."
            )
        if news < max(NO_NEWS, 0.005 * without_outputs):
            raise NeedMoreData(
                f"input {channel + 1} follows from the outputs alone, as under feedback with no excitation, "
                "so the data show the controller and not the plant. Add a random signal to the input."
            )


def pattern_bounds(scaled: Record) -> Bounds | None:
    """The lags that a regression can use, if the inputs follow a fixed pattern such as a square wave.

    Past some lag, each repeats the ones before. None if none does, or the pattern is too plain to learn from.
    """
    m, p = scaled.u.shape[1], scaled.y.shape[1]
    depth = min(LONGEST_REACH, 2 * MOST_COLUMNS // m, len(scaled) // (3 * m))
    if depth <= RANK_DEPTH:
        return None
    fit = regress(scaled, Terms.window([depth] * m + [0] * p))
    repeats = np.abs(np.diag(fit.factor)[: len(fit.terms)]) < NO_NEWS * np.sqrt(max(fit.rows, 1))
    lags = int(fit.terms.lag[repeats.argmax()]) - 1
    if fit.freedom < depth or lags < RANK_DEPTH:
        return None
    # A window that took every lag would leave nothing by which the check could rule out slow modes.
    window = lags // 3
    return Bounds(lags - window - 1, window)


def start_differs(scaled: Record, plain: Regression, pattern: Bounds) -> bool:
    """Chow's test that the first rounds of a pattern do not follow the model of the rest.

    Once a square wave is under way, a dead time of half a round looks like a change of sign.
    """
    cut = min(FIRST_ROUNDS * sum(pattern), len(scaled) // 2)
    # The plain regression sees more of the start. One with every lag fits the rest whatever the dead time.
    every_lag = Terms.window([sum(pattern)] * plain.inputs + [pattern.window] * plain.outputs)
    for whole in (plain, regress(scaled, every_lag)):
        rest = regress(scaled.rows(cut, len(scaled)), whole.terms)
        errors, later = (np.abs(np.diag(fit.noise_root())) for fit in (whole, rest))
        if rest.freedom > 0 and errors.max() > EXACT:
            statistic = whole.freedom * np.log((errors / later) ** 2 * whole.freedom / rest.freedom).sum()
            if special.chdtrc(whole.outputs * (whole.rows - rest.rows), statistic) < START_CHANCE:
                return True
    return False
