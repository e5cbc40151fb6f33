"""The two things that keep reading ahead from wasting the link: experience, and a budget."""

from collections import Counter

WASTED_SHARE = 0.04
CREDIT_SEGMENTS, MOST_SAVED_SEGMENTS = 6, 1000
ASSUMED_SUCCESSES, REMEMBERED_TRIALS = 4, 200

LED, HINTED, STARTED, JUMPED = -3, -2, -1, 0
"""Situations. One above 0 is how many segments in a row a viewer has gone on, up to STEADY.

A playback is LED when another track of its viewer's has jumped.
"""
STEADY = 3


class Continuation:
    """How often viewers in each situation have lately gone on to the segment that was expected."""

    def __init__(self) -> None:
        self._trials: Counter[int] = Counter()
        self._failures: Counter[int] = Counter()

    def chance(self, situation: int) -> float:
        return 1 - self._failures[situation] / (self._trials[situation] + ASSUMED_SUCCESSES)

    def note(self, situation: int, *, went_on: bool) -> None:
        self._trials[situation] += 1
        self._failures[situation] += not went_on
        if self._trials[situation] >= REMEMBERED_TRIALS:
            self._trials[situation] //= 2
            self._failures[situation] //= 2


def after(situation: int) -> int:
    """The situation of a viewer that has gone on."""
    return min(max(situation, JUMPED) + 1, STEADY)


class WasteBudget:
    """Bytes count as wasted until they are used, so the share holds even if all viewers leave."""

    def __init__(self) -> None:
        self.unused = self.origin_bytes = 0
        self._sizes = self._squares = 0.0

    def note_size(self, size: int) -> None:
        kept = 1 - 1 / REMEMBERED_TRIALS
        self._sizes, self._squares = self._sizes * kept + size, self._squares * kept + size * size

    def allows(self, size: int) -> bool:
        # Weighted by size, so that audio segments do not shrink the credit for video.
        usual = round(self._squares / self._sizes) if self._sizes else size
        earned = WASTED_SHARE * self.origin_bytes
        # Or a good month would pay for a very bad day.
        self.unused = max(self.unused, int(earned - MOST_SAVED_SEGMENTS * usual))
        return self.unused + size <= max(earned, CREDIT_SEGMENTS * usual)
