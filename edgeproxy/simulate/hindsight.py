"""The best placement that never changes, chosen with knowledge of every counted request.

Copies are taken greedily by what they save a byte, so it is the best only to within an item or
so a cell. A policy that follows changes in demand can beat it.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.results import ORIGIN, OWN, SIBLING, Score, Traffic
from edgeproxy.simulate.terms import Layout, Terms
from edgeproxy.simulate.trace import Trace

LABELS = {"delay": "hindsight", "bytes": "hindsight:objective=bytes"}
_LEAST_MERGED = 200_000
_CHUNK = 10_000


class Demand(NamedTuple):
    """Request counts for each pair of item and cell that has any. Sorted by item, then by cell."""

    items: IntArray
    cells: IntArray
    requests: IntArray


def counted_demand(trace: Trace, cells: int, start: int) -> Demand:
    pairs, counts = np.empty(0, np.int64), np.empty(0, np.int64)
    pending: list[IntArray] = []

    def merge() -> None:
        nonlocal pairs, counts
        weights = np.concatenate([counts, np.ones(sum(map(len, pending)))])
        pairs, places = np.unique(np.concatenate([pairs, *pending]), return_inverse=True)
        counts = np.bincount(places, weights).astype(np.int64)
        pending.clear()

    for batch in trace.batches(start):
        pending.append(batch["item"].astype(np.int64) * cells + batch["viewer"] % cells)
        if len(pending) * len(batch) > max(len(pairs), _LEAST_MERGED):
            merge()
    merge()
    return Demand(pairs // cells, pairs % cells, counts)


def hindsight(
    catalogue: Catalogue,
    demand: Demand,
    is_new: NDArray[np.bool_],
    layout: Layout,
    terms: Terms,
    objective: Literal["delay", "bytes"],
) -> Score:
    """Scores the best fixed placement. An item that the warm-up could not load costs a fetch."""
    size, footprint = catalogue.sizes, catalogue.footprints
    total = np.bincount(demand.items, demand.requests, len(size))
    # For each item, the pair with most requests.
    by_requests = np.lexsort((-demand.requests, demand.items))
    best = by_requests[np.flatnonzero(np.diff(demand.items[by_requests], prepend=-1))]
    wanted = demand.items[best]
    first: FloatArray
    further: FloatArray
    if objective == "bytes":
        first, further = (
            (total - is_new)[wanted].astype(float) * size[wanted],
            np.zeros(len(demand.items)),
        )
    else:
        further = demand.requests.astype(float) * terms.sibling_delay
        miss = terms.origin_delay + size[wanted] / (terms.origin_bandwidth or np.inf)
        first = total[wanted] * (miss - terms.sibling_delay) + further[best]

    pairs, gain = np.concatenate([best, np.arange(len(further))]), np.concatenate([first, further])
    useful = np.flatnonzero(gain > 0)
    per_byte = gain[useful] / np.maximum(footprint[demand.items[pairs[useful]]], 1e-9)
    offers = pairs[useful[np.argsort(-per_byte, kind="stable")]]
    copies = _fill(demand.items[offers], demand.cells[offers], footprint, layout)
    return Score.of(
        LABELS[objective], layout, terms, _traffic(demand, copies, size, is_new, layout)
    )


def _fill(items: IntArray, cells: IntArray, footprint: IntArray, layout: Layout) -> IntArray:
    """Picks copies, as item × cells + cell. A first copy goes elsewhere if its cell is full."""
    free, placed, copies = [layout.capacity] * layout.cells, set(), set()
    sizes = footprint[items]
    for start in range(0, len(items), _CHUNK):
        fitting = start + np.flatnonzero(sizes[start : start + _CHUNK] <= max(free))
        for item, cell, size in np.column_stack(
            [items[fitting], cells[fitting], sizes[fitting]]
        ).tolist():
            if size > free[cell] and item not in placed:
                cell = free.index(max(free))
            if size <= free[cell] and (copy := item * layout.cells + cell) not in copies:
                free[cell] -= size
                placed.add(item)
                copies.add(copy)
    return np.fromiter(copies, np.int64, len(copies))


def _traffic(
    demand: Demand, copies: IntArray, size: IntArray, is_new: NDArray[np.bool_], layout: Layout
) -> Traffic:
    held = np.unique(copies // layout.cells)
    source = np.where(np.isin(demand.items, held), SIBLING, ORIGIN)
    source[np.isin(demand.items * layout.cells + demand.cells, copies)] = OWN
    to_load = size * is_new
    traffic = Traffic()
    traffic.add(source, size[demand.items], demand.requests)
    traffic.placement_bytes[ORIGIN] = loaded = int(to_load[held].sum())
    traffic.placement_bytes[SIBLING] = int(to_load[copies // layout.cells].sum()) - loaded
    return traffic
