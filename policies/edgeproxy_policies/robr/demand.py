"""How often each chunk is needed in each region: measured, or by one of the paper's trends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Problem
from edgeproxy_policies.knapsack import argsort_desc
from edgeproxy_policies.reading import rates_at
from edgeproxy_policies.robr.coverage import Coverage
from edgeproxy_policies.robr.titles import PLAIN, Titles

Trend: TypeAlias = Literal["uniform", "linear", "inverse"]

_SLOPE = 0.1


@dataclass(frozen=True)
class Chunks:
    """Items in order of title. Within one, by layer; descriptions, by falling demand."""

    items: IntArray
    starts: IntArray
    """Where each title begins in `items`, and last the number of items."""
    title: IntArray
    layer: IntArray
    """Each chunk's layer. A description's is its rank: the nth is needed by viewers who want n."""
    layer_count: int

    @classmethod
    def arrange(cls, problem: Problem, titles: Titles, *, interchangeable: bool) -> Self:
        by_demand = -problem.rate if interchangeable else np.zeros(len(problem.keys))
        # With the most wanted titles first, a response reads memory nearly in order.
        wanted = np.bincount(titles.title, problem.rate).astype(np.float64)
        rank = np.argsort(argsort_desc(wanted))[titles.title]
        items = np.lexsort((titles.layer, by_demand, rank))
        title, layer = rank[items], titles.layer[items]
        starts = np.concatenate([[0], np.cumsum(np.bincount(title))])
        if interchangeable:
            layer = np.where(layer == PLAIN, PLAIN, np.arange(len(items)) - starts[title])
        return cls(items, starts, title, layer, titles.layer_count)


@dataclass(frozen=True)
class RegionalDemand:
    """Demand as entries sorted by chunk: rates that one of a few profiles spreads over regions."""

    chunk: IntArray
    profile: IntArray
    rate: FloatArray
    spread: FloatArray
    """The part of a rate that falls in each region, by profile and region."""

    @property
    def total_rate(self) -> FloatArray:
        total: FloatArray = self.rate * self.spread.sum(axis=1)[self.profile]
        return total


def measured(
    problem: Problem, chunks: Chunks, coverage: Coverage, *, interchangeable: bool
) -> RegionalDemand:
    """Demand by region from each cell's requests."""
    count = len(chunks.items)
    if problem.demand is None:
        rate = problem.rate[chunks.items]
        return RegionalDemand(
            np.arange(count), np.zeros(count, np.int64), rate, coverage.area[None]
        )
    chunk_of = np.argsort(chunks.items)
    columns = []
    for cell in range(len(problem.cells)):
        items, rates = rates_at(problem, cell)
        wanted = chunk_of[items]
        if interchangeable:
            # Whichever they asked for, the nth highest rate is that of viewers who want n.
            order = np.lexsort((-rates, chunks.title[wanted]))
            title, rates = chunks.title[wanted[order]], rates[order]
            wanted = chunks.starts[title] + np.arange(len(title)) - np.searchsorted(title, title)
        columns.append((wanted, np.full(len(wanted), cell), rates))
    chunk, profile, rate = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(chunk, kind="stable")
    return RegionalDemand(chunk[order], profile[order], rate[order], coverage.viewers())


def by_trend(
    problem: Problem, chunks: Chunks, coverage: Coverage, trend: Trend, needed: Sequence[int]
) -> RegionalDemand:
    """Spread titles' measured demand by a trend. `needed` is how many chunks each quality takes."""
    or_better = np.cumsum(quality_mix(coverage, trend, len(needed))[::-1], axis=0)[::-1]
    spread = np.vstack([or_better, np.zeros_like(coverage.area)]) * coverage.area
    profile = np.searchsorted(needed, chunks.layer, side="right")
    # The lowest chunk that was asked for tells how popular the title is.
    lowest = chunks.starts[chunks.title]
    seen_by = spread.sum(axis=1)[profile[lowest]]
    rate = problem.rate[chunks.items[lowest]] / np.where(seen_by > 0, seen_by, 1)
    return RegionalDemand(np.arange(len(rate)), profile, rate, spread)


def by_trend_among_renditions(
    problem: Problem, chunks: Chunks, coverage: Coverage, trend: Trend
) -> RegionalDemand:
    """As `by_trend`, but a viewer needs the chunk of one quality, and none of those below it."""
    mix = quality_mix(coverage, trend, max(chunks.layer_count, 1))
    spread = np.vstack([mix, np.ones_like(coverage.area)]) * coverage.area
    profile = np.where(chunks.layer == PLAIN, len(mix), chunks.layer)
    # A title's requests are shared out among those of its renditions that the problem lists.
    asked = np.bincount(chunks.title, problem.rate[chunks.items])
    listed = np.bincount(chunks.title, spread.sum(axis=1)[profile])
    return RegionalDemand(np.arange(len(profile)), profile, (asked / listed)[chunks.title], spread)


def quality_mix(coverage: Coverage, trend: Trend, qualities: int) -> FloatArray:
    """The share of viewers who want each quality, by quality and region (Eq. 26)."""
    cells = coverage.covers.sum(axis=1)
    lean = (cells - cells.mean()) * {"uniform": 0, "linear": _SLOPE, "inverse": -_SLOPE}[trend]
    steps = np.arange(qualities)[:, None]
    weights = 1 + np.abs(lean) * np.where(lean > 0, steps, steps[::-1])
    mix: FloatArray = weights / weights.sum(axis=0)
    return mix
