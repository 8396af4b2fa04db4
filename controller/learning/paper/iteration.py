"""Value, policy and switched iteration on a Bellman equation, and when to stop them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.learning.paper.bellman import Bellman, policy_rows
from protocol.arrays import Array

# Value iteration closes in at the square of the slowest closed-loop pole: this allows one of 0.9998.
_MAX_VALUE_STEPS = 100_000
_MAX_POLICY_STEPS = 100
_ROUNDING = 4 * np.finfo(float).eps
_SMALL = 1e-8


class Step(NamedTuple):
    """One iteration: the value matrix P, and the gain K that is greedy for it."""

    P: Array
    K: Array
    evaluated: bool  # whether P is the value of a policy (PI) rather than one more step of VI


def value_iteration(bellman: Bellman, P0: Array, Q_eps: Array | float = 0.0) -> Iterator[Step]:
    """Algorithms 1 and 3, from any P0 ≥ 0. `Q_eps` is an extra cost on the state."""
    P = P0
    for _ in range(_MAX_VALUE_STEPS):
        K, following = bellman.improve(P)
        yield Step(P, K, False)
        P = following + Q_eps


def policy_iteration(bellman: Bellman, K0: Array) -> Iterator[Step]:
    """Algorithms 2 and 4, from a stabilising K0."""
    K = K0
    for _ in range(_MAX_POLICY_STEPS):
        P = bellman.evaluate(K)
        K = bellman.improve(P)[0]
        yield Step(P, K, True)


def switched_iteration(
    bellman: Bellman, P0: Array, Q_eps: Array, stabilises: Callable[[Step], bool]
) -> Iterator[Step]:
    """Algorithm 5: value iteration with the extra cost until a gain stabilises, then policy iteration."""
    for step in value_iteration(bellman, P0, Q_eps):
        yield step
        if stabilises(step):
            yield from policy_iteration(bellman, step.K)
            return


def stability_criterion(bellman: Bellman, step: Step, W_eps: Array) -> float:
    """The largest eigenvalue of the paper's ℋ_j over its largest in magnitude; the paper asks for < 0.

    ℋ_j is the change in value over one closed-loop step plus the input's cost, seen from η_ε alone
    (s = W_eps·η_ε). That is not enough to prove stability.
    """
    r, rows = len(step.P), policy_rows(step.K)
    change = rows.T @ bellman.next_value(step.P) @ rows - step.P + step.K.T @ bellman.cost[r:, r:] @ step.K
    eigenvalues = np.linalg.eigvalsh(W_eps.T @ change @ W_eps)
    return float(eigenvalues[-1] / (np.abs(eigenvalues).max() or 1.0))


@dataclass(frozen=True, eq=False)
class Outcome:
    last: Step
    converged: bool
    gains: list[Array]  # K at every iteration
    sizes: list[float]  # ‖P_j − P_j−1‖ / ‖P_j‖ for j = 1, 2, ...
    switch: tuple[int, Step] | None  # the last step of VI before PI took over, counted from 1


def converge(steps: Iterator[Step]) -> Outcome:
    """Iterate until only rounding error moves P, so that there is no tolerance to choose."""
    last, switch = next(steps), None
    gains = [last.K]
    sizes: list[float] = []
    for j, step in enumerate(steps, start=1):
        if step.evaluated and not last.evaluated:
            switch = (j, last)
        scale = np.linalg.norm(step.P)
        if not np.isfinite(scale):
            break
        gains.append(step.K)
        sizes.append(float(np.linalg.norm(step.P - last.P) / (scale or 1.0)))
        last = step
        if sizes[-1] <= _ROUNDING or _stalled(sizes, step.evaluated):
            return Outcome(last, True, gains, sizes, switch)
    return Outcome(last, False, gains, sizes, switch)


def _stalled(sizes: list[float], evaluated: bool) -> bool:
    """Whether the steps are small and have stopped shrinking, which leaves only rounding error."""
    if evaluated:
        return len(sizes) > 1 and sizes[-2] <= sizes[-1] < _SMALL
    # The steps of VI dip and swell as complex poles turn, so compare whole stretches, now and then.
    quarter = len(sizes) // 4
    return len(sizes) % 100 == 0 and max(sizes[-2 * quarter : -quarter]) <= max(sizes[-quarter:]) < _SMALL
