"""Turns what a caller gives into checked, read-only values. Errors name the field."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import repeat
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgeproxy.plugin.segment import Segment

MAX_WARNINGS, MAX_WARNING_LENGTH = 10, 300

IntArray: TypeAlias = NDArray[np.int64]
FloatArray: TypeAlias = NDArray[np.float64]

Report: TypeAlias = Mapping[str, float | Mapping[str, float]]
"""The figures that a policy reports, by name. A nested mapping is one figure by cell or tenant."""

State: TypeAlias = Mapping[str, NDArray[Any]]
"""What a policy keeps between periods: named arrays that `numpy.save` writes without pickle."""


def require_type(name: str, value: object, expected: type) -> None:
    if not isinstance(value, expected):
        raise ValueError(f"{name}: must be a {expected.__name__}, not {type(value).__name__}")


def distinct_names(name: str, values: Sequence[str]) -> tuple[str, ...]:
    if isinstance(values, str) or not all(map(isinstance, values, repeat(str))):
        raise ValueError(f"{name}: must be a sequence of strings")
    if len(set(values)) < len(values):
        raise ValueError(f"{name}: duplicate {Counter(values).most_common(1)[0][0]!r}")
    return tuple(values)


def finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name}: must be a finite number, not {value!r}")
    return float(value)


def read_only(name: str, values: ArrayLike) -> NDArray[Any]:
    """A read-only view of the values. Nothing is copied, and the caller's array stays writable."""
    try:
        view = np.asarray(values).view()
    except ValueError:
        raise ValueError(f"{name}: must be an array, but its rows differ in length") from None
    view.flags.writeable = False
    return view


def _vector(name: str, values: ArrayLike, dtype: type, length: int | None) -> NDArray[Any]:
    array = read_only(name, values)
    kinds, what = ("iu", "integers") if dtype is np.int64 else ("iuf", "numbers")
    if array.ndim != 1 or (array.size and array.dtype.kind not in kinds):
        raise ValueError(f"{name}: must be a one-dimensional array of {what}")
    if length is not None and len(array) != length:
        raise ValueError(f"{name}: expected {length} values, got {len(array)}")
    return read_only(name, array.astype(dtype, copy=False))


def integers(name: str, values: ArrayLike) -> IntArray:
    return _vector(name, values, np.int64, None)


def _require_not_negative(name: str, array: NDArray[Any]) -> None:
    bad = np.flatnonzero(~np.isfinite(array) | (array < 0))
    if bad.size:
        raise ValueError(f"{name}[{bad[0]}]: must be finite and not negative, not {array[bad[0]]}")


def byte_counts(name: str, values: ArrayLike, length: int) -> IntArray:
    array = _vector(name, values, np.int64, length)
    _require_not_negative(name, array)
    # Policies can then add sizes and capacities without fear of overflow.
    if array.sum(dtype=np.float64) >= 2.0**62:
        raise ValueError(f"{name}: must add up to less than 2**62 bytes")
    return array


def amounts(name: str, values: ArrayLike, length: int) -> FloatArray:
    array = _vector(name, values, np.float64, length)
    _require_not_negative(name, array)
    return array


def delays(name: str, values: ArrayLike, length: int) -> FloatArray:
    array = read_only(name, values)
    if array.ndim > 0:
        return amounts(name, array, length)
    seconds = finite(name, array.item())
    if seconds < 0:
        raise ValueError(f"{name}: must not be negative, not {seconds}")
    return read_only(name, np.full(length, seconds))


def segments_of(values: Sequence[Segment | None] | None, length: int) -> tuple[Segment | None, ...]:
    if values is None:
        return (None,) * length
    if len(values) != length or not set(map(type, values)) <= {Segment, type(None)}:
        raise ValueError(f"segments: must be a Segment or None for each of the {length} keys")
    return tuple(values)


def plain_warnings(values: Sequence[str]) -> tuple[str, ...]:
    """The first few that differ, cut short, as text that any encoder accepts."""
    is_list = isinstance(values, Sequence) and not isinstance(values, str)
    if not is_list or not all(map(isinstance, values, repeat(str))):
        raise ValueError("warnings: must be a sequence of strings")
    texts = (each.encode(errors="replace").decode()[:MAX_WARNING_LENGTH] for each in values)
    return tuple(dict.fromkeys(texts))[:MAX_WARNINGS]


def _named(name: str, values: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise ValueError(f"{name}: must be a mapping with strings as keys")
    return values


def plain_report(report: Report) -> Report:
    """Check a report, and copy it into plain dicts and floats, which any encoder accepts."""
    figures: dict[str, float | dict[str, float]] = {}
    for name, figure in _named("report", report).items():
        place = f"report[{name!r}]"
        if isinstance(figure, Mapping):
            figures[name] = {
                label: finite(f"{place}[{label!r}]", value)
                for label, value in _named(place, figure).items()
            }
        else:
            figures[name] = finite(place, figure)
    return figures


def plain_state(state: State) -> State:
    arrays = {}
    for name, values in _named("state", state).items():
        arrays[name] = read_only(f"state[{name!r}]", values)
        if arrays[name].dtype.kind not in "biufSU":
            raise ValueError(
                f"state[{name!r}]: must be an array of numbers, booleans or fixed-width strings"
            )
    return arrays
