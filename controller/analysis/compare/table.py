"""A study as text."""

import textwrap

import numpy as np

from controller.analysis.compare.convergence import Convergence
from controller.analysis.compare.study import FULL_STATE, STATIC, Study
from protocol.errors import Refusal

_WIDTH = 100


def study_text(study: Study) -> str:
    parts = (_heading(study), _learning(study), _costs(study), _guarantees(study))
    return "\n\n".join("\n".join(lines) for lines in parts)


def _heading(study: Study) -> list[str]:
    case, bank = study.case, study.case.bank
    title = f"{case.name}: {bank.order} state(s), {bank.inputs} input(s), {bank.outputs} output(s)"
    lines = [title, "=" * len(title), *case.notes]
    for row in study.optimum:
        lines += _wrapped("Optimal gain K*·M: " + " ".join(f"{value:.7g}" for value in row))
    return [
        *lines,
        f"Norm of the optimal value matrix: {study.value_norm:.7g}",
        f"The rank condition holds from {study.least_samples} samples; "
        f"the study learns from {len(study.experiment.record)}.",
    ]


def _learning(study: Study) -> list[str]:
    paper = study.case.paper
    rows = [["Iterations, gain error", *["the paper", "its settings"] * bool(paper), "etaloop's defaults"]]
    refusals = []
    for method, found in study.defaults.items():
        cells = [method.upper()]
        if paper and method in paper.reported:
            cells += [_result(*paper.reported[method]), _convergence(study.printed[method])]
        elif paper:
            cells += ["-", "-"]
        if isinstance(found, Refusal):
            refusals += _wrapped(f"{method.upper()} refused: {found}")
        rows.append([*cells, "refused" if isinstance(found, Refusal) else _convergence(found)])
    return _columns(rows) + refusals


def _result(iterations: int, error: float) -> str:
    return f"{iterations}, {error:.1e}"


def _convergence(found: Convergence) -> str:
    switch = f" (PI after {found.switch})" if found.switch else ""
    return _result(len(found.errors), found.errors[-1]) + switch


def _costs(study: Study) -> list[str]:
    swap = f"from the swap, k = {len(study.experiment.record)}"
    rows = [["Cost", "from k = 0", "ratio", swap, "ratio"]]
    for name in study.from_start:
        rows.append([name])
        for runs in (study.from_start, study.from_swap):
            cost, least = runs[name].cost, runs[FULL_STATE].cost
            ratio = f"{cost / least:#.7g}".rstrip(".") if least > 0 and np.isfinite(cost + least) else "-"
            rows[-1] += [f"{cost:.7g}" if np.isfinite(cost) else "does not settle", ratio]
    missing = ["No static output feedback was found that stabilises this plant."]
    return _columns(rows) + missing * (STATIC not in study.from_start)


def _guarantees(study: Study) -> list[str]:
    n, swap = study.case.bank.order, len(study.experiment.record)
    names = {"M": "this controller (M)", "M̄": "state reconstruction", "W̄": "Luenberger parameterisation"}
    rows = [["Parameterisation", "rank", "convergence of learning"]]
    for key, name in names.items():
        rank = study.ranks[key]
        rows.append([name, f"{rank} of {n}", "proved" if rank == n else "no guarantee"])
    earlier = "does not converge"
    if study.earlier_error is not None:
        earlier = f"ends with a relative error of {study.earlier_error:.2g} in its feedback"
    return [
        *_columns(rows),
        f"At the swap the observer's error is {study.observer_error[swap]:.3g}, "
        f"and that of x = M·η is {study.parameterisation_error[swap]:.1e}.",
        *_wrapped(f"On the same samples, VI without η_ε (the earlier method) {earlier}."),
    ]


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ")
