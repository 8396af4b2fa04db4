"""Running the whole study on one case."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.analysis.compare import laws
from controller.analysis.compare.case import Case
from controller.analysis.compare.convergence import Convergence, as_printed, with_defaults, without_eta_eps
from controller.analysis.compare.experiment import Experiment, explore, least_samples
from controller.analysis.compare.laws import Law, Transient
from controller.analysis.compare.static_feedback import optimal_static_gain
from controller.learning.paper.learner import METHODS
from controller.learning.paper.model_based import observer_gain, parameterisation, path
from controller.learning.paper.subspace import column_norms
from controller.linalg import spectral_radius
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal

FULL_STATE = "full-state feedback"
LEARNED = "this controller, learned"
RECONSTRUCTION = "state reconstruction"
LUENBERGER = "Luenberger observer"
STATIC = "static output feedback"

# The figures run this far past the swap.
SHOWN_AFTER_SWAP = 150


@dataclass(frozen=True, eq=False)
class Study:
    case: Case
    optimum: Array  # 𝒦* = K*·M
    value_norm: float  # ‖𝒫*‖₂
    least_samples: int
    experiment: Experiment  # the exploration before the swap
    defaults: dict[str, Convergence | str]  # by method; text says why it refused
    printed: dict[str, Convergence]  # with the paper's settings, where it has some
    from_start: dict[str, Transient]  # by law, running from x(0)
    from_swap: dict[str, Transient]  # by law, taking over from the exploration
    observer_error: Array  # ‖x − x̂‖ at each k
    parameterisation_error: Array  # ‖x − M·η‖ at each k
    ranks: dict[str, int]  # of M̄, W̄ and M: convergence is proved only for full rank
    earlier_error: float | None  # of VI without η_ε, against K*·W̄; None if it diverges


def run_study(case: Case, seed: int = 0) -> Study:
    """Learn by each method, then run each law. `seed` picks the excitation."""
    try:
        with np.errstate(all="ignore"):
            return _study(case, seed)
    except np.linalg.LinAlgError:
        raise Refusal(f"{case.name} is too badly scaled to study. Check its units and its period.") from None


def _riccati(case: Case, R: Array) -> tuple[Array, Array]:
    """K* and P* by SciPy, so that the learners are judged by something other than their own iterations."""
    A, B, C = case.plant
    try:
        P = solve_discrete_are(A, B, C.T @ case.Qy @ C, R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if spectral_radius(A - B @ K) < 1:
            return K, P
    except ValueError:
        pass
    raise Refusal(
        f"{case.name} has no stabilising optimum. Check that the inputs can move, and that --qy weighs, "
        "every mode that does not decay by itself."
    )


def _study(case: Case, seed: int) -> Study:
    plant, bank, n = case.plant, case.bank, len(case.x0)
    L = observer_gain(plant, bank)
    K, P = _riccati(case, case.R)
    M = parameterisation(plant, case.x0, bank)

    starts = _start_laws(case, L)
    least = least_samples(case, seed, starts["vi"])
    experiments, defaults = _learn(case, seed, starts, case.paper.samples if case.paper else least, K)
    learned = next((found.K for found in defaults.values() if isinstance(found, Convergence)), None)
    if learned is None:
        raise Refusal(f"no learner gave a gain for {case.name}: {defaults['si']}")
    printed = {
        method: as_printed(case, case.paper, experiments[method], method, K)
        for method in METHODS
        if case.paper and method in case.paper.reported
    }

    compared = {
        FULL_STATE: laws.state_feedback(plant, K),
        LEARNED: laws.dynamic_law(bank.G1, bank.G2, learned, bank.eta0, plant),
        RECONSTRUCTION: laws.reconstruction(plant, K),
        LUENBERGER: laws.luenberger(plant, K, L),
    }
    if (static := optimal_static_gain(plant, case.Qy, case.R)) is not None:
        compared[STATIC] = laws.state_feedback(plant, static @ plant.C)
    experiment = experiments["vi"]
    from_start, from_swap = {}, {}
    for name, law in compared.items():
        from_start[name] = laws.run(law, plant, case.Qy, case.R, case.x0, law.start)
        from_swap[name] = laws.run(
            law, plant, case.Qy, case.R, experiment.x[-1], law.after(experiment.record)
        )

    observer_error = path(plant.A - L @ plant.C, case.x0, len(experiment.record) + SHOWN_AFTER_SWAP)
    earlier, W_bar = without_eta_eps(case, experiment), M[:, :-n]
    return Study(
        case,
        K @ M,
        float(np.linalg.norm(M.T @ P @ M, 2)),
        least,
        experiment,
        defaults,
        printed,
        from_start,
        from_swap,
        np.linalg.norm(observer_error, axis=1),
        _parameterisation_error(case, M, experiment, from_swap[LEARNED]),
        {"M̄": _rank(laws.reconstruction_matrix(plant)), "W̄": _rank(W_bar), "M": _rank(M)},
        None if earlier is None else _feedback_error(case, experiment, earlier, K @ W_bar),
    )


def _start_laws(case: Case, L: Array) -> dict[str, Law | None]:
    """By method, what runs the plant during the exploration. None is open loop."""
    bank, plant = case.bank, case.plant
    if case.paper and case.paper.K0 is not None:
        destabilising = laws.dynamic_law(bank.G1, bank.G2, case.paper.K0, bank.eta0, plant)
        return {"vi": destabilising, "pi": None, "si": destabilising}
    if case.paper or spectral_radius(plant.A) < 1 - 1e-6:
        return dict.fromkeys(METHODS)
    # As on a rig, an unstable plant is explored under a controller that holds it but is far from optimal.
    gentle = _riccati(case, 100 * case.R)[0]
    return dict.fromkeys(METHODS, laws.luenberger(plant, gentle, L))


def _learn(
    case: Case, seed: int, starts: dict[str, Law | None], samples: int, K_star: Array
) -> tuple[dict[str, Experiment], dict[str, Convergence | str]]:
    """Each method's exploration and result. All explore for longer when one of them asks for more data."""
    for length in (samples, 4 * samples, 16 * samples):
        experiments = {method: explore(case, length, seed, start) for method, start in starts.items()}
        results: dict[str, Convergence | str] = {}
        enough = True
        for method, start in starts.items():
            try:
                gain = start.dynamic if start else None
                results[method] = with_defaults(case, experiments[method], method, gain, K_star)
            except Refusal as refusal:
                results[method] = str(refusal)
                enough &= not isinstance(refusal, NeedMoreData)
        if enough:
            break
    return experiments, results


def _parameterisation_error(case: Case, M: Array, experiment: Experiment, after: Transient) -> Array:
    record, shown = experiment.record, slice(SHOWN_AFTER_SWAP)
    eta = case.bank.run(np.vstack([record.u, after.u[shown]]), np.vstack([record.y, after.y[shown]]))
    return np.linalg.norm(np.vstack([experiment.x[:-1], after.x[shown]]) - eta[:-1] @ M.T, axis=1)


def _feedback_error(case: Case, experiment: Experiment, found: Array, wanted: Array) -> float:
    """The relative difference between the inputs that two gains on the filters ask for, over the record."""
    filters = case.bank.run(experiment.record.u, experiment.record.y)[:, : found.shape[1]]
    return float(np.linalg.norm(filters @ (found - wanted).T) / (np.linalg.norm(filters @ wanted.T) or 1.0))


def _rank(matrix: Array) -> int:
    """Rows are scaled, since states have units; a row of mere rounding error is not."""
    size = column_norms(matrix.T)
    return int(np.linalg.matrix_rank(matrix / np.maximum(size, 1e-5 * size.max())[:, None], tol=1e-9))
