"""Whether the origins behind a link are away, going by how long they have said nothing."""

from math import inf

SUSPECT_SECONDS = 2.0
REMEMBERED_SECONDS = 30.0
"""How long after the last failure an origin still counts as away, with nobody asking it."""


class Silence:
    """A refusal is no silence: it costs a viewer no time, and so the next may try again."""

    def __init__(self) -> None:
        self.since: float | None = None
        """When the first request was made of those after which nothing has been heard."""
        self.unanswered = 0
        self._timed_out_at = -inf

    def note_asking(self, now: float) -> None:
        if self.since is None or not (self.unanswered or self.is_proven(now)):
            self.since, self._timed_out_at = now, -inf
        self.unanswered += 1

    def note_answer(self) -> None:
        self.since = None
        self.unanswered -= 1

    def note_no_answer(self, now: float, *, failed: bool) -> None:
        """`failed` says that the request was given all its time, and was not called off."""
        self.unanswered -= 1
        if failed and self.since is not None:
            self._timed_out_at = now

    def end(self) -> None:
        self.since = None

    def note_hearsay(self, now: float) -> None:
        """Takes a sibling's word that its requests have run out of time."""
        self.since = self.since or now
        self._timed_out_at = now

    def is_proven(self, now: float) -> bool:
        """Whether a request has run out of time, and nothing has been heard since it was made."""
        is_recent = self.unanswered or now - self._timed_out_at < REMEMBERED_SECONDS
        return self.since is not None and self._timed_out_at >= self.since and bool(is_recent)

    def is_suspect(self, now: float, round_trip: float) -> bool:
        """Whether it has lasted longer than a connection, a handshake and a request should."""
        if self.since is None:
            return False
        is_long = self.unanswered > 0 and now - self.since > SUSPECT_SECONDS + 4 * round_trip
        return is_long or self.is_proven(now)
