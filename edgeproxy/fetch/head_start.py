"""An origin request that is sent with no task, in the hope of a short answer that comes at once.

If the answer is anything else, a task adopts the request, and nothing of it has been lost.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from time import perf_counter

from edgeproxy.observe.stats import Stats
from edgeproxy.rules.fields import Fields
from edgeproxy.upstream.pool import SentRequest

log = logging.getLogger(__name__)

SWEEP_SECONDS, SWEEPS_WAITED = 0.01, 2


class HeadStarts:
    """Those under way. One timer serves them all."""

    def __init__(self, stats: Stats) -> None:
        self.stats, self._loop = stats, asyncio.get_running_loop()
        self.waiting: dict[HeadStart, int] = {}
        """Each with the last sweep that spares it."""
        self._is_timed, self._sweeps = False, 0

    def add(self, start: "HeadStart") -> None:
        self.waiting[start] = self._sweeps + SWEEPS_WAITED
        if not self._is_timed:
            self._is_timed = True
            self._loop.call_later(SWEEP_SECONDS, self._sweep)

    def close(self) -> None:
        for each in list(self.waiting):
            each.stop_waiting()
            each.sent.close()

    def _sweep(self) -> None:
        # By sweeps and not by the clock: a loop that is late has yet to read the answers.
        self._is_timed, self._sweeps = bool(self.waiting), self._sweeps + 1
        if self._is_timed:
            self._loop.call_later(SWEEP_SECONDS, self._sweep)
        for each in [each for each, last in self.waiting.items() if last < self._sweeps]:
            each.give_over()


class HeadStart(ABC):
    def __init__(self, starts: HeadStarts, sent: SentRequest, began: float) -> None:
        self._starts, self.sent, self.began = starts, sent, began
        sent.connection.on_change = self._on_change
        starts.add(self)

    @abstractmethod
    def is_worth_waiting_for(self, fields: Fields, length: int) -> bool:
        """Whether the viewer may as well have nothing of this 200 until all has come."""

    @abstractmethod
    def take_whole(self, reason: bytes, fields: Fields, length: int) -> bool:
        """Is offered a complete 200, and says whether it has called `take_body`."""

    @abstractmethod
    def go_the_long_way(self) -> None:
        """Must see to it that `sent` is adopted or closed."""

    def give_over(self) -> None:
        if self.sent.connection.on_change is not None:
            self.stop_waiting()
            self.go_the_long_way()

    def take_body(self, length: int) -> list[bytes | memoryview]:
        stats, chunks = self._starts.stats, self.sent.connection.take_body()
        self.sent.close()
        stats.origin_bytes += length
        stats.backhaul_bytes["viewer"] += length
        stats.backhaul_wait.count(perf_counter() - self.began)
        return chunks

    def stop_waiting(self) -> None:
        self.sent.connection.on_change = None
        del self._starts.waiting[self]

    def _on_change(self) -> None:
        connection = self.sent.connection
        if not connection.has_head:
            if connection.closed or self.sent.interim:
                self.give_over()
            return
        length, names = connection.length, connection.fields.by_name
        is_plain = connection.status == 200 and not (
            b"location" in names or b"content-range" in names
        )
        is_known = is_plain and not self.sent.interim
        if length is None or not (
            is_known and self.is_worth_waiting_for(connection.fields, length)
        ):
            self.give_over()
        elif connection.is_complete:
            self.stop_waiting()
            is_taken = False
            try:
                is_taken = self.take_whole(
                    connection.reason, connection.fields.for_next_hop(), length
                )
            except Exception:
                log.exception("failed to take a response at once")
            if not is_taken:
                self.go_the_long_way()
        elif connection.closed:
            self.give_over()
