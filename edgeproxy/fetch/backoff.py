"""Backs off when others use the link, which a cell sees only as delay (LEDBAT, RFC 6817)."""

JUDGED_SECONDS = 0.3
TOLERATED_DELAY = 0.35
"""The part of their time that fetches may lose, against an empty link."""
SMALLEST_SHARE = 1 / 16
FORGOTTEN_SECONDS, LONGEST_PAUSE_SECONDS = 10, 4


class Backoff:
    def __init__(self) -> None:
        self.share = 1.0
        """The part of the link that the lower classes may ask for."""
        self.resumes_at = 0.0
        """When they may ask again."""
        self._taken = self._needed = self._noted_at = 0.0
        self._was_delayed = False

    @property
    def is_at_its_least(self) -> bool:
        return self.share <= SMALLEST_SHARE

    def note(self, needed: float, taken: float, now: float) -> None:
        """Notes that bytes which need so many seconds of an empty link have taken so many."""
        self._forget_if_old(now)
        self._noted_at = now
        self._needed += needed
        self._taken += taken
        if max(self._taken, self._needed) >= JUDGED_SECONDS:
            is_delayed = self._taken - self._needed > TOLERATED_DELAY * self._taken
            if not is_delayed:
                self.share = min(self.share * 2, 1)
            elif self._was_delayed:  # Once may be the origin's doing, or a busy processor's.
                self.share = max(self.share / 4, SMALLEST_SHARE)
            self._was_delayed = is_delayed
            self._taken = self._needed = 0.0

    def spend(self, seconds: float, now: float, *, is_capped: bool) -> None:
        """Notes a request for so many seconds of the link. With `is_capped`, all is paced."""
        self._forget_if_old(now)
        if self.share < 1 or is_capped:
            # A timer that fires late must not cost bandwidth.
            self.resumes_at = max(self.resumes_at, now - seconds / 2) + min(
                seconds / self.share, max(seconds, LONGEST_PAUSE_SECONDS)
            )

    def _forget_if_old(self, now: float) -> None:
        if now - self._noted_at > FORGOTTEN_SECONDS:
            self.share, self._taken, self._needed = 1.0, 0.0, 0.0
