"""Value, policy and switched iteration on a Bellman equation, and when to stop them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.learning.paper.bellman import Bellman, policy_rows
from protocol.arrays import Array

# Value iteration closes in at the square of the slowest closed-loop pole: this allows one of 0.9998.
MAX_VALUE_STEPS = 100_000
_MAX_POLICY_STEPS = 100
_ROUNDING = 4 * np.finfo(float).eps
# Steps this small that no longer shrink are rounding error.
_SMALL = 1e-7


class Step(NamedTuple):
    """One iteration: the value matrix P, and the gain K that is greedy for it."""

    P: Array
    K: Array
    evaluated: bool  # whether P is the value of a policy (PI) rather than one more step of VI


def value_iteration(bellman: Bellman, P0: Array, Q_eps: Array | float = 0.0) -> Iterator[Step]:
    """Algorithms 1 and 3, from any P0 ≥ 0. `Q_eps` is an extra cost on the state."""
    P = P0
    for _ in range(MAX_VALUE_STEPS):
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

    ℋ_j is the change in value over one closed-loop step, seen from η_ε alone (s = W_eps·η_ε).
    That is not enough to prove stability.
    """
    rows = policy_rows(step.K)
    change = rows.T @ bellman.next_value(step.P) @ rows - step.P
    eigenvalues = np.linalg.eigvalsh(W_eps.T @ change @ W_eps)
    return float(eigenvalues[-1] / (np.abs(eigenvalues).max() or 1.0))


@dataclass(frozen=True, eq=False)
class Outcome:
    last: Step
    converged: bool
    sizes: list[float]  # ‖P_j − P_j−1‖ / ‖P_j‖ for j = 1, 2, ...
    switch: tuple[int, Step] | None  # the last step of VI before PI took over, counted from 1


def converge(steps: Iterator[Step]) -> Outcome:
    """Iterate until only rounding error moves P, so that there is no tolerance to choose."""
    last, switch = next(steps), None
    sizes: list[float] = []
    least, least_at = np.inf, 0
    for j, step in enumerate(steps, start=1):
        if step.evaluated and not last.evaluated:
            switch, least = (j, last), np.inf
        size = float(np.linalg.norm(step.P - last.P) / (np.linalg.norm(step.P) or 1.0))
        sizes.append(size)
        last = step
        if not np.isfinite(size):
            break
        if size < least:
            least, least_at = size, j
        # The steps of VI may swell for a while as complex poles turn.
        patience = 2 if step.evaluated else max(20, j // 5)
        if size <= _ROUNDING or (least < _SMALL and j - least_at >= patience):
            return Outcome(last, True, sizes, switch)
    return Outcome(last, False, sizes, switch)
