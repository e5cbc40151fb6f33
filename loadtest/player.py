"""A player's buffer and its choice of bitrate. It does no I/O, and is handed the time."""

from bisect import bisect_right
from collections.abc import Sequence
from math import inf

START_SECONDS = 4.0
"""Of video in the buffer, before playing begins or resumes."""
SAFETY, SAFETY_WHEN_LOW = 0.8, 0.5
NEW_SAMPLE_WEIGHT = 0.4


class Buffer:
    """Lengths of video are in its own seconds, which pass `speed` times as fast as the clock's."""

    def __init__(self, now: float, speed: float) -> None:
        self.speed = speed
        self.seconds = 0.0
        self.played = 0.0
        self.stalled = 0.0
        self.has_started = False
        self.waiting_since: float | None = now
        self._now = now

    def advance(self, now: float) -> None:
        if self.waiting_since is None:
            playing = min((now - self._now) * self.speed, self.seconds)
            if playing == self.seconds:
                self.waiting_since = self._now + playing / self.speed
            self.seconds -= playing
            self.played += playing
        self._now = now

    def add(self, now: float, seconds: float, is_last: bool) -> float | None:
        """The length of the wait that this ends, if it ends one."""
        self.advance(now)
        self.seconds += seconds
        if self.waiting_since is None or not (is_last or self.seconds >= START_SECONDS):
            return None
        waited, self.waiting_since = now - self.waiting_since, None
        self.stalled += waited if self.has_started else 0
        self.has_started = True
        return waited

    def time_at(self, level: float) -> float:
        """When playing will have brought it down to so many seconds."""
        if self.waiting_since is not None:
            return self.waiting_since
        return self._now + (self.seconds - level) / self.speed

    def gives_up_at(self, patience: float) -> float:
        """If nothing more arrives. Stalls use up the viewer's patience between them."""
        return self.time_at(0) + patience - self.stalled

    def has_seen_at(self, seconds: float) -> float:
        """When so much will have been played, if the buffer reaches that far."""
        surplus = self.played + self.seconds - seconds
        return self.time_at(surplus) if surplus >= 0 and self.waiting_since is None else inf


class Ladder:
    """Starts at the lowest bitrate, climbs a rung at a time, and falls as far as it must."""

    def __init__(self, bitrates: Sequence[float]) -> None:
        self._bitrates = bitrates
        self._throughput: float | None = None
        self.rung = 0

    def note(self, size: int, seconds: float) -> None:
        sample = 8 * size / max(seconds, 1e-6)
        # A harmonic mean, so that one hit does not hide a slow origin.
        known = self._throughput or sample
        if sample:
            self._throughput = 1 / (NEW_SAMPLE_WEIGHT / sample + (1 - NEW_SAMPLE_WEIGHT) / known)

    def choose(self, buffer: Buffer) -> int:
        safety = SAFETY if buffer.seconds >= START_SECONDS else SAFETY_WHEN_LOW
        affordable = (self._throughput or 0) * safety / buffer.speed
        self.rung = min(max(bisect_right(self._bitrates, affordable) - 1, 0), self.rung + 1)
        return self.rung
