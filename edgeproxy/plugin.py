"""All that a placement policy may import. docs/plugins.md is the reference.

This API only grows: every class is built by keyword, and every later field has a default.
Cells and items are named by their position in `Problem.cells` and `Problem.keys`.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "CellDemand",
    "FloatArray",
    "IntArray",
    "Placement",
    "Policy",
    "Problem",
    "Report",
    "Result",
    "State",
]

IntArray: TypeAlias = NDArray[np.int64]
FloatArray: TypeAlias = NDArray[np.float64]

Report: TypeAlias = Mapping[str, float | Mapping[str, float]]
"""Figures by name. A nested mapping is one figure by cell or by tenant."""

State: TypeAlias = Mapping[str, NDArray[Any]]
"""What a policy keeps between periods: named arrays that `numpy.save` writes without pickle."""


@dataclass(frozen=True, kw_only=True, eq=False)
class CellDemand:
    """Which items the viewers of each cell ask for, and how often. Build it with `from_cells`."""

    _items: tuple[IntArray, ...]
    _rates: tuple[FloatArray, ...]

    @classmethod
    def from_cells(cls, rows: Sequence[tuple[ArrayLike, ArrayLike]]) -> Self:
        """One row a cell: item indices, and the requests a second for each of them."""
        items = tuple(_integers(f"demand[{cell}] items", row[0]) for cell, row in enumerate(rows))
        rates = tuple(
            _amounts(f"demand[{cell}] rates", row[1], len(items[cell]))
            for cell, row in enumerate(rows)
        )
        return cls(_items=items, _rates=rates)

    @property
    def cell_count(self) -> int:
        return len(self._items)

    def items_of(self, cell: int) -> IntArray:
        return self._items[cell]

    def rates_of(self, cell: int) -> FloatArray:
        """Requests a second, in the order of `items_of(cell)`."""
        return self._rates[cell]


@dataclass(frozen=True, kw_only=True, eq=False)
class Placement:
    """Which items each cell holds. Build it with `from_cells`."""

    _items: tuple[IntArray, ...]

    @classmethod
    def from_cells(cls, rows: Sequence[ArrayLike]) -> Self:
        """One row of item indices a cell."""
        return cls(
            _items=tuple(_integers(f"placement[{cell}]", row) for cell, row in enumerate(rows))
        )

    @property
    def cell_count(self) -> int:
        return len(self._items)

    def items_of(self, cell: int) -> IntArray:
        return self._items[cell]

    def check(self, problem: "Problem") -> None:
        """Raise ValueError, naming the cell and the cause, unless the cells can hold this."""
        _check_rows("placement", self, problem)
        for name, capacity, items in zip(problem.cells, problem.capacity, self._items, strict=True):
            used = int(problem.size[items].sum())
            if used > capacity:
                raise ValueError(
                    f"placement: cell {name!r} is overfilled: "
                    f"{used} bytes in a capacity of {capacity}"
                )


@dataclass(frozen=True, kw_only=True, eq=False, init=False)
class Problem:
    """One period's question: N cells, K items, and the demand for them. Arrays are read-only."""

    cells: Sequence[str]
    """N distinct names."""
    capacity: IntArray
    """Bytes that each cell may hold."""
    keys: Sequence[str]
    """K distinct keys. An item keeps its key from period to period, but not its index."""
    size: IntArray
    """Bytes of each item."""
    rate: FloatArray
    """Requests a second for each item, over the whole group."""
    sibling_delay: FloatArray
    """Seconds that each item takes to come from another cell."""
    origin_delay: FloatArray
    """Seconds that each item takes to come from the origin."""
    demand: CellDemand | None
    """`rate` split by cell, where that is known."""
    previous: Placement | None
    """What the cells hold now. It counts copies cached reactively, so it need not fit."""
    state: State
    """The state in the policy's last result. Empty at first, and whenever it has been lost."""
    period_s: float
    """Seconds between plans."""
    seed: int
    """The only source of randomness that a policy should use."""

    # Written out because it accepts more (lists, one delay for all items) than policies receive.
    def __init__(
        self,
        *,
        cells: Sequence[str],
        capacity: ArrayLike,
        keys: Sequence[str],
        size: ArrayLike,
        rate: ArrayLike,
        sibling_delay: ArrayLike,
        origin_delay: ArrayLike,
        demand: CellDemand | None = None,
        previous: Placement | None = None,
        state: State | None = None,
        period_s: float = 30.0,
        seed: int = 0,
    ) -> None:
        cells, keys = _names("cells", cells), _names("keys", keys)
        if not cells:
            raise ValueError("cells: at least one is needed")
        if _finite("period_s", period_s) <= 0:
            raise ValueError(f"period_s: must be above zero, not {period_s}")
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"seed: must be a whole number, zero or more, not {seed!r}")
        vars(self).update(
            cells=cells,
            capacity=_byte_counts("capacity", capacity, len(cells)),
            keys=keys,
            size=_byte_counts("size", size, len(keys)),
            rate=_amounts("rate", rate, len(keys)),
            sibling_delay=_delays("sibling_delay", sibling_delay, len(keys)),
            origin_delay=_delays("origin_delay", origin_delay, len(keys)),
            demand=demand,
            previous=previous,
            state=_state({} if state is None else state),
            period_s=float(period_s),
            seed=int(seed),
        )
        if demand is not None:
            _require_type("demand", demand, CellDemand)
            _check_rows("demand", demand, self)
        if previous is not None:
            _require_type("previous", previous, Placement)
            _check_rows("previous", previous, self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A policy's answer for one period."""

    placement: Placement
    report: Report = field(default_factory=dict)
    state: State = field(default_factory=dict)

    def __post_init__(self) -> None:
        _require_type("placement", self.placement, Placement)
        vars(self).update(report=_report(self.report), state=_state(self.state))


@runtime_checkable
class Policy(Protocol):
    """Named by an entry point in `edgeproxy.policies`. Its keyword arguments are its options."""

    def plan(self, problem: Problem) -> Result:
        """Decide what each cell should hold. The same problem must give the same result."""
        ...


def _require_type(name: str, value: object, expected: type) -> None:
    if not isinstance(value, expected):
        raise ValueError(f"{name}: must be a {expected.__name__}, not {type(value).__name__}")


def _names(name: str, values: Sequence[str]) -> tuple[str, ...]:
    if isinstance(values, str) or not all(isinstance(value, str) for value in values):
        raise ValueError(f"{name}: must be a sequence of strings")
    if len(set(values)) < len(values):
        raise ValueError(f"{name}: duplicate {Counter(values).most_common(1)[0][0]!r}")
    return tuple(values)


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name}: must be a finite number, not {value!r}")
    return float(value)


def _read_only(name: str, values: ArrayLike) -> NDArray[Any]:
    """A view, so that nothing is copied and the caller's own array stays writable."""
    try:
        view = np.asarray(values).view()
    except ValueError:
        raise ValueError(f"{name}: must be an array, but its rows differ in length") from None
    view.flags.writeable = False
    return view


def _vector(name: str, values: ArrayLike, dtype: type, length: int | None) -> NDArray[Any]:
    array = _read_only(name, values)
    kinds, what = ("iu", "integers") if dtype is np.int64 else ("iuf", "numbers")
    if array.ndim != 1 or (array.size and array.dtype.kind not in kinds):
        raise ValueError(f"{name}: must be a one-dimensional array of {what}")
    if length is not None and len(array) != length:
        raise ValueError(f"{name}: expected {length} values, got {len(array)}")
    return _read_only(name, array.astype(dtype, copy=False))


def _integers(name: str, values: ArrayLike) -> IntArray:
    return _vector(name, values, np.int64, None)


def _require_not_negative(name: str, array: NDArray[Any]) -> None:
    bad = np.flatnonzero(~np.isfinite(array) | (array < 0))
    if bad.size:
        raise ValueError(f"{name}[{bad[0]}]: must be finite and not negative, not {array[bad[0]]}")


def _byte_counts(name: str, values: ArrayLike, length: int) -> IntArray:
    array = _vector(name, values, np.int64, length)
    _require_not_negative(name, array)
    # Policies can then add sizes and capacities without fear of overflow.
    if array.sum(dtype=np.float64) >= 2.0**62:
        raise ValueError(f"{name}: must add up to less than 2**62 bytes")
    return array


def _amounts(name: str, values: ArrayLike, length: int) -> FloatArray:
    array = _vector(name, values, np.float64, length)
    _require_not_negative(name, array)
    return array


def _delays(name: str, values: ArrayLike, length: int) -> FloatArray:
    array = _read_only(name, values)
    if array.ndim > 0:
        return _amounts(name, array, length)
    seconds = _finite(name, array.item())
    if seconds < 0:
        raise ValueError(f"{name}: must not be negative, not {seconds}")
    return _read_only(name, np.full(length, seconds))


def _check_rows(name: str, rows: CellDemand | Placement, problem: Problem) -> None:
    if rows.cell_count != len(problem.cells):
        raise ValueError(
            f"{name}: wrong number of cells: {rows.cell_count} for a group of {len(problem.cells)}"
        )
    item_count = len(problem.keys)
    last_position = np.empty(item_count, np.int64)
    for cell, cell_name in enumerate(problem.cells):
        items = rows.items_of(cell)
        outside = items[(items < 0) | (items >= item_count)]
        if outside.size:
            raise ValueError(
                f"{name}: cell {cell_name!r} has index {outside[0]}, "
                f"out of range for {item_count} items"
            )
        positions = np.arange(len(items))
        last_position[items] = positions
        repeated = items[last_position[items] != positions]
        if repeated.size:
            raise ValueError(
                f"{name}: cell {cell_name!r} has a duplicate of {problem.keys[repeated[0]]!r}"
            )


def _named(name: str, values: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise ValueError(f"{name}: must be a mapping with strings as keys")
    return values


def _report(report: Report) -> Report:
    """A copy in plain dicts and floats, which any encoder accepts."""
    figures: dict[str, float | dict[str, float]] = {}
    for name, figure in _named("report", report).items():
        place = f"report[{name!r}]"
        if isinstance(figure, Mapping):
            figures[name] = {
                label: _finite(f"{place}[{label!r}]", value)
                for label, value in _named(place, figure).items()
            }
        else:
            figures[name] = _finite(place, figure)
    return figures


def _state(state: State) -> State:
    arrays = {}
    for name, values in _named("state", state).items():
        arrays[name] = _read_only(f"state[{name!r}]", values)
        if arrays[name].dtype.kind not in "biufSU":
            raise ValueError(
                f"state[{name!r}]: must be an array of numbers, booleans or fixed-width strings"
            )
    return arrays
