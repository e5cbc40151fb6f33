"""Figs. 2, 3, 5 and 6. Half way, the items' popularity is shuffled."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from edgeproxy_policies.knapsack import most_frequent
from edgeproxy_policies.qlearning import Auction, QLearning
from edgeproxy_policies.reading import NO_ITEMS
from reproduce.baselines import Lru
from tests.policies.problems import by_cell, make_problem, zipf

CELLS, ITEMS, PERIODS, REQUESTS = 10, 1000, 120, 1000
"""Requests are for each cell and period."""
MEGABYTE = 1_000_000


def draw(figure: Figure) -> Iterator[str]:
    by_period, by_audience, by_users = figure.subplots(1, 3)
    rng = np.random.default_rng(0)
    size = rng.integers(MEGABYTE, 5 * MEGABYTE, ITEMS)
    capacity = rng.integers(100 * MEGABYTE, 1000 * MEGABYTE, CELLS)

    half = PERIODS // 2
    for label, ratios in _hit_ratios(size, capacity).items():
        by_period.plot(ratios, label=label)
        yield (
            f"{label}: hit ratio {ratios[half - 10 : half].mean():.3f} before the change, "
            f"{ratios[half : half + 10].mean():.3f} in the 10 periods after, "
            f"{ratios[-10:].mean():.3f} at the end"
        )
    by_period.set(title="Fig. 3: cells that stand alone", xlabel="Period", ylabel="Hit ratio")

    users = np.arange(10, 101, 10)
    deals = Auction().hold(np.full(len(users), 5.0), users / 100, largest=5)
    for label, bids in (("provider", deals.provider_bid), ("edge", deals.edge_bid)):
        by_audience.plot(users, bids, "o-", label=label)
        yield f"{label}'s bid: {bids[0]:.2f} with 10 users, {bids[-1]:.2f} with 100"
    by_audience.set(title="Fig. 2: an item of 5 MB", xlabel="Users who ask for it", ylabel="Bid")

    problems = (make_problem(capacity, size, count * 10 * zipf(ITEMS, 0.5)) for count in users)
    reports = [QLearning(sharing=False).plan(each).report for each in problems]
    for party in ("provider", "edge", "viewer"):
        utility = [each[f"{party}_utility"] for each in reports]
        by_users.plot(users, utility, "o-", label=party)
        yield f"{party}'s utility: {utility[0]:.1f} with 10 users, {utility[-1]:.1f} with 100"
    by_users.set(
        title="Figs. 5 and 6", xlabel="Users, of 10 requests a second", ylabel="Utility a second"
    )


def _hit_ratios(size: np.ndarray, capacity: np.ndarray) -> dict[str, np.ndarray]:
    rng, popularity = np.random.default_rng(1), zipf(ITEMS, 0.5)
    lru, totals = [Lru(room, size) for room in capacity], np.zeros((CELLS, ITEMS))
    held = {"qlearning": [NO_ITEMS] * CELLS, "LFU": [NO_ITEMS] * CELLS}
    hits: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(PERIODS))
    memory = {}
    for period in range(PERIODS):
        if period == PERIODS // 2:
            popularity = rng.permutation(popularity)
        requests = rng.choice(ITEMS, (CELLS, REQUESTS), p=popularity)
        counts = np.array([np.bincount(row, minlength=ITEMS) for row in requests])
        for label, rows in held.items():
            hits[label][period] = sum(counts[cell, row].sum() for cell, row in enumerate(rows))
        for cache, row in zip(lru, requests.tolist(), strict=True):
            for item in row:
                hits["LRU"][period] += item in cache.held
                cache.request(item)

        totals += counts
        held["LFU"] = [
            most_frequent(row, size, room) for row, room in zip(totals, capacity, strict=True)
        ]
        held["LFU per byte"] = [
            most_frequent(row / size, size, room)
            for row, room in zip(totals, capacity, strict=True)
        ]
        result = QLearning(sharing=False).plan(
            make_problem(capacity, size, **by_cell(counts), **memory)
        )
        memory = {"state": result.state, "previous": result.placement}
        held["qlearning"] = [result.placement.items_of(cell) for cell in range(CELLS)]
    return {label: each / (CELLS * REQUESTS) for label, each in hits.items()}
