"""What one cell's plans may take from the origin. Times are local seconds since the epoch."""

from collections.abc import Sequence
from math import inf

from edgeproxy.config.fill_windows import DAY_SECONDS, Window


def next_opening(windows: Sequence[Window], after: float) -> float:
    waits = ((each.opens - after) % DAY_SECONDS or DAY_SECONDS for each in windows)
    return after + min(waits, default=inf)


class FillAllowance:
    def __init__(self, windows: Sequence[Window], budget: int | None) -> None:
        self.windows, self.budget = windows, budget
        self.day = self.spent = 0
        """The latest day on which anything was taken, and how many bytes."""

    def is_open(self, now: float) -> bool:
        return any((now - each.opens) % DAY_SECONDS < each.length for each in self.windows)

    def left(self, now: float) -> float:
        """The bytes that may be taken just now."""
        if not self.is_open(now):
            return 0
        return inf if self.budget is None else max(self.budget - self.spent_today(now), 0)

    def is_overspent(self, now: float) -> bool:
        return self.budget is not None and self.spent_today(now) > self.budget

    def spent_today(self, now: float) -> int:
        return self.spent if now // DAY_SECONDS == self.day else 0

    def spend(self, size: int, now: float) -> None:
        self.spent, self.day = self.spent_today(now) + size, int(now // DAY_SECONDS)
