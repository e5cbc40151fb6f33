"""Figs. 3b, 3d, 4b and 4d."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from edgeproxy_policies.kelly.costs import Costs
from edgeproxy_policies.kelly.game import Bidder, Game
from tests.policies.papers import KELLY_DEMAND, milan_costs, three_providers

SHARE = 70 / 372


def draw(figure: Figure) -> Iterator[str]:
    by_radius, by_bid, by_turn, by_price = figure.subplots(1, 4)
    radii = np.arange(10, 401, 10)
    splits = {
        "uniform": np.full(3, 1 / 3),
        "by popularity": KELLY_DEMAND / KELLY_DEMAND.sum(),
        "waterfilling": None,
    }
    for label, split in splits.items():
        costs = [milan_costs(radius, split).missed(SHARE) for radius in radii]
        by_radius.semilogy(radii, costs, label=label)
        yield f"{label}: cost {costs[4]:.3g} at 50 m, {costs[9]:.3g} at 100 m"
    by_radius.set(title="Fig. 3b", xlabel="Radius, m", ylabel="Missed requests", ylim=(1e-6, 1.2))

    bids = np.linspace(0.1, 70, 700)
    split = np.array([milan_costs(210).allocation(x) / x for x in bids / (bids + 302)])
    by_bid.plot(bids, split, label=["class 1", "class 2", "class 3"])
    by_bid.set(title="Fig. 3d: at 210 m", xlabel="Bid", ylabel="Part of the share")
    yield "classes 2 and 3 enter at bids of {:.1f} and {:.1f}".format(
        *bids[(split > 0).argmax(axis=0)][1:]
    )

    game = three_providers()
    for start, style in ((0, "-"), (50, "--")):
        path = _best_responses(game, 0.005, start)
        by_turn.set_prop_cycle(None)
        by_turn.plot(path, style, label=[f"provider {n}" if not start else None for n in (1, 2, 3)])
        settled = np.argmax(np.abs(path - path[-1]).max(axis=1) < 1e-3)
        yield f"from bids of {start}: {np.round(path[-1], 3).tolist()} after {settled} turns"
    by_turn.set(
        title="Fig. 4b: from 0 and from 50", xlabel="Best responses", ylabel="Bid", ylim=(-0.5, 15)
    )

    game, prices = _game_of_figure_4d(), np.geomspace(1e-5, 1, 41)
    revenue = [game.revenue(price, game.by_bisection(price).bids) for price in prices]
    best = game.for_most_revenue()
    most = game.revenue(best.price, best.bids)
    by_price.semilogx(prices, revenue, label="at equilibrium")
    by_price.plot(best.price, most, "o", label='price = "revenue"')
    by_price.set(title="Fig. 4d", xlabel="Price", ylabel="Operator's revenue")
    peaks = np.count_nonzero(np.diff(np.sign(np.diff(revenue))) == -2)
    yield f"revenue has {peaks} peak, of {most:.3f} at the price {best.price:.3g}"
    dearer = game.by_bisection(10 * best.price)
    yield f"at ten times that price, it is {game.revenue(dearer.price, dearer.bids):.3f}"


def _best_responses(game: Game, price: float, start: float) -> np.ndarray:
    path = [np.full(3, float(start))]
    for turn in np.random.default_rng(0).permuted(np.tile(np.arange(3), (8, 1)), axis=1).ravel():
        bids = path[-1].copy()
        bids[turn] = game.bidders[turn].best_response(game.reserve + bids.sum() - bids[turn], price)
        path.append(bids)
    return np.array(path)


def _game_of_figure_4d() -> Game:
    """The paper gives one class size for each provider, and no bound on bids."""
    in_reach = np.pi * 0.073**2 * 786.2
    providers = (([0.3, 0.2, 0.5], 600), ([0.3, 0.5, 0.2], 700), ([0.29, 0.36, 0.35], 500))
    costs = (
        Costs(demand=np.array(demand), size=np.full(3, items / 70), in_reach=in_reach)
        for demand, items in providers
    )
    return Game([Bidder(costs=each, max_bid=100) for each in costs], reserve=2)
