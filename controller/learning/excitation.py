"""What a record's inputs can show of the plant, and whether feedback set them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from controller.learning.record import BLOCK_ROWS, Record
from controller.learning.regression import (
    EXACT,
    LONGEST_REACH,
    MOST_COLUMNS,
    Bounds,
    Regression,
    Terms,
    regress,
)
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal

RANK_DEPTH = 8
MOST_CHANNELS = 24
RICH_INPUT = "Drive every input with its own random or pseudo-random signal"
NO_NEWS = 1e-7  # of an input's spread
FIRST_ROUNDS = 3  # each of as many samples as a pattern has lags of its own
STILL = 1e-3  # of an input's spread
PADDING = 64  # of the transform, so that a sine's period comes out sharp
PLAIN_FEEDBACK_CHANCE = 1e-9  # such evidence outweighs the user's word


@contextmanager
def guarded() -> Iterator[None]:
    """Overflow is expected in unstable trial models, and is tested for where it matters."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise NeedMoreData(
            "these data do not determine a model: the fit is numerically singular. Record for longer, with "
            "a random signal on every input, and leave out channels that repeat others."
        ) from None


def excitation_rank(record: Record) -> tuple[int, int]:
    """(reached, wanted): the rank of col(u(k), …, u(k − 7)) over the liveliest rows, and its size."""
    wanted = RANK_DEPTH * record.u.shape[1]
    if len(record) <= RANK_DEPTH:
        return 0, wanted
    record = record.scaled().liveliest(1)
    rows = np.flatnonzero(record.ages() >= RANK_DEPTH - 1)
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


def require_independent_inputs(scaled: Record, driven: int) -> None:
    """Refuse inputs that move together, and one that is a sine, as only those after the `driven` may be."""
    values, vectors = np.linalg.eigh(scaled.u.T @ scaled.u / len(scaled))
    if values[0] < 2e-4:
        involved = np.flatnonzero(np.abs(vectors[:, 0]) > 0.05) + 1
        raise NeedMoreData(
            f"{' and '.join(f'input {i}' for i in involved)} move together, so their effects cannot be "
            f"told apart. {RICH_INPUT}."
        )
    longest = max(scaled.stretches(), key=lambda stretch: stretch.stop - stretch.start)
    if longest.stop - longest.start > max(20, len(scaled) / 2):
        for channel, u in enumerate(scaled.u[longest, :driven].T):
            if period := _period_of_sine(u[:BLOCK_ROWS]):
                raise NeedMoreData(
                    f"input {channel + 1} is one sine, of period {period:.3g} samples, which shows the plant "
                    f"at one frequency only. {RICH_INPUT}."
                )


def _period_of_sine(u: Array) -> float | None:
    """The period of the sine that explains all but a trace of u, if there is one."""
    padded = PADDING * len(u)
    peak = int(np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)), padded)).argmax())
    phase = 2 * np.pi * peak / padded * np.arange(len(u))
    waves = np.c_[np.sin(phase), np.cos(phase), np.ones(len(u))]
    is_sine = peak and np.var(u - waves @ np.linalg.lstsq(waves, u)[0]) < 1e-3 * np.var(u)
    return padded / peak if is_sine else None


def require_news(fit: Regression) -> None:
    """Refuse an input that follows from what came before, since it tests nothing new."""
    of = fit.columns
    with_outputs, without_outputs = fit.news(of.u, of.past, of.y), fit.news(of.u, of.past_u)
    for number, (news, alone) in enumerate(zip(with_outputs, without_outputs, strict=True), 1):
        if alone < NO_NEWS:
            raise NeedMoreData(
                f"input {number} follows exactly from the inputs before it: it holds too few frequencies or "
                f"steps to show the plant. {RICH_INPUT}."
            )
        if news < max(NO_NEWS, 0.005 * alone):
            raise NeedMoreData(
                f"input {number} follows from the outputs alone, as under feedback with no excitation, "
                "so the data show the controller and not the plant. Add a random signal to the input."
            )


def may_be_open_loop(regression: Regression, u: Array) -> bool:
    """Whether to believe the user's word that no controller set the first inputs, which are `u`."""
    of = regression.columns
    chance = regression.chance(of.u[: u.shape[1]], np.r_[of.past_y, of.y], of.past_u)
    return chance > PLAIN_FEEDBACK_CHANCE or moves_in_steps(u)


def moves_in_steps(u: Array) -> bool:
    """Whether every input mostly stays where it is, which under linear feedback it does not.

    The outputs of a lagging plant tell how long ago it stepped, so a steady beat passes for feedback.
    """
    return bool(((np.abs(np.diff(u, axis=0)) < STILL * u.std(axis=0)).mean(axis=0) > 0.5).all())


def may_be_feedback(record: Record) -> bool:
    """Whether the input fails the test that u(k) depends on u(k − 1) alone, as noise and random steps do.

    Even gentle feedback fails it, since it reshapes the input's spectrum. So do some open-loop signals.
    """
    m, p = record.u.shape[1], record.y.shape[1]
    fit = regress(record, Terms.window([1] * m + [2] * p, (0.9,)))
    last_input, others = np.split(fit.columns.past, [m])
    # A short record shows feedback only faintly, so there a hint is enough.
    return fit.chance(fit.columns.u, others, last_input) < min(
        max(0.1 * (200 / len(record)) ** 2, 0.001), 0.5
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
    """Whether the first rounds of a pattern do not follow the model of the rest.

    Once a square wave is under way, a dead time of half a round looks like a change of sign.
    """
    cut = min(FIRST_ROUNDS * sum(pattern), len(scaled) // 2)
    # The plain regression sees more of the start. One with every lag fits the rest whatever the dead time.
    every_lag = Terms.window([sum(pattern)] * plain.inputs + [pattern.window] * plain.outputs)
    for whole in (plain, regress(scaled, every_lag)):
        rest = regress(scaled.rows(cut, len(scaled)), whole.terms)
        if rest.freedom > 0 and np.abs(whole.noise_root()).max() > EXACT and whole.differs_from(rest):
            return True
    return False
