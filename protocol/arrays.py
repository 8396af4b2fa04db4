"""Turning lists from a file or a message into checked arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import BadInput

Array = NDArray[np.float64]


def brief(value: Any) -> str:
    """A value as an error message quotes it."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _all_numbers(value: Any, depth: int) -> bool:
    if isinstance(value, list | tuple):
        return depth > 0 and all(_all_numbers(item, depth - 1) for item in value)
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiu" and value.ndim <= depth
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def finite_array(name: str, value: Any, wanted: str = "numbers") -> Array:
    """A number, a list or a list of equal rows as an array of finite floats."""
    if not _all_numbers(value, 2):
        raise BadInput(f"{name} must be {wanted}; found {brief(value)}")
    try:
        array = np.array(value, dtype=float)
    except ValueError:
        raise BadInput(f"{name} must be {wanted}; found rows of different lengths") from None
    except OverflowError:
        raise BadInput(f"{name} must be finite; found a number too large for a float") from None
    if not np.isfinite(array).all():
        raise BadInput(f"{name} must be finite; found NaN or infinity")
    return array


def vector(name: str, value: Any, length: int | None = None) -> Array:
    """A list of `length` finite numbers. A bare number is a list of one."""
    array = np.atleast_1d(finite_array(name, value, "a list of numbers"))
    if array.ndim != 1:
        raise BadInput(f"{name} must be a flat list of numbers; found a list of rows")
    if length is not None and len(array) != length:
        raise BadInput(f"{name} must have {length} value(s); found {len(array)}")
    return array


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A list of rows of finite numbers, of the given shape where one is given."""
    array = finite_array(name, value, "a matrix, written as a list of rows")
    if array.ndim != 2 or array.size == 0:
        raise BadInput(f"{name} must be a matrix, as a list of rows like [[1, 2]]; found {brief(value)}")
    wanted = (rows or array.shape[0], columns or array.shape[1])
    if array.shape != wanted:
        raise BadInput(
            f"{name} must have shape {wanted[0]}x{wanted[1]}; found {array.shape[0]}x{array.shape[1]}"
        )
    return array


def weight(name: str, value: Any, size: int, *, definite: bool) -> Array:
    """A cost weight, given as a number, a diagonal or a matrix, as a symmetric `size` x `size` matrix."""
    array = finite_array(name, value, "a number, a diagonal or a matrix")
    if array.ndim == 2:
        array = matrix(name, array, size, size)
    else:
        array = np.diag(np.full(size, array.item()) if array.size == 1 else vector(name, array, size))
    # Judged on the correlation form, since channels may differ by many powers of ten.
    scale = np.sqrt(np.where(np.diag(array) > 0, np.diag(array), 1.0))
    with np.errstate(over="ignore"):
        scaled = np.clip(array / scale[:, None] / scale, -1e9, 1e9)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9):
        raise BadInput(f"{name} must be symmetric; found {brief(array.tolist())}")
    least = np.linalg.eigvalsh(scaled)[0]
    if np.diag(array).min() < 0 or least < (1e-12 if definite else -1e-12) or not array.any():
        kind = "positive (definite)" if definite else "positive (semi-definite) and not all zero"
        raise BadInput(f"{name} must be {kind}; found {brief(np.asarray(value).tolist())}")
    return array / 2 + array.T / 2


def plain(value: Any) -> Any:
    """A value as JSON and MessagePack can carry it: lists for arrays, and None for NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        return str(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)


def same_period(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-3)  # a timer, or a recording's time column, is not exact
