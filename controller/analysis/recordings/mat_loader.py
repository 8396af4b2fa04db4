"""Loading a MATLAB or TDMS file in a process of its own, since a damaged one can crash or hang its parser."""

import contextlib
import math
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, Literal

import numpy as np

Loaded = tuple[int, dict[str, Any]]  # the unpacked size, and the variables unless that is over the limit

_PATIENCE = 60.0  # seconds, and as long again for each _BYTES_PER_PATIENCE
_BYTES_PER_PATIENCE = 10**8
_DEEPEST = 16  # structs within structs
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def load_mat(path: Path, max_bytes: int, kind: Literal["mat", "hdf5", "tdms"] = "mat") -> Loaded | None:
    """None for a damaged file."""
    with path.open("rb") as file:
        command = [sys.executable, "-P", __file__, kind, str(max_bytes)]
        patience = _PATIENCE * (1 + path.stat().st_size / _BYTES_PER_PATIENCE)
        try:
            child = subprocess.run(command, stdin=file, capture_output=True, timeout=patience)
        except subprocess.TimeoutExpired:
            return None
    return None if child.returncode else pickle.loads(child.stdout)


def _numbers_only(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _numbers_only(item) for name, item in value.items() if not name.startswith("__")}
    numeric = isinstance(value, int | float) or (type(value) is np.ndarray and value.dtype.kind in "fiubc")
    return value if numeric else None


def _mat(file: Any, max_bytes: int) -> Loaded:
    from scipy.io import loadmat, whosmat

    size = 0
    # It cannot list MATLAB's objects, though the arrays beside them load.
    with contextlib.suppress(TypeError):
        size = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(file))
    file.seek(0)
    return size, _numbers_only(loadmat(file, simplify_cells=True)) if size <= max_bytes else {}


def _hdf5(file: Any, max_bytes: int) -> Loaded:
    """MATLAB v7.3. Links and datasets that lead to other files are not followed."""
    import h5py

    size = 0

    def value(node: Any, above: tuple[Any, ...]) -> Any:
        nonlocal size
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            if kind not in ("", "struct") or node in above or len(above) > _DEEPEST:
                return None
            links = (name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink))
            return {name: value(node[name], (*above, node)) for name in links if not name.startswith("#")}
        numeric = (not kind or kind.startswith(_NUMERIC_CLASSES)) and "MATLAB_empty" not in node.attrs
        if not (isinstance(node, h5py.Dataset) and numeric) or node.external or node.is_virtual:
            return None
        if node.dtype.names == ("real", "imag"):
            return np.array(1j)
        size += 8 * (node.size or 0)
        return np.array(node[()]).T if node.dtype.kind in "fiub" and size <= max_bytes else None

    with h5py.File(file, "r") as root:
        variables = value(root, ())
    return size, variables if size <= max_bytes else {}


def _tdms(file: Any, max_bytes: int) -> Loaded:
    """Each channel as `group.channel`, and each numeric property below the name of what it belongs to."""
    from nptdms import TdmsFile

    def settings(prefix: str, properties: dict[str, Any]) -> dict[str, Any]:
        in_time = properties.get("wf_xunit_string") in (None, "", "s")
        return {
            prefix + name: float(value)
            for name, value in properties.items()
            if isinstance(value, int | float) and (in_time or name != "wf_increment")
        }

    with TdmsFile.open(file) as tdms:
        channels = [channel for group in tdms.groups() for channel in group.channels()]
        size = 8 * sum(map(len, channels))
        if size > max_bytes:
            return size, {}
        variables = settings("", tdms.properties)
        for group in tdms.groups():
            variables |= settings(f"{group.name}.", group.properties)
        for channel in channels:
            name, data = f"{channel.group_name}.{channel.name}", np.asarray(channel[:])
            unit = channel.properties.get("unit_string")
            if data.dtype.kind == "M" and len(data):
                data, unit = (data - data[0]) / np.timedelta64(1, "s"), "s"
            name += f" ({unit})" if unit in ("s", "ms", "us", "min") and not name.endswith((")", "]")) else ""
            variables |= {**settings(f"{name}.", channel.properties), name: _numbers_only(data)}
        return size, {"variables": variables, "cut": tdms.file_status.incomplete_final_segment}


if __name__ == "__main__":
    _load = {"mat": _mat, "hdf5": _hdf5, "tdms": _tdms}[sys.argv[1]]
    pickle.dump(_load(sys.stdin.buffer, int(sys.argv[2])), sys.stdout.buffer)
