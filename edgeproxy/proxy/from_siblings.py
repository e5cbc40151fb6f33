"""Asks siblings for an item: those that the plan names, then the item's home."""

import asyncio
import random
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple, cast

from edgeproxy.group import messages
from edgeproxy.group.frames import FrameReader, Kind
from edgeproxy.group.members import SIBLING_FAILURES, Group
from edgeproxy.group.messages import Ask, Lacking, MalformedMessage, Offer, Relayed, Reply
from edgeproxy.group.sibling import Sibling
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.plan import PlanInForce
from edgeproxy.proxy.transfer import HeldBody, Source
from edgeproxy.proxy.want import Relay, Unavailable, Want
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.upstream.connection import UpstreamTimeout
from edgeproxy.upstream.pool import Response

MAX_HOLDERS_ASKED = 2
HEARTBEATS_A_TIMEOUT = 4


class Candidate(NamedTuple):
    sibling: Sibling
    may_fill: bool


class SiblingFetcher:
    def __init__(
        self,
        group: Group,
        plan: PlanInForce,
        stats: Stats,
        clock: Callable[[], float],
        origin_patience: float,
    ) -> None:
        self._group = group
        self._plan = plan
        self._stats = stats
        self._clock = clock
        self._patience = origin_patience + group.timeout

    def candidates(self, want: Want, name: ItemName) -> list[Candidate]:
        live = self._group.live
        if not live:
            return []
        # An object that cannot be fetched in parts stays together at its first slice's home.
        home = self._group.home(name.resource, name.slice_index if want.ranged else 0)
        named = self._plan.likely_holders(name.key, random.getrandbits(16))
        holders = [live[cell] for cell in named if cell in live][:MAX_HOLDERS_ASKED]
        found = [Candidate(holder, False) for holder in holders]
        if home is None:
            return found
        if holders[-1:] == [home]:
            found.pop()
        return [*found, Candidate(home, want.use_origin)]

    async def open(self, want: Want, candidates: list[Candidate]) -> Source | Relay:
        for sibling, may_fill in candidates:
            if not sibling.up:
                continue
            try:
                opened = await self._ask(sibling, want, may_fill)
            except SIBLING_FAILURES as error:
                self._note_failure(sibling, error)
                continue
            self._stats.sibling_fetches["lacking" if opened is None else "served"] += 1
            if opened is not None:
                return opened
        raise Unavailable

    def _note_failure(self, sibling: Sibling, error: Exception) -> None:
        self._stats.sibling_fetches["failed"] += 1
        self._group.mark_down(sibling, error)

    async def _ask(self, sibling: Sibling, want: Want, may_fill: bool) -> Source | Relay | None:
        ask = Ask(
            target=want.target,
            fields=want.fields.pairs,
            slice_index=want.slice_index,
            version=want.version,
            ranged=want.ranged,
            may_fill=may_fill,
            heartbeat_seconds=self._group.timeout / HEARTBEATS_A_TIMEOUT,
        )
        began = perf_counter()
        response = await sibling.stream(messages.ITEM, messages.encode(ask))
        frames = FrameReader(response.read)
        try:
            reply = await self._read_reply(frames)
            if not isinstance(reply, Offer):
                await response.read()  # Its end, so that the connection can be used again.
        except BaseException:
            response.close()
            raise
        if not isinstance(reply, Offer):
            response.close()
            return None if isinstance(reply, Lacking) else _as_relay(reply)

        head, outcome, index = reply.head, reply.outcome, want.slice_index
        head.born = self._clock() - reply.age
        if outcome is Outcome.HIT:
            outcome = Outcome.SIBLING
            self._stats.sibling_delay.add(perf_counter() - began)
        body = _FramedBody(response, frames, head, index, partial(self._note_failure, sibling))
        return Source(head, reply.personal, outcome, body, index, index + 1)

    async def _read_reply(self, frames: FrameReader) -> Reply:
        try:
            async with asyncio.timeout(self._patience):
                kind, payload = await frames.next()
        except TimeoutError:
            raise UpstreamTimeout("kept a request waiting longer than the origin may") from None
        if kind != Kind.REPLY:
            raise MalformedMessage("sent bytes before its reply")
        return messages.decode(payload, cast(type[Reply], Reply))


def _as_relay(reply: Relayed) -> Relay:
    body = HeldBody(reply.body)
    return Relay(reply.status, reply.reason, Fields(reply.fields), len(reply.body), body)


class _FramedBody:
    def __init__(
        self,
        response: Response,
        frames: FrameReader,
        head: Head,
        slice_index: int,
        note_failure: Callable[[Exception], None],
    ) -> None:
        self._response = response
        self._frames = frames
        self._head = head
        self._slice_index = slice_index
        self._note_failure = note_failure
        self._received = 0
        self._ended = False

    async def read(self) -> bytes:
        """Raises Unavailable, not UpstreamError, so that readers turn to the origin."""
        try:
            content = b"" if self._ended else await self._next()
            # The end is taken with the last bytes, so the item is held once a viewer has it all.
            if content and self._head.length is not None and self._missing() == 0:
                await self._next()
        except SIBLING_FAILURES as error:
            self._note_failure(error)
            raise Unavailable from None
        return content

    def close(self) -> None:
        self._response.close()

    def _missing(self) -> int:
        return self._head.slice_size(self._slice_index) - self._received

    async def _next(self) -> bytes:
        kind, payload = await self._frames.next()
        if kind == Kind.BROKEN:
            raise Unavailable
        if kind == Kind.BYTES and 0 < len(payload) <= self._missing():
            self._received += len(payload)
            return payload
        if kind == Kind.END:
            self._head.length = messages.decode(payload, cast(type[int], int | None))
            if self._missing() == 0:
                self._ended = True
                await self._response.read()
                return b""
        raise MalformedMessage("sent an item of the wrong size")
