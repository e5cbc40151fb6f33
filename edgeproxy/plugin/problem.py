"""Problem, a policy's input for one period, and its sparse parts: CellDemand and Placement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from edgeproxy.plugin.segment import Segment
from edgeproxy.plugin.values import (
    FloatArray,
    IntArray,
    State,
    amounts,
    byte_counts,
    delays,
    distinct_names,
    finite,
    integers,
    plain_state,
    require_type,
    segments_of,
)
from edgeproxy.rules.tenants import Tenant, TenantMap

_PROPERTIES = (
    "latest_rate",
    "latest_demand",
    "segments",
    "cell_sibling_delay",
    "cell_origin_delay",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class CellDemand:
    """Which items the viewers of each cell ask for, and how often. Build it with `from_cells`."""

    _items: tuple[IntArray, ...]
    _rates: tuple[FloatArray, ...]

    @classmethod
    def from_cells(cls, rows: Sequence[tuple[ArrayLike, ArrayLike]]) -> Self:
        """Build it from one row a cell: item indices, and the requests a second for each."""
        items = tuple(integers(f"demand[{cell}] items", row[0]) for cell, row in enumerate(rows))
        rates = tuple(
            amounts(f"demand[{cell}] rates", row[1], len(items[cell]))
            for cell, row in enumerate(rows)
        )
        return cls(_items=items, _rates=rates)

    @property
    def cell_count(self) -> int:
        return len(self._items)

    def items_of(self, cell: int) -> IntArray:
        return self._items[cell]

    def rates_of(self, cell: int) -> FloatArray:
        """The cell's requests a second for each item, in the order of `items_of(cell)`."""
        return self._rates[cell]


@dataclass(frozen=True, kw_only=True, eq=False)
class Placement:
    """Which items each cell holds. Build it with `from_cells`."""

    _items: tuple[IntArray, ...]

    @classmethod
    def from_cells(cls, rows: Sequence[ArrayLike]) -> Self:
        """Build it from one row of item indices for each cell."""
        return cls(
            _items=tuple(integers(f"placement[{cell}]", row) for cell, row in enumerate(rows))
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
    """A policy's input for one period: N cells, K items and their demand. Arrays are read-only."""

    cells: Sequence[str]
    """The N cells' names, all distinct."""
    capacity: IntArray
    """Bytes that each cell may hold."""
    keys: Sequence[str]
    """The K items' distinct keys. From period to period an item keeps its key, not its index."""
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
    hosts: Sequence[str] | None
    """For each item, the host names that lead to it, with spaces between. Empty means any."""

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
        hosts: Sequence[str] | None = None,
        latest_rate: ArrayLike | None = None,
        latest_demand: CellDemand | None = None,
        segments: Sequence[Segment | None] | None = None,
        cell_sibling_delay: ArrayLike | None = None,
        cell_origin_delay: ArrayLike | None = None,
    ) -> None:
        cells, keys = distinct_names("cells", cells), distinct_names("keys", keys)
        if not cells:
            raise ValueError("cells: at least one is needed")
        if finite("period_s", period_s) <= 0:
            raise ValueError(f"period_s: must be above zero, not {period_s}")
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"seed: must be a whole number, zero or more, not {seed!r}")
        if hosts is not None and (isinstance(hosts, str) or len(hosts) != len(keys)):
            raise ValueError(f"hosts: must be {len(keys)} strings, one for each key")
        vars(self).update(
            cells=cells,
            capacity=byte_counts("capacity", capacity, len(cells)),
            keys=keys,
            size=byte_counts("size", size, len(keys)),
            rate=amounts("rate", rate, len(keys)),
            sibling_delay=delays("sibling_delay", sibling_delay, len(keys)),
            origin_delay=delays("origin_delay", origin_delay, len(keys)),
            demand=demand,
            previous=previous,
            state=plain_state({} if state is None else state),
            period_s=float(period_s),
            seed=int(seed),
            hosts=None if hosts is None else tuple(hosts),
            _latest_rate=amounts(
                "latest_rate", rate if latest_rate is None else latest_rate, len(keys)
            ),
            _latest_demand=demand if latest_demand is None else latest_demand,
            _segments=segments_of(segments, len(keys)),
            _cell_sibling_delay=_by_cell("cell_sibling_delay", cell_sibling_delay, len(cells)),
            _cell_origin_delay=_by_cell("cell_origin_delay", cell_origin_delay, len(cells)),
        )
        for name, rows in (("demand", demand), ("latest_demand", latest_demand)):
            if rows is not None:
                require_type(name, rows, CellDemand)
                _check_rows(name, rows, self)
        if previous is not None:
            require_type("previous", previous, Placement)
            _check_rows("previous", previous, self)

    # These are not fields, or `replace` would break for a policy that passes on some of the items.
    @property
    def latest_rate(self) -> FloatArray:
        """Requests a second for each item, as `rate`, but in the last period alone."""
        latest: FloatArray = vars(self)["_latest_rate"]
        return latest

    @property
    def latest_demand(self) -> CellDemand | None:
        """`latest_rate` split by cell, where that is known. If it was not given, `demand`."""
        latest: CellDemand | None = vars(self)["_latest_demand"]
        return latest

    @property
    def segments(self) -> Sequence[Segment | None]:
        """For each item, where it stands in a video, or None if that is not known."""
        segments: Sequence[Segment | None] = vars(self)["_segments"]
        return segments

    @property
    def cell_sibling_delay(self) -> FloatArray | None:
        """Seconds that each cell waits for a sibling, where that is known."""
        seconds: FloatArray | None = vars(self)["_cell_sibling_delay"]
        return seconds

    @property
    def cell_origin_delay(self) -> FloatArray | None:
        """Seconds that each cell waits for the origin, size apart, where that is known."""
        seconds: FloatArray | None = vars(self)["_cell_origin_delay"]
        return seconds

    def delays_at(self, cell: int) -> tuple[FloatArray, FloatArray]:
        """Each item's sibling and origin delay, moved by how far the cell's are from the mean."""
        return (
            _shifted(self.sibling_delay, self.cell_sibling_delay, cell),
            _shifted(self.origin_delay, self.cell_origin_delay, cell),
        )

    def replaced(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, but it also keeps the properties that are not changed."""
        return replace(self, **{name: getattr(self, name) for name in _PROPERTIES} | changes)

    def owners(self, tenants: Sequence[Tenant]) -> IntArray:
        """For each item, the first tenant that matches it, or `len(tenants)` if none does."""
        hosts = self.hosts or [""] * len(self.keys)
        return np.fromiter(map(TenantMap(tenants).owner, hosts, self.keys), np.int64, len(hosts))


def _by_cell(name: str, values: ArrayLike | None, cells: int) -> FloatArray | None:
    return None if values is None else amounts(name, values, cells)


def _shifted(by_item: FloatArray, by_cell: FloatArray | None, cell: int) -> FloatArray:
    if by_cell is None:
        return by_item
    shifted: FloatArray = np.maximum(by_item + (by_cell[cell] - by_cell).mean(), 0)
    return shifted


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
