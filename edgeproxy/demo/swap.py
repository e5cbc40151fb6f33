"""The demo's change of policy in the running cells, and the measurement of what it gains."""

from collections.abc import Sequence

from edgeproxy.demo import report
from edgeproxy.demo.cells import Cell
from edgeproxy.demo.tally import Counters, Tally
from edgeproxy.units import format_size

WARM_AT, SWAP_AT, SETTLED_AT, COMPARE_AT = 4, 10, 16, 24
"""Seconds. Neither span has the cold start in it, nor the first shift of popularity."""


class PolicySwap:
    def __init__(self, before: str, after: str, then: str | None = None) -> None:
        """`then` is the policy for the rest of the demo, once the two have been compared."""
        self.before, self._after, self._then = before, after, then
        self._marks: list[Tally] = []
        self._has_shown_plan = False
        self.comparison: list[str] = []

    @property
    def introduction(self) -> str:
        return (
            f"The cells begin with the policy {self.before}, and change to {self._after} "
            f"after {SWAP_AT} s."
        )

    def advance(self, elapsed: float, cells: Sequence[Cell], counters: Counters) -> list[str]:
        """Does what is due, and returns the lines to print."""
        lines = self._first_plan(counters)
        times = (WARM_AT, SWAP_AT, SETTLED_AT, COMPARE_AT)[len(self._marks) :]
        if not times or elapsed < times[0]:
            return lines
        self._marks.append(counters.total)
        if times[0] == SWAP_AT:
            lines.append(_change(cells, self._after))
        elif times[0] == COMPARE_AT:
            self.comparison = self._compare()
            lines += self.comparison
            if self._then is not None:
                lines.append(_change(cells, self._then))
        return lines

    def _first_plan(self, counters: Counters) -> list[str]:
        plans = [each for each in counters.plans if each["policy"] == self._after]
        copies = sum(each["items"] for each in plans)
        if self._has_shown_plan or len(self._marks) < 2 or not copies:
            return []
        self._has_shown_plan = True
        plan = max(plans, key=lambda each: each["version"])
        moved = format_size(counters.moved_bytes("sibling"))
        return [
            report.event(
                f"plan {plan['version']} is swapped in: {plan['planner']} placed {copies} copies "
                f"in {plan['duration_seconds'] * 1000:.0f} ms; {moved} moved between cells"
            )
        ]

    def _compare(self) -> list[str]:
        warm, swapped, settled, last = self._marks
        before, after = swapped - warm, last - settled
        if not (before.requests and after.requests):
            return []
        return [
            report.row("before", before, [f"{self.before}, {WARM_AT}s to {SWAP_AT}s"]),
            report.row("after", after, [f"{self._after}, {SETTLED_AT}s to {COMPARE_AT}s"]),
            report.event(
                f"requests to the origin went from {before.share('origin'):.0%} to "
                f"{after.share('origin'):.0%}, and the mean delay changed by "
                f"{after.mean_delay / before.mean_delay - 1:+.0%}"
            ),
        ]


def _change(cells: Sequence[Cell], policy: str) -> str:
    for cell in cells:
        cell.change_policy(policy)
    return report.event(f"SIGHUP: the cells change to {policy}, and keep what they hold")
