"""The cost of the core's tick, beside python-control stepping the same controller."""

import timeit
from collections.abc import Callable

import numpy as np

from controller.core.controller import Controller
from controller.core.excitation import ExcitationPlan, Exploration
from controller.core.limits import Limits
from controller.core.tick import Tick
from controller.learning.paper.filter_bank import filter_bank
from controller.model.gain import Gain, Predictor

_CALLS, _ROUNDS = 2000, 15


def sample_gain() -> Gain:
    """Nine states, one input and one output, like the paper's aircraft."""
    bank = filter_bank(1, 1, order=3)
    noise = Predictor(np.zeros((1, 9)), np.eye(1), np.ones(1), np.ones(1))  # as the benchmark's plants give
    return Gain(bank.G1, bank.G2, np.full((1, 9), 0.001), np.zeros(1), np.zeros(1), predictor=noise)


def _ours(gain: Gain, exploring: bool) -> Callable[[], None]:
    one = np.ones(1)
    tick = Tick(Limits(-one, one, 0 * one, one, -10 * one, 10 * one), Controller(gain, np.zeros(gain.states)))
    if exploring:
        tick.explore(Exploration(ExcitationPlan("binary", one / 2, (0,)), -10 * one, 10 * one))
    sample, whole = np.array([0.3, 0.1]).data, slice(None)

    def run() -> None:
        tick.sample[whole] = sample
        tick.step()
        tick.settle()
        tick.prepare()

    return run


def _theirs(gain: Gain) -> Callable[[], None] | None:
    try:
        import control
    except ImportError:
        return None
    system = control.ss(gain.G1, gain.G2, -gain.K, 0, dt=1)
    state, sample = [np.zeros(gain.states)], np.array([0.3, 0.1])

    def run() -> None:
        state[0] = system.dynamics(0, state[0], sample)
        system.output(0, state[0], sample)

    return run


def measure_tick() -> dict[str, float]:
    """Median microseconds per tick, over rounds that take turns."""
    gain = sample_gain()
    contenders = {
        "regulating": _ours(gain, False),
        "exploring": _ours(gain, True),
        "python_control": _theirs(gain),
    }
    steps = {name: step for name, step in contenders.items() if step}
    rounds = [[timeit.timeit(step, number=_CALLS) for step in steps.values()] for _ in range(_ROUNDS)]
    return dict(zip(steps, (1e6 * np.median(rounds, axis=0) / _CALLS).tolist(), strict=True))
