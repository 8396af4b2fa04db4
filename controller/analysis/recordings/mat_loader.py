"""Loading a MATLAB or TDMS file in a process of its own, since a damaged one can crash or hang its parser."""

import contextlib
import importlib
import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

Kind = Literal["mat", "hdf5", "tdms"]
Loaded = tuple[int, dict[str, Any]]  # the unpacked size, and the variables unless that is over the limit

_PATIENCE = 60.0  # seconds, and as long again for each _BYTES_PER_PATIENCE
_BYTES_PER_PATIENCE = 10**8
_CPU_SECONDS = 8  # and as many again for each megabyte of the file
_BASE_MEMORY, _COPIES = 300 * 10**6, 4  # Python with its libraries, and what it may hold of the data
_NAME_FIELDS = ("name", "label", "blockname")
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_NO_DATE = np.datetime64("1905-01-01")  # LabVIEW writes one in 1904 where it knows none
_LIBRARIES = {"mat": "scipy.io", "hdf5": "h5py", "tdms": "nptdms"}


def load_mat(path: Path, max_bytes: int, kind: Kind = "mat") -> Loaded | None:
    """The variables, with a struct's fields as `struct.field`. None for a damaged file."""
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


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a value, and None for all else. A member goes by its name or number."""
    if isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object and value.ndim):
        items = [vars(item) if hasattr(item, "_fieldnames") else item for item in value]  # SciPy's structs
        fields = (item.items() if isinstance(item, dict) else () for item in items)
        names = [next((str(x) for key, x in each if key.lower() in _NAME_FIELDS), "") for each in fields]
        named = all(names) and len(set(names)) == len(names)
        value = dict(zip(names if named else map(str, range(1, len(items) + 1)), items, strict=True))
    elif hasattr(value, "_fieldnames"):
        value = vars(value)
    elif type(value) is np.ndarray and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key in (key for key in value if not key.startswith(("__", "_fieldnames"))):
            yield from leaves(f"{name}.{key}" if name else key, value[key])
    else:
        yield name, value if np.asarray(value).dtype.kind in "fiub" else None


def _mat(file: Any, max_bytes: int) -> Loaded:
    from scipy.io import loadmat, whosmat

    size = 0
    # It cannot list MATLAB's objects, though the arrays beside them load.
    with contextlib.suppress(TypeError):
        size = 8 * sum(math.prod(shape) for _, shape, _ in whosmat(file))
    file.seek(0)
    variables = dict(leaves("", loadmat(file, simplify_cells=True))) if size <= max_bytes else {}
    size = max(size, 8 * sum(map(np.size, variables.values())))  # the listing does not look into structs
    return size, variables if size <= max_bytes else {}


def _hdf5(file: Any, max_bytes: int) -> Loaded:
    """MATLAB v7.3. Links and datasets that lead to other files are not followed."""
    import h5py

    def is_plain(node: Any) -> bool:
        kind = np.asarray(node.attrs.get("MATLAB_class", "double"), str).item()
        own = not (node.external or node.is_virtual or "MATLAB_empty" in node.attrs)
        return own and kind.startswith(_NUMERIC_CLASSES) and node.dtype.kind in "fiub"

    with h5py.File(file, "r") as root:
        nodes: dict[str, Any] = {}
        root.visititems(nodes.__setitem__)
        found = {name: x for name, x in nodes.items() if isinstance(x, h5py.Dataset) and name[0] != "#"}
        size = 8 * sum(x.size for x in found.values())
        kept = found.items() if size <= max_bytes else ()
        return size, {name.replace("/", "."): x[()].T if is_plain(x) else None for name, x in kept}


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
            variables |= {**settings(f"{name}.", channel.properties), **dict(leaves(name, data))}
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
