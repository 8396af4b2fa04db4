"""Loading a MATLAB file in a process of its own, because a damaged one can crash SciPy's parser."""

import contextlib
import math
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np


def load_mat(path: Path, max_bytes: int) -> tuple[int, dict[str, Any]] | None:
    """The unpacked size, and the variables unless it is over `max_bytes`. None for a damaged file."""
    with path.open("rb") as file:
        command = [sys.executable, "-P", __file__, str(max_bytes)]
        child = subprocess.run(command, stdin=file, capture_output=True)
    return None if child.returncode else pickle.loads(child.stdout)


def _numbers_only(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _numbers_only(item) for name, item in value.items() if not name.startswith("__")}
    numeric = isinstance(value, int | float) or (type(value) is np.ndarray and value.dtype.kind in "fiubc")
    return value if numeric else None


def _main() -> None:
    from scipy.io import loadmat, whosmat

    file, size = sys.stdin.buffer, 0
    # It cannot list MATLAB's objects, though the arrays beside them load.
    with contextlib.suppress(TypeError):
        size = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(file))
    file.seek(0)
    variables = _numbers_only(loadmat(file, simplify_cells=True)) if size <= int(sys.argv[1]) else {}
    pickle.dump((size, variables), sys.stdout.buffer)


if __name__ == "__main__":
    _main()
