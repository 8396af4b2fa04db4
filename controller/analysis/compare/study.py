"""Running the whole study on one case."""

import numpy as np

from controller.analysis.compare import laws
from controller.analysis.compare.case import Case
from controller.analysis.compare.convergence import Convergence, as_printed, with_defaults, without_eta_eps
from controller.analysis.compare.laws import Experiment, Law, Transient
from controller.learning.paper import rank_status
from controller.learning.paper.model_based import observer_gain, parameterisation, path
from controller.learning.paper.subspace import column_norms
from controller.linalg import spectral_radius
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal
from protocol.rig import PAPER_METHODS

FULL_STATE = "full-state feedback"
LEARNED = "this controller, learned"
RECONSTRUCTION = "state reconstruction"
LUENBERGER = "Luenberger observer"
STATIC = "static output feedback"

# The figures run this far past the swap.
SHOWN_AFTER_SWAP = 150


class Study:
    """Learns by each method, then runs each law."""

    @np.errstate(all="ignore")
    def __init__(self, case: Case) -> None:
        self.case = case
        try:
            self._L = observer_gain(case.plant, case.bank)
            self._K, P = case.riccati(case.R)
            self._M = M = parameterisation(case.plant, case.x0, case.bank)
            self.optimum, self.value_norm = self._K @ M, float(np.linalg.norm(M.T @ P @ M, 2))
            self._run_laws(self._learn())
            self._compare_parameterisations()
        except np.linalg.LinAlgError:
            raise Refusal(f"{case.name} is too badly scaled to study. Check its units and period.") from None

    def _start_law(self, method: str) -> Law:
        """What runs the plant during the exploration."""
        case, bank = self.case, self.case.bank
        if case.paper and case.paper.K0 is not None and method != "pi":
            return Law(bank.G1, bank.G2, case.paper.K0, bank.eta0)
        if case.paper or spectral_radius(case.plant.A) < 1 - 1e-6:
            return laws.state_feedback(case.plant, 0 * self._K)
        # As on a rig, an unstable plant is explored under a controller that holds it but is far from optimal.
        return laws.luenberger(case.plant, case.riccati(100 * case.R)[0], self._L)

    def _explore(self, method: str, samples: int) -> Experiment:
        return laws.explore(self._start_law(method), self.case.plant, self.case.x0, samples)

    def _least_samples(self) -> int:
        """The first number of samples at which the rank condition holds."""
        samples = 0
        for _ in range(100):
            if (status := rank_status(self._explore("vi", samples).record, self.case.bank)).holds:
                return samples
            samples += status.more
        raise Refusal(f"the rank condition does not come to hold: {status.message}")

    def _learn(self) -> Array:
        """The first gain that a method gives. All explore for longer when one of them asks for more data."""
        case, paper, K, self.least_samples = self.case, self.case.paper, self._K, self._least_samples()
        self.defaults: dict[str, Convergence | Refusal] = {}
        for times in (1, 4, 16):
            samples = times * (paper.samples if paper else self.least_samples)
            runs = {method: self._explore(method, samples) for method in PAPER_METHODS}
            for method, run in runs.items():
                try:
                    self.defaults[method] = with_defaults(case, run, method, self._start_law(method), K)
                except Refusal as refusal:
                    self.defaults[method] = refusal
            if not any(isinstance(found, NeedMoreData) for found in self.defaults.values()):
                break
        self.experiment = runs["vi"]  # the exploration before the swap
        self.printed = {m: as_printed(case, paper, runs[m], m, K) for m in paper.reported} if paper else {}
        for found in self.defaults.values():
            if isinstance(found, Convergence):
                return found.K
        raise Refusal(f"no learner gave a gain for {case.name}: {self.defaults['si']}")

    def _run_laws(self, learned: Array) -> None:
        """Each from x(0), and taking over from the exploration."""
        case, plant, bank, (record, x) = self.case, self.case.plant, self.case.bank, self.experiment
        compared = {
            FULL_STATE: laws.state_feedback(plant, self._K),
            LEARNED: Law(bank.G1, bank.G2, learned, bank.eta0),
            RECONSTRUCTION: laws.reconstruction(plant, self._K),
            LUENBERGER: laws.luenberger(plant, self._K, self._L),
        }
        if (static := laws.optimal_static_gain(plant, case.Qy, case.R)) is not None:
            compared[STATIC] = laws.state_feedback(plant, static @ plant.C)
        self.from_start: dict[str, Transient] = {}
        self.from_swap: dict[str, Transient] = {}
        for name, law in compared.items():
            self.from_start[name] = laws.run(law, plant, case.Qy, case.R, case.x0, law.start)
            self.from_swap[name] = laws.run(law, plant, case.Qy, case.R, x[-1], law.after(record))

    def _compare_parameterisations(self) -> None:
        """‖x − x̂‖ and ‖x − M·η‖ at each k, the ranks that convergence needs, and VI without η_ε."""
        case, (record, x), M, W_bar = self.case, self.experiment, self._M, self._M[:, : -len(self._M)]
        u, y, after = (signal[:SHOWN_AFTER_SWAP] for signal in self.from_swap[LEARNED][:3])
        eta = case.bank.run(np.vstack([record.u, u]), np.vstack([record.y, y]))[:-1]
        observer = case.plant.A - self._L @ case.plant.C
        self.observer_error = np.linalg.norm(path(observer, case.x0, len(eta)), axis=1)
        self.parameterisation_error = np.linalg.norm(np.vstack([x[:-1], after]) - eta @ M.T, axis=1)
        self.ranks = {"M̄": _rank(laws.reconstruction_matrix(case.plant)), "W̄": _rank(W_bar), "M": _rank(M)}
        self.earlier_error = None  # in the inputs that it asks for, against K*·W̄; None if it diverges
        if (earlier := without_eta_eps(case, self.experiment)) is not None:
            found, wanted = (eta[: len(x), : -len(M)] @ K.T for K in (earlier, self._K @ W_bar))
            self.earlier_error = np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or 1.0)


def _rank(matrix: Array) -> int:
    """Rows are scaled, since states have units; a row of mere rounding error is not."""
    size = column_norms(matrix.T)
    return int(np.linalg.matrix_rank(matrix / np.maximum(size, 1e-5 * size.max())[:, None], tol=1e-9))
