"""A finished sweep, as `get_sweep` and the log have it: its arrays, its margins in words, and its table."""

import csv
import io
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from controller.analysis.run_csv import heading
from controller.analysis.run_log import Channel
from controller.design.margins import THIN_GAIN, THIN_PHASE

MARGIN_NAMES = "gain margin", "phase margin", "sensitivity peak"
_FORMS = {"gain_margin": "{:.2f}", "phase_margin": "{:.0f}°", "sensitivity_peak": "{:.2f}"}
_COLUMNS = "frequency (Hz),response,from,to,magnitude,phase (degrees),error,doubt,model magnitude,model phase"


def _margins(stated: dict[str, Any]) -> list[str]:
    absent = "not measured" if stated["sensitivity_peak"] is None else "none found"  # any loop has a peak
    return [absent if stated[key] is None else form.format(stated[key]) for key, form in _FORMS.items()]


class Sweep:
    """A map of another shape raises LookupError, TypeError, ValueError or OverflowError."""

    def __init__(self, stated: dict[str, Any]) -> None:
        self.inputs = [Channel(str(one["name"]), str(one["unit"] or "")) for one in stated["inputs"]]
        self.outputs = [Channel(str(one["name"]), str(one["unit"] or "")) for one in stated["outputs"]]
        self.frequency, self.setpoint = (np.ravel(stated[x]).astype(float) for x in ("frequency", "setpoint"))
        self.warnings, model = [*map(str, stated["warnings"])], dict(stated["model"] or {})
        self.measured, self.modelled = _margins(stated), _margins(model) if model else ["no model"] * 3
        gain, phase = np.array([stated["gain_margin"], stated["phase_margin"]], float)
        self.is_thin = bool(gain < THIN_GAIN or phase < THIN_PHASE)
        pairs = zip(MARGIN_NAMES, self.measured, strict=True)
        self.words = ", ".join(map(" ".join, pairs)) + "." + "".join(f" Note: {x}" for x in self.warnings)
        # Each is [magnitude, phase, error, the model's magnitude, its phase][frequency][to][from].
        self.tables = {}
        self._targets = {"plant": self.outputs, "loop": self.inputs, "sensitivity": self.inputs}
        for name, targets in self._targets.items():
            shape = len(self.frequency), len(targets), len(self.inputs)
            parts = [stated[name][key] for key in ("magnitude", "phase", "error")]
            parts += [model[name][key] if model else np.full(shape, np.nan) for key in ("magnitude", "phase")]
            self.tables[name] = np.array(parts, float).reshape(5, *shape)
        self.doubt = np.array(stated["doubt"], object).reshape(self.tables["plant"].shape[1:])

    def doubts(self) -> Iterator[str]:
        """A sentence for each path and cause, with each unbroken band of frequencies."""
        for (j, to), (i, source) in product(enumerate(self.outputs), enumerate(self.inputs)):
            for cause in ("noise", "nonlinearity"):
                marked, hertz = self.doubt[:, j, i] == cause, [f"{f:.3g}" for f in self.frequency]
                edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
                if bands := [hertz[a] + f" to {hertz[b - 1]}" * int(b - a > 1) for a, b in edges]:
                    yield (
                        f"From {source.name} to {to.name}, {cause} makes {marked.sum()} of {len(marked)} "
                        f"points doubtful: {', '.join(bands)} Hz."
                    )

    def as_csv(self) -> bytes:
        """A line for each point, with an empty cell where there is no number."""
        rows: list[list[Any]] = [[*_COLUMNS.split(",")]]
        for name, table in self.tables.items():
            for j, i, f in np.ndindex(*table.shape[2:], len(self.frequency)):
                cells = [float(x) if np.isfinite(x) else "" for x in table[:, f, j, i]]
                names = heading(self.inputs[i]), heading(self._targets[name][j])
                doubt = self.doubt[f, j, i] if name == "plant" else None
                rows.append([float(self.frequency[f]), name, *names, *cells[:3], doubt, *cells[3:]])
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
