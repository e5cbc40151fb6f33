"""Which copies this cell may serve, given the purges that it may not have heard of.

A purge that has reached half of the group is known to some cell of every majority. So a cell that
has lately read the logs of a majority serves all that it holds. Any other serves a copy only if the
origin has lately confirmed it.

A process cannot know that it was frozen before it has looked, and requests are waiting when it
thaws. So every hit checks that the lease has lately been renewed.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from math import inf
from time import perf_counter

from edgeproxy.group.contact import NEVER, Contact

log = logging.getLogger(__name__)

LONGEST_UNNOTICED_STALL = 1.0
TICKS_A_STALL = 4


class Lease:
    """A cell's leave to serve its copies. A lone cell always has it. Times are perf_counter's."""

    def __init__(self, bound: float, sibling_timeout: float) -> None:
        self.confirmed_since = NEVER
        """The time since which the origin must have confirmed a copy, or it is revalidated."""
        self.expires_at = inf
        """The lease's end. A later request has found the process frozen, and awaits `renewal`."""
        self.is_cut_off = False
        self.contacts: list[Contact] = []
        self.woke_from = NEVER
        """When the last stall began."""
        self._woke_at = NEVER
        self._bound = bound
        self._patience = 2 * sibling_timeout
        # Shorter than the silence after which a purge gives up on this cell.
        self._stall = min(LONGEST_UNNOTICED_STALL, sibling_timeout / 2, bound / 4)
        self._renewed = asyncio.Event()

    def suspend(self) -> None:
        self.expires_at = NEVER

    async def renewal(self) -> None:
        if perf_counter() > self.expires_at:
            self._renewed.clear()
            await self._renewed.wait()

    def note_refusal(self, contact: Contact) -> None:
        now = perf_counter()
        if now - contact.refused_at > self._bound:
            contact.unknown_until = NEVER if self._is_recent(contact.fresh_at, now) else now
        contact.refused_at = now

    async def run(self, catch_up: Callable[[], Awaitable[None]], holds_copies: bool) -> None:
        now = held_since = perf_counter()
        if holds_copies:
            self._woke_at = now
        catching_up = asyncio.ensure_future(catch_up())
        try:
            while True:
                if catching_up.done() or now - held_since > self._patience:
                    self._renew(now)
                if catching_up.done():
                    await asyncio.sleep(self._stall / TICKS_A_STALL)
                else:
                    await asyncio.wait([catching_up], timeout=self._stall / TICKS_A_STALL)
                last, now = now, perf_counter()
                if now - last > self._stall:
                    if self.expires_at >= last:
                        held_since = now
                    self.woke_from, self._woke_at = last, now
                    catching_up.cancel()
                    catching_up = asyncio.ensure_future(catch_up())
        finally:
            catching_up.cancel()
            self.expires_at = inf
            self._renewed.set()

    def _renew(self, now: float) -> None:
        self.expires_at = expires_at = now + self._stall
        synced = 1 + sum(self._is_recent(each.synced_at, expires_at) for each in self.contacts)
        # A sibling that has just been listed gets the time to answer.
        missing = [each for each in self.contacts if not self._is_recent(each.fresh_at, expires_at)]
        stopped = [
            each.unknown_until for each in missing if expires_at - each.refused_at < self._bound
        ]
        members = synced + len(missing)
        # As many of the stopped cells as must be left out for the rest to have a majority.
        left_out = members + 1 - 2 * synced
        is_cut_off = left_out > len(stopped)
        if is_cut_off:
            self.confirmed_since = max(expires_at - self._bound, self._woke_at)
        else:
            self.confirmed_since = sorted(stopped)[left_out - 1] if left_out > 0 else NEVER
        if is_cut_off and not self.is_cut_off:
            log.warning(
                "in touch with only %d of %d cells, so a purge could be missed; "
                "copies are revalidated every %gs",
                *(synced, members, self._bound),
            )
        elif self.is_cut_off and not is_cut_off:
            log.info("in touch with the group again")
        self.is_cut_off = is_cut_off
        self._renewed.set()

    def _is_recent(self, moment: float, now: float) -> bool:
        return moment > max(now - self._bound, self._woke_at)
