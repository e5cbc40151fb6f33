"""Figs. 3a, 4a and 8a."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Problem, Report
from tests.policies.papers import STACKELBERG_TERMS, rental_problem
from tests.policies.problems import by_cell, zipf

EXPONENTS = [0.1, 0.3, 0.5, 0.7, 0.9]


def draw(figure: Figure) -> Iterator[str]:
    by_price, by_strategy, by_mode = figure.subplots(1, 3)
    prices = np.linspace(0, 5, 251)
    for capacity, colour in ((100, "C0"), (200, "C1"), (300, "C2")):
        problem = rental_problem(capacity)
        reports, best = (
            [_report(problem, price=price) for price in prices.tolist()],
            _report(problem),
        )
        provider = [each["provider_profit"] for each in reports]
        by_price.plot(prices, provider, colour, label=f"provider, cells of {capacity}")
        by_price.plot(prices, [each["operator_profit"] for each in reports], colour, linestyle=":")
        by_price.plot(best["price"], best["provider_profit"], colour, marker="o")
        first_peak = provider[np.argmax(np.diff(provider) < 0)]
        yield (
            f"cells of {capacity}: price {best['price']:.3f}, "
            f"provider {best['provider_profit']:.0f} "
            f"({first_peak:.0f} at its first decline), operator {best['operator_profit']:.0f}"
        )
    by_price.set(title="Fig. 3a (dotted: the operator)", xlabel="Price", ylabel="Profit")

    for strategy in ("profit", "max-hit-rate", "random"):
        reports = [_report(rental_problem(125, each), strategy=strategy) for each in EXPONENTS]
        by_strategy.plot(
            EXPONENTS, [each["operator_profit"] for each in reports], "o-", label=strategy
        )
        yield f"{strategy}: {_profits(reports)}"
    by_strategy.set(
        title="Fig. 4a: cells of 125", xlabel="Zipf exponent", ylabel="Operator's profit"
    )

    modes = {
        "noncooperative": {},
        "cooperative": {"cooperative": True},
        "cooperative, ρ = 0.5": {"cooperative": True, "rho": 0.5},
    }
    for (label, options), colour in zip(modes.items(), ("C0", "C1", "C2"), strict=True):
        reports = [_report(_unequal_cells(each), **options) for each in EXPONENTS]
        by_mode.plot(EXPONENTS, [each["operator_profit"] for each in reports], colour, label=label)
        by_mode.plot(
            EXPONENTS, [each["provider_profit"] for each in reports], colour, linestyle=":"
        )
        yield f"{label}: {_profits(reports)}"
    by_mode.set(
        title="Fig. 8: the operator (dotted: the provider)", xlabel="Zipf exponent", ylabel="Profit"
    )


def _report(problem: Problem, **options: object) -> Report:
    return load_policy("stackelberg", STACKELBERG_TERMS | options).plan(problem).report


def _unequal_cells(exponent: float) -> Problem:
    demand = by_cell(np.outer([296, 202, 251, 222, 276], zipf(100, exponent)))
    return replace(rental_problem(0), capacity=[215, 252, 185, 120, 282], **demand)


def _profits(reports: list[Report]) -> str:
    def listed(figure: str, digits: int) -> str:
        return " ".join(f"{each[figure]:.{digits}f}" for each in reports)

    provider, operator = listed("provider_profit", 0), listed("operator_profit", 0)
    return f"by exponent, price {listed('price', 2)}; provider {provider}; operator {operator}"
