"""One cell's best response to what its neighbours hold (Problems 3 and 4).

Placements here are of chunks, and savings are bytes a second that the origin need not send.
"""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy_policies.jit import run_kernel
from edgeproxy_policies.knapsack import Flags, argsort_desc, best_subset
from edgeproxy_policies.robr.coverage import Coverage
from edgeproxy_policies.robr.demand import Chunks, RegionalDemand

Masks: TypeAlias = NDArray[np.uint64]
"""A set of neighbours in each row, one bit each."""

_TABLE_ENTRIES = 1 << 22
_MANY_TITLES = 4096
"""The titles above which the processor's cache overflows, so they are visited in memory order."""
_SAMPLE_EVERY = 24
_SURE_PART = 0.85
_GAP_FILLERS = 0.03
"""The part of a sample's picks to ignore: the last few are those that still fit, not the best."""


class Choice(NamedTuple):
    chunks: IntArray
    savings: FloatArray
    """What each chunk saves. A title's savings add up to the same, whatever else is chosen."""


class Outlook(Protocol):
    """What a cell could save, while its neighbours stay as they are."""

    def choose(self, room: int, among: IntArray | None = None) -> Choice: ...


@dataclass(frozen=True, kw_only=True)
class Game:
    coverage: Coverage
    chunks: Chunks
    demand: RegionalDemand
    size: IntArray
    interchangeable: bool

    @cached_property
    def fetched_size(self) -> FloatArray:
        """The bytes fetched for a viewer who lacks each chunk. For descriptions, a title's mean."""
        if not self.interchangeable:
            return self.size.astype(np.float64)
        title = self.chunks.title
        mean: FloatArray = np.bincount(title, self.size) / np.diff(self.chunks.starts)
        return mean[title]

    @cached_property
    def entries(self) -> IntArray:
        """Where each chunk's entries begin in `demand`, and last where they all end."""
        return np.searchsorted(self.demand.chunk, np.arange(len(self.size) + 1))

    @cached_property
    def lowest_demand(self) -> RegionalDemand:
        """The entries of each title's lowest chunk, which every viewer of it needs."""
        demand, kept = self.demand, np.isin(self.demand.chunk, self.chunks.starts)
        return replace(
            demand, chunk=demand.chunk[kept], profile=demand.profile[kept], rate=demand.rate[kept]
        )

    def outlook(self, cell: int, neighbours: Mapping[int, IntArray]) -> Outlook:
        regions = self.coverage.regions_of(cell)
        words = len(neighbours) // 64 + 1
        holders = np.zeros((len(self.size), words), np.uint64)
        reach = np.zeros((len(regions), words), np.uint64)
        for place, (neighbour, held) in enumerate(neighbours.items()):
            word, bit = place // 64, np.uint64(1 << place % 64)
            holders[held, word] |= bit
            reach[self.coverage.covers[regions, neighbour], word] |= bit
        kind = _Descriptions if self.interchangeable else _Layers
        return kind(self, holders, reach, np.ascontiguousarray(self.demand.spread[:, regions]))


class _Layers:
    """The best response for layers: a knapsack, as each saves the same whatever else is held."""

    def __init__(self, game: Game, holders: Masks, reach: Masks, spread: FloatArray) -> None:
        demand, words = game.demand, holders.shape[1]
        # Chunks with the same holders are out of reach in the same regions.
        held = np.flatnonzero(holders.any(axis=1))
        rows = holders[held].view(np.uint64 if words == 1 else f"V{8 * words}").ravel()
        distinct, kind_of_held = np.unique(rows, return_inverse=True)
        kinds = np.vstack(
            [np.zeros((1, words), np.uint64), distinct.view(np.uint64).reshape(-1, words)]
        )
        kind = np.zeros(len(holders), np.int64)
        kind[held] = kind_of_held + 1
        parts = np.array_split(kinds, 1 + kinds.size * len(reach) // _TABLE_ENTRIES)
        unserved = np.vstack([~(part[:, None] & reach).any(axis=2) @ spread.T for part in parts])
        rates = demand.rate * unserved[kind[demand.chunk], demand.profile]
        self._size = game.size
        self._saving = np.bincount(demand.chunk, rates, len(holders)) * game.fetched_size

    def choose(self, room: int, among: IntArray | None = None) -> Choice:
        among = np.arange(len(self._size)) if among is None else among
        chosen = among[best_subset(self._size[among], self._saving[among], room)]
        return Choice(chosen, self._saving[chosen])


class _Descriptions:
    """The best response for descriptions: greedy, as each saves less with more of them in reach."""

    def __init__(self, game: Game, holders: Masks, reach: Masks, spread: FloatArray) -> None:
        self._game, self._holders, self._spread = game, holders, spread
        self._reach = reach.T.ravel()
        demand, starts = game.lowest_demand, game.chunks.starts
        rates = np.bincount(
            demand.chunk, demand.rate * spread.sum(axis=1)[demand.profile], len(holders)
        )
        smallest = np.minimum.reduceat(game.size, starts[:-1]).clip(min=1)
        self._most_per_byte = (rates * game.fetched_size)[starts[:-1]] / smallest

    def choose(self, room: int, among: IntArray | None = None) -> Choice:
        game, size = self._game, self._game.size
        is_open = np.full(len(size), among is None)
        is_open[among] = True
        titles = np.flatnonzero(np.bincount(game.chunks.title[is_open]))
        if len(titles) > _MANY_TITLES:
            sure = self._sure_of_a_place(titles, is_open, room)
            choice = self._pick(titles, is_open, room, sure)
            taken_at_once = size[choice.chunks[self._per_byte(choice) > sure]].sum()
            if taken_at_once + size.max(where=size <= room, initial=0) <= room:
                return choice
        return self._pick(titles, is_open, room)

    def _sure_of_a_place(self, titles: IntArray, is_open: Flags, room: int) -> float:
        """A saving per byte above which, to judge by a sample, everything fits."""
        part = int(_SURE_PART * room / _SAMPLE_EVERY)
        sample = self._pick(titles[_SAMPLE_EVERY // 2 :: _SAMPLE_EVERY], is_open, part)
        if not len(sample.chunks):
            return np.inf
        return float(np.quantile(self._per_byte(sample), _GAP_FILLERS))

    def _per_byte(self, choice: Choice) -> FloatArray:
        per_byte: FloatArray = choice.savings / self._game.size[choice.chunks].clip(min=1)
        return per_byte

    def _pick(self, titles: IntArray, is_open: Flags, room: int, sure: float = np.inf) -> Choice:
        """Pick greedily. `sure` does not change the choice, as long as all that beats it fits."""
        game, regions = self._game, self._spread.shape[1]
        # Titles that may beat `sure` tie, and so keep the order of memory.
        titles = titles[
            argsort_desc(self._most_per_byte[titles].clip(max=np.nextafter(sure, np.inf)))
        ]
        saving = np.zeros(len(game.size))
        widest = int(np.diff(game.chunks.starts).max())
        run_kernel(
            _pick_descriptions,
            *(titles, self._most_per_byte, game.chunks.starts, game.size, game.fetched_size),
            *(game.entries, game.demand.profile, game.demand.rate, self._spread.ravel()),
            *(self._holders, self._reach, is_open, room, sure, saving),
            *(
                np.zeros(widest * regions, np.int64),
                np.zeros(regions, np.int64),
                np.zeros(regions),
            ),
            work=len(game.size) * regions * game.coverage.covers.shape[1],
        )
        return Choice(np.flatnonzero(saving), saving[saving > 0])


def _pick_descriptions(
    titles: IntArray,
    most_per_byte: FloatArray,
    starts: IntArray,
    size: IntArray,
    fetched_size: FloatArray,
    entries: IntArray,
    profile: IntArray,
    rate: FloatArray,
    spread: FloatArray,
    holders: Masks,
    reach: Masks,
    is_open: Flags,
    room: int,
    sure: float,
    saving: FloatArray,
    lacks: IntArray,
    wanted: IntArray,
    need: FloatArray,
) -> None:
    """Take the description that saves most per byte, work its title out again, and repeat.

    A title is first worked out only when its upper bound could beat the best offer. An offer above
    `sure` is taken at once. The last three arrays are scratch, by region: which descriptions are
    out of reach, the place in the title of the next one that viewers need, and how often they do.
    """
    offers = [(0.0, 0, 0, 0.0) for _ in range(0)]
    unseen, regions, smallest = 0, len(need), min(size)
    while (len(offers) or unseen < len(titles)) and room >= smallest:
        if unseen < len(titles) and (
            not len(offers)
            or (-offers[0][0] <= sure and most_per_byte[titles[unseen]] > -offers[0][0])
        ):
            title = titles[unseen]
            unseen += 1
        else:
            _, title, chunk, gain = heapq.heappop(offers)
            if size[chunk] <= room:
                saving[chunk] = gain
                room -= size[chunk]
        first, end = starts[title], starts[title + 1]
        any_fits = False
        for chunk in range(first, end):
            any_fits |= is_open[chunk] and saving[chunk] == 0 and size[chunk] <= room
        if not any_fits:
            continue

        # Loops over whole rows of flat arrays are those that the compiler vectorises.
        for region in range(regions):
            wanted[region] = end
        for chunk in range(first, end):
            lacking = lacks[(chunk - first) * regions :]
            is_untaken = 1 if saving[chunk] == 0 else 0
            for region in range(regions):
                lacking[region] = is_untaken
            for word in range(holders.shape[1] * is_untaken):
                held_by, reaching = holders[chunk, word], reach[word * regions :]
                for region in range(regions if held_by else 0):
                    lacking[region] &= (held_by & reaching[region]) == 0
            for region in range(regions * is_untaken):
                wanted[region] -= lacking[region]
        for region in range(regions):
            need[region] = 0.0
        for chunk in range(first, end):
            wanting = 0
            for region in range(regions):
                wanting += wanted[region] == chunk
            for entry in range(entries[chunk], entries[chunk + 1 if wanting else chunk]):
                entry_rate, shares = rate[entry], spread[profile[entry] * regions :]
                for region in range(regions):
                    share = shares[region]
                    need[region] += entry_rate * share if wanted[region] == chunk else 0.0

        best = (0.0, title, first, 0.0)
        for chunk in range(first, end):
            if is_open[chunk] and saving[chunk] == 0 and size[chunk] <= room:
                lacking, gain = lacks[(chunk - first) * regions :], 0.0
                for region in range(regions):
                    needed = need[region]
                    gain += needed if lacking[region] else 0.0
                gain *= fetched_size[chunk]
                if -gain / max(size[chunk], 1) < best[0]:
                    best = (-gain / max(size[chunk], 1), title, chunk, gain)
        if best[3] > 0:
            heapq.heappush(offers, best)
