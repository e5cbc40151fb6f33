"""Best-response dynamics (Algorithm 1): cells respond in random order, until none can do better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeproxy.plugin import IntArray
from edgeproxy_policies.knapsack import ROUNDING_ERROR
from edgeproxy_policies.reading import NO_ITEMS
from edgeproxy_policies.robr.responses import Choice, Game, Outlook


@dataclass(frozen=True)
class Play:
    rows: list[IntArray]
    residuals: list[float]
    """Bytes a second from the origin: with what the cells held, then after each response."""
    uncached: float
    changes: int
    converged: bool


def play(
    game: Game,
    capacity: Sequence[int],
    held: Sequence[IntArray],
    *,
    seed: int,
    min_gain: float,
    max_rounds: int,
) -> Play:
    cells = range(len(capacity))
    neighbours = [game.coverage.neighbours_of(cell).tolist() for cell in cells]
    rows = [NO_ITEMS for _ in cells]

    def outlook(cell: int) -> Outlook:
        return game.outlook(cell, {other: rows[other] for other in neighbours[cell]})

    # It is a potential game (Theorem 1): what a cell saves, the network saves.
    residual = uncached = float(game.demand.total_rate @ game.fetched_size[game.demand.chunk])
    for cell in cells:
        if len(held[cell]):
            rows[cell], savings = outlook(cell).choose(capacity[cell], held[cell])
            residual -= savings.sum()

    rng, residuals, changes = np.random.default_rng(seed), [residual], 0
    unsettled = set(cells if len(game.size) else ())
    # Drawing a whole round at a time wastes fewer turns on cells that have just had one.
    turns = (
        cell
        for _ in range(max_rounds)
        if unsettled
        for cell in rng.permutation(len(cells)).tolist()
    )
    for cell in filter(unsettled.__contains__, turns):
        unsettled.remove(cell)
        seen = outlook(cell)
        best = seen.choose(capacity[cell])
        gain = _gain(game, seen, rows[cell], best)
        if gain > (best.savings.sum() - gain) * max(min_gain, ROUNDING_ERROR):
            rows[cell], changes = best.chunks, changes + 1
            residual -= gain
            unsettled.update(neighbours[cell])
        residuals.append(max(residual, 0))
    return Play(rows, residuals, uncached, changes, converged=not unsettled)


def _gain(game: Game, seen: Outlook, held: IntArray, best: Choice) -> float:
    """How much more `best` saves than `held`. Only titles that differ are worked out again."""
    title = game.chunks.title
    differs = np.zeros(len(game.chunks.starts), np.bool_)
    differs[title[np.setxor1d(held, best.chunks, assume_unique=True)]] = True
    now = seen.choose(int(game.size[held].sum()), held[differs[title[held]]])
    return float(best.savings[differs[title[best.chunks]]].sum() - now.savings.sum())
