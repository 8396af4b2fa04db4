"""Loading a MATLAB or TDMS file in a process of its own, since a damaged one can crash or hang its parser."""

import contextlib
import importlib
import math
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Literal

import numpy as np

Kind = Literal["mat", "hdf5", "tdms"]
Loaded = tuple[int, dict[str, Any]]  # the unpacked size, and the variables unless that is over the limit

_PATIENCE = 60.0  # seconds, and as long again for each _BYTES_PER_PATIENCE
_BYTES_PER_PATIENCE = 10**8
_CPU_SECONDS = 8  # and as many again for each megabyte of the file
_BASE_MEMORY, _COPIES = 300 * 10**6, 4  # Python with its libraries, and what it may hold of the data
_DEEPEST = 16  # structs within structs
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_NO_DATE = np.datetime64("1905-01-01")  # LabVIEW writes one in 1904 where it knows none
_LIBRARIES = {"mat": "scipy.io", "hdf5": "h5py", "tdms": "nptdms"}


def load_mat(path: Path, max_bytes: int, kind: Kind = "mat") -> Loaded | None:
    """None for a damaged file."""
    with path.open("rb") as file:
        command = [sys.executable, "-P", __file__, kind, str(max_bytes)]
        patience = _PATIENCE * (1 + path.stat().st_size / _BYTES_PER_PATIENCE)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread reserves memory
        try:
            child = subprocess.run(
                command, stdin=file, capture_output=True, timeout=patience, env=environment
            )
        except subprocess.TimeoutExpired:
            return None
    return None if child.returncode else pickle.loads(child.stdout)


def _plain(value: Any) -> Any:
    """Only numbers and text, in dicts for structs and lists for cell arrays and arrays of structs."""
    if hasattr(value, "_fieldnames"):  # scipy's own type for a struct
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if not name.startswith("__")}
    if isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object and value.ndim):
        return [_plain(item) for item in value]
    numeric = type(value) is np.ndarray and value.dtype.kind in "fiubc"
    return value if numeric or isinstance(value, int | float | str) else None


def _size(value: Any) -> int:
    if isinstance(value, dict | list):
        return 8 + sum(map(_size, value.values() if isinstance(value, dict) else value))
    return len(value) if isinstance(value, str) else 8 * np.size(value)


def _mat(file: Any, max_bytes: int) -> Loaded:
    from scipy.io import loadmat, whosmat

    size = 0
    # It cannot list MATLAB's objects, though the arrays beside them load.
    with contextlib.suppress(TypeError):
        size = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(file))
    file.seek(0)
    variables = _plain(loadmat(file, simplify_cells=True)) if size <= max_bytes else {}
    size = max(size, _size(variables))  # the listing does not look into structs
    return size, variables if size <= max_bytes else {}


def _hdf5(file: Any, max_bytes: int) -> Loaded:
    """MATLAB v7.3. Links and datasets that lead to other files are not followed."""
    import h5py

    size = 0

    def value(node: Any, above: tuple[Any, ...]) -> Any:
        nonlocal size
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if node in above or len(above) > _DEEPEST or "MATLAB_empty" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            if kind not in ("", "struct"):
                return None
            links = (name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink))
            fields = {name: value(node[name], (*above, node)) for name in links if not name.startswith("#")}
            # An array of structs is stored as a struct of lists that, unlike cell arrays, have no class.
            if fields and all(
                type(x) is list and not node[n].attrs.get("MATLAB_class") for n, x in fields.items()
            ):
                return [dict(zip(fields, each, strict=True)) for each in zip(*fields.values(), strict=True)]
            return fields
        known = kind in ("", "char", "cell") or kind.startswith(_NUMERIC_CLASSES)
        if not (isinstance(node, h5py.Dataset) and known) or node.external or node.is_virtual:
            return None
        if node.dtype.names == ("real", "imag"):
            return np.array(1j)
        size += 8 * (node.size or 0)
        if size > max_bytes:
            return None
        array = np.array(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return [value(node.file[each], (*above, node)) if each else None for each in array.flat]
        if kind == "char":
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return array if node.dtype.kind in "fiub" else None

    with h5py.File(file, "r") as root:
        variables = value(root, ())
    return size, variables if size <= max_bytes else {}


def _tdms(file: Any, max_bytes: int) -> Loaded:
    """Each channel as `group.channel`, and each numeric property below the name of what it belongs to.

    Waveforms' offsets count from one moment. The name "" tells whether the file is cut short.
    """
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
        variables = {"": tdms.file_status.incomplete_final_segment, **settings("", tdms.properties)}
        for group in tdms.groups():
            variables |= settings(f"{group.name}.", group.properties)
        origin = zero = None
        for channel in channels:
            name, data = f"{channel.group_name}.{channel.name}", np.asarray(channel[:])
            unit = channel.properties.get("unit_string")
            if data.dtype.kind == "M" and len(data):
                zero = data[0] if zero is None else zero  # one for all, since groups may begin apart
                data, unit = (data - zero) / np.timedelta64(1, "s"), "s"
            name += f" ({unit})" if unit in ("s", "ms", "us", "min") and not name.endswith((")", "]")) else ""
            variables |= {**settings(f"{name}.", channel.properties), name: _plain(data)}
            if f"{name}.wf_increment" in variables:
                since = channel.properties.get("wf_start_time")
                since = since if isinstance(since, np.datetime64) and since > _NO_DATE else origin
                origin = since if origin is None else origin
                late = 0.0 if since is None else (since - origin) / np.timedelta64(1, "s")
                variables[f"{name}.wf_start_offset"] = late + channel.properties.get("wf_start_offset", 0.0)
        return size, variables


def _within_limits(kind: str, file: Any, max_bytes: int) -> Loaded:
    """What a struct claims to hold shows only as it is unpacked, so the system keeps the bounds."""
    importlib.import_module(_LIBRARIES[kind])
    with contextlib.suppress(ImportError):  # Windows has no such limits
        import resource

        seconds = int(time.process_time() + _CPU_SECONDS * (1 + os.fstat(file.fileno()).st_size / 1e6))
        memory = _BASE_MEMORY + _COPIES * max_bytes
        for limit, most in ((resource.RLIMIT_CPU, seconds), (resource.RLIMIT_DATA, memory)):
            with contextlib.suppress(ValueError, OSError):  # there is a lower one already
                resource.setrlimit(limit, (most, most))
    try:
        return {"mat": _mat, "hdf5": _hdf5, "tdms": _tdms}[kind](file, max_bytes)
    except MemoryError:
        return max_bytes + 1, {}


if __name__ == "__main__":
    pickle.dump(_within_limits(sys.argv[1], sys.stdin.buffer, int(sys.argv[2])), sys.stdout.buffer)
