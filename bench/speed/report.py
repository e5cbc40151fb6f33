"""Results, and their two tables."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from bench.speed.load import Sample

Samples = dict[str, list[Sample]]
"""By who was measured, one a round."""


class Goal(NamedTuple):
    must: float
    aim: float
    unit: str

    def verdict(self, figure: float) -> str:
        sign = 1 if self.aim > self.must else -1
        if sign * figure >= sign * self.aim:
            return "aim met"
        return "met" if sign * figure >= sign * self.must else "**missed**"


class Result(NamedTuple):
    work: str
    goal: Goal
    figures: Sequence[float]
    """One a round."""
    samples: Samples = {}  # noqa: RUF012 - never changed

    def summary(self) -> str:
        goal, figure = self.goal, median(self.figures)
        digits = 0 if goal.must > 100 else 1 if goal.must > 10 else 2
        spread = f"{min(self.figures):.{digits}f}–{max(self.figures):.{digits}f}"
        measured = f"{figure:.{digits}f} {goal.unit}", spread if len(self.figures) > 1 else ""
        return _row(self.work, *measured, f"{goal.must:g}", f"{goal.aim:g}", goal.verdict(figure))

    def details(self) -> list[str]:
        rows = []
        for name, samples in self.samples.items():
            _, rates, cpu, p99, memory = zip(*samples, strict=True)
            rate = f"{median(rates):,.0f}", f"{min(rates):,.0f}–{max(rates):,.0f}"
            costs = f"{median(cpu) * 1e6:,.0f}", f"{median(p99) * 1e3:.1f}"
            work = "" if rows else self.work
            rows.append(_row(work, name, *rate, *costs, f"{max(memory) / 1e6:,.0f}"))
        return rows


def tables(results: Sequence[Result]) -> str:
    summary = ["| Work | Median | Spread | Goal | Aim | |", "|---|---|---|--:|--:|---|"]
    details = [
        "| Work | Who | Requests/s | Spread | CPU µs each | p99 ms | MB |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    summary += [result.summary() for result in results]
    details += [row for result in results for row in result.details()]
    return "\n".join([*summary, "", *details])


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
