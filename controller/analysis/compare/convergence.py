"""How VI, PI and SI close in on the optimum, with etaloop's settings and with the paper's."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from controller.analysis.compare.case import Case, PaperSetup
from controller.analysis.compare.laws import Experiment, Law
from controller.learning.paper import iteration
from controller.learning.paper.bellman import MonomialBellman
from controller.learning.paper.iteration import Step
from controller.learning.paper.problem import Problem
from controller.learning.paper.solution import solve
from controller.learning.paper.subspace import column_norms
from controller.model.gain import Gain
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Convergence:
    K: Array  # the last gain, on η
    errors: list[float]  # the relative error of the gain at each iteration
    switch: int  # the last iteration of VI in SI; 0 for no switch


def with_defaults(case: Case, experiment: Experiment, method: str, law: Law, K_star: Array) -> Convergence:
    """As the daemon learns, after exploring under `law`. `K_star` is the optimal gain on x."""
    problem = Problem(experiment.record, case.bank, case.Qy, case.R)
    start = Gain(law.G1, law.G2, law.K, np.zeros(case.bank.inputs), np.zeros(case.bank.outputs))
    outcome = solve(problem, method, start).outcome
    return _measured(problem, experiment, outcome.gains, outcome.switch[0] if outcome.switch else 0, K_star)


def as_printed(
    case: Case, paper: PaperSetup, experiment: Experiment, method: str, K_star: Array
) -> Convergence:
    """With the paper's regression, 𝒫₀, Q_ε, stability criterion and stopping rule, all stated on η."""
    problem = Problem(experiment.record, case.bank, case.Qy, case.R)
    data, W = problem.data, problem.data.W
    bellman = MonomialBellman(data.z, data.s_next, data.y, case.Qy, case.R)
    identity = data.V.T @ data.V  # ηᵀ·η as a form in s

    def criterion_holds(step: Step) -> bool:
        return iteration.stability_criterion(bellman, step, W[:, -case.bank.order :]) < 0

    P0 = paper.P0 * identity
    iterations = {
        "vi": iteration.value_iteration(bellman, P0),
        "pi": iteration.policy_iteration(bellman, np.zeros((case.bank.inputs, len(W)))),
        "si": iteration.switched_iteration(bellman, P0, paper.Q_eps * identity, criterion_holds),
    }
    steps: list[Step] = []
    for step in iterations[method]:
        steps.append(step)
        if len(steps) > 1 and np.linalg.norm(W.T @ (step.P - steps[-2].P) @ W, 2) < paper.epsilon:
            break
    if not steps[-1].evaluated:
        steps.pop()  # Algorithm 3 returns the gain that came with the last 𝒫, not the one greedy for it
    by_vi = sum(not step.evaluated for step in steps)
    return _measured(problem, experiment, [step.K for step in steps], by_vi % len(steps), K_star)


def without_eta_eps(case: Case, experiment: Experiment) -> Array | None:
    """The gain that VI learns on the filters alone, as the earlier method does, or None if it diverges.

    Its Bellman equation holds only once the observer error has died away.
    """
    record = experiment.record
    filters = case.bank.run(record.u, record.y)[:, : -case.bank.order]
    scale = column_norms(filters)
    s, sizes, directions = np.linalg.svd(filters / scale, full_matrices=False)
    kept = sizes > 1e-10 * sizes[0]
    s, W = s[:, kept], directions[kept] / sizes[kept, None] / scale
    bellman = MonomialBellman(np.hstack([s[:-1], record.u]), s[1:], record.y, case.Qy, case.R)
    steps = iteration.value_iteration(bellman, np.zeros((len(W), len(W))))
    try:
        outcome = iteration.converge(islice(steps, 5000))
    except np.linalg.LinAlgError:
        return None
    return outcome.last.K @ W if outcome.converged else None


def _measured(
    problem: Problem, experiment: Experiment, gains: list[Array], switch: int, K_star: Array
) -> Convergence:
    # Where M is not unique, this is the one that makes the same choice as the learner.
    data, W = problem.data, problem.data.W
    M = np.linalg.lstsq(data.s, experiment.x[:-1] * data.weights[:, None], rcond=None)[0].T @ W
    wanted = K_star @ M
    errors = np.linalg.norm(np.array(gains) @ W - wanted, axis=(1, 2)) / (np.linalg.norm(wanted) or 1.0)
    return Convergence(gains[-1] @ W, errors.tolist(), switch)
