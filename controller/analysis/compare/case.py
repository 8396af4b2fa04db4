"""What a study is run on: one of the paper's two examples as it sets them up, or the user's model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.learning.paper import FilterBank, filter_bank
from controller.learning.paper.bellman import Dynamics
from protocol.arrays import Array, weight
from protocol.errors import Refusal
from sim_plant.models import Flaws, Model, load_model

# The study keeps every step of every run, and places the observer's poles by Ackermann's formula.
MAX_ORDER = 12


@dataclass(frozen=True, eq=False)
class PaperSetup:
    """The paper's settings for an example, and what it reports."""

    samples: int
    P0: float  # 𝒫₀ = P0·I
    epsilon: float  # it stops when ‖𝒫_j − 𝒫_j−1‖ < epsilon
    reported: dict[str, tuple[int, float]]  # by method: iterations, and the printed gain's relative error
    K0: Array | None = None  # the gain under which VI and SI collect data
    Q_eps: float = 0.01


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    plant: Dynamics
    x0: Array
    Qy: Array
    R: Array
    bank: FilterBank
    paper: PaperSetup | None = None
    notes: tuple[str, ...] = ()  # where the study departs from the model file

    def riccati(self, R: Array) -> tuple[Array, Array]:
        """K* and P* by SciPy, so that the learners are not judged by their own iterations."""
        A, B, C = self.plant
        with suppress(ValueError):
            P = solve_discrete_are(A, B, C.T @ self.Qy @ C, R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            if self.plant.radius(K) < 1:
                return K, P
        raise Refusal(
            f"{self.name} has no stabilising optimum. Check that the inputs can move, and that --qy weighs, "
            "every mode that does not decay by itself."
        )


# By name: Qy, the internal model and the rest. From Xie, Guay, Wang, Deng and Lu.
_A_EPS = [[-0.91, 1.1, -1.2], [0, -0.92, 1.3], [0, 0, -0.93]]
_K0 = np.array([[1.1069, 3.3440, -0.1596, 469.8189, -3114.9114, 2609.3162, 399.8526, -382.6236, -418.7970]])
EXAMPLES: dict[str, tuple[float, dict[str, Any], PaperSetup]] = {
    "example1": (
        1,
        {"poles": [0.6, 0.95], "eta_eps0": [5, -5]},
        PaperSetup(29, 1, 1e-3, {"vi": (83, 1.2e-4)}),
    ),
    "aircraft": (
        100,
        {"poles": [-0.91, -0.92, -0.93], "A_eps": _A_EPS, "eta_eps0": [2, 1, 1]},
        PaperSetup(58, 1e5, 1, {"vi": (241, 3.1e-4), "pi": (7, 1.4e-4), "si": (99, 4.0e-4)}, _K0),
    ),
}


def load_case(name_or_path: str, *, Qy: Any = None, R: Any = None, period: float | None = None) -> Case:
    """The weights default to the paper's, or to 1. With others, the paper's figures no longer apply."""
    model = load_model(name_or_path, period)
    (n, m), p = model.B.shape, len(model.C)
    if n > MAX_ORDER:
        raise Refusal(f"the model has {n} states, and compare takes at most {MAX_ORDER}. Reduce its order.")
    paper_Qy, filters, paper = EXAMPLES.get(name_or_path, (1.0, {"order": n}, None))
    case = Case(
        "".join(letter if letter.isprintable() else " " for letter in model.name).strip(),
        Dynamics(model.A, model.B, model.C),
        model.x0 if model.x0.any() else np.ones(n),
        weight("--qy", paper_Qy if Qy is None else Qy, p, definite=False),
        weight("--r", 1.0 if R is None else R, m, definite=True),
        filter_bank(m, p, **filters),
        notes=_notes(model),
    )
    return replace(case, paper=paper) if (case.Qy == paper_Qy).all() and (case.R == 1).all() else case


def _notes(model: Model) -> tuple[str, ...]:
    ignored = [name for name in Flaws.model_fields if name != "seed" and np.any(getattr(model, name))]
    notes = [f"The study is of the ideal plant, so it leaves out: {', '.join(ignored)}."] * bool(ignored)
    return (*notes, *["The model starts at rest, so the study sets every state to 1."] * (not model.x0.any()))
