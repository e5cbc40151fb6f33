"""Each cell's decision to cooperate (Eqs. 6 to 8), and the figures of its auctions."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from edgeproxy.plugin import IntArray, Problem, Report
from edgeproxy_policies.qlearning.auction import Auction
from edgeproxy_policies.reading import rates_at

_OF_ONE_DEAL = (
    "provider_valuation",
    "edge_valuation",
    "provider_bid",
    "edge_bid",
    "clearing_price",
)
_SUMS = ("provider_utility", "edge_utility", "viewer_utility", "auctions", "auctions_failed")


def settle(
    problem: Problem, rows: Sequence[IntArray], auction: Auction, *, sharing: bool
) -> Report:
    largest = int(problem.size.max(initial=0))
    unit = auction.bytes_a_unit(largest)
    in_group = np.concatenate(rows)
    sums, hits = np.zeros(len(_SUMS)), np.zeros(3)
    by_cell: dict[str, dict[str, float]] = defaultdict(dict)
    for cell, name in enumerate(problem.cells):
        items, rate = rates_at(problem, cell)
        items, rate = items[rate > 0], rate[rate > 0]
        own = np.isin(items, rows[cell])
        cached = np.isin(items, in_group) if sharing else own
        hits += rate[own].sum(), rate[cached & ~own].sum(), rate[~cached].sum()

        cooperates = problem.period_s * (rate @ problem.size[items]) > problem.capacity[cell]
        auctioned = ~cached & cooperates
        units = problem.size[items] / unit
        deals = auction.hold(units, rate / rate.sum(), largest / unit or 1)
        utilities = auction.utilities(units, rate, cached, auctioned & deals.struck, deals)
        sums += *utilities, auctioned.sum(), (auctioned & ~deals.struck).sum()
        by_cell["cooperates"][name] = float(cooperates)
        if auctioned.any():
            most_wanted = np.argmax(rate * auctioned)
            for figure in _OF_ONE_DEAL:
                by_cell[figure][name] = float(getattr(deals, figure)[most_wanted])
    shares = zip(
        ("own_share", "sibling_share", "origin_share"), hits / (hits.sum() or 1), strict=True
    )
    return {**dict(shares), **dict(zip(_SUMS, sums, strict=True)), **by_cell}
