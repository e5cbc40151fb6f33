"""Asks siblings for an item: those that the plan names, then the item's home."""

import asyncio
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import NamedTuple, cast

from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.opened import CacheableResponse, Opened
from edgeproxy.fetch.readers import Reading
from edgeproxy.fetch.sibling_bodies import FramedBody, FramedSlice
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.fetch.urgency import UrgencyTeller
from edgeproxy.fetch.waiting import Priority
from edgeproxy.group import messages
from edgeproxy.group.frames import FrameReader, Kind
from edgeproxy.group.members import SIBLING_FAILURES, Group
from edgeproxy.group.messages import Fetching, ItemQuery, LinkFigures, MalformedMessage, Reply
from edgeproxy.group.sibling import Sibling
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.placement.sibling_selection import Motive, siblings_to_ask
from edgeproxy.placement.tracking import ViewerTracker
from edgeproxy.purge.group_sync import GroupSync
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.keys import ItemName, split_resource
from edgeproxy.rules.request import SCHEME
from edgeproxy.upstream.errors import UpstreamTimeout
from edgeproxy.upstream.response import UpstreamResponse

HEARTBEATS_A_TIMEOUT = 4
TURN_SECONDS = 600
"""How long a home may keep a query of a lower class waiting for its turn on the backhaul."""
MAX_ASKED_AS_LAST_RESORT = 16


class Candidate(NamedTuple):
    sibling: Sibling
    fetching: Fetching


@dataclass(eq=False, repr=False)
class SiblingFetcher:
    _group: Group
    _plan: CurrentPlan
    _purges: GroupSync
    _stats: Stats
    _clock: Callable[[], float]
    tracker: ViewerTracker

    def candidates(
        self, request: ItemRequest, name: ItemName, *, refresh_only: bool
    ) -> list[Candidate]:
        """The siblings to ask, in order. With `refresh_only`, none fetches what it lacks."""
        askable = self._group.askable
        if not askable:
            return []
        home = self._group.homes.of(name.resource, request.home_slice)
        if self._plan.plan.limits.planned_only:
            home = self._plan.fetcher_of(
                name, request.fields, home, {*askable, self._group.me.name}
            )
        named = self._plan.likely_holders(name, request.fields, random.getrandbits(16))
        fetching = Fetching.TO_REFRESH if request.use_origin else Fetching.NEVER
        at_home = Fetching.ALWAYS if request.use_origin and not refresh_only else fetching
        # The first release would fetch all of such a file, or give one scheme's page to the other.
        any_will_do = not (request.is_loose or SCHEME in request.fields)
        return [
            Candidate(askable[cell], at_home if is_home else fetching)
            for cell, is_home in siblings_to_ask(named, home, askable, self._group.use_homes)
            if any_will_do or _is_revised(askable[cell])
        ]

    def is_planned_away_from_home(self, name: ItemName, request: Fields) -> bool:
        """Whether the plan names a sibling for a slice, so that its home need not fetch it."""
        named = self._plan.likely_holders(name, request, 0) if self._group.askable else []
        home = self._group.homes.of(name.resource, name.slice_index) if named else None
        return home not in named and any(cell in self._group.askable for cell in named)

    def last_resorts(self, request: ItemRequest) -> list[Candidate]:
        """Whoever might have a copy that the plan knows nothing of, now that the origin is away."""
        any_will_do = not (request.is_loose or SCHEME in request.fields)
        siblings = [
            each for each in self._group.askable.values() if any_will_do or _is_revised(each)
        ]
        chosen = random.sample(siblings, min(len(siblings), MAX_ASKED_AS_LAST_RESORT))
        return [Candidate(each, Fetching.TO_REFRESH) for each in chosen]

    def tell_homes_of_leaving(self, reading: Reading) -> None:
        """Lets them stop the ranges that they have opened for a reader who has hung up."""
        resource, askable = reading.request.resource, self._group.askable
        homes = {self._group.homes.of(resource, each) for each in (reading.first, reading.last)}
        if siblings := [askable[each] for each in homes if each in askable]:
            self._group.notify(siblings, messages.READER_LEFT, messages.encode(resource))

    async def open(self, fetch: Fetch, candidates: list[Candidate]) -> Opened:
        request = fetch.request
        await fetch.link.until_clear()
        for sibling, fetching in candidates:
            # A scope names its origin, and a sibling with another says that it lacks the item.
            if not sibling.up or (not request.to.route.scope and self._group.lags_behind(sibling)):
                continue
            try:
                opened = await self._ask(sibling, fetch, fetching)
            except SIBLING_FAILURES as error:
                self._note_failure(sibling, error)
                continue
            self._stats.sibling_fetches["lacking" if opened is None else "served"] += 1
            if opened is not None:
                return opened
        raise Unavailable

    def _note_failure(self, sibling: Sibling, error: Exception) -> None:
        self._stats.sibling_fetches["failed"] += 1
        self._group.note_failure(sibling, error)

    async def _ask(self, sibling: Sibling, fetch: Fetch, fetching: Fetching) -> Opened | None:
        request, link, priority = fetch.request, fetch.link, fetch.priority()
        schedules, motive = sibling.revision >= messages.SCHEDULING, request.motive
        fetch.teller = teller = UrgencyTeller(sibling, priority) if schedules else None
        query = ItemQuery(
            scope=split_resource(request.resource)[0],
            target=request.to.target,
            fields=request.fields.pairs,
            slice_index=request.slice_index,
            version=request.version,
            ranged=request.ranged,
            fetching=fetching,
            heartbeat_seconds=self._group.link.timeout / HEARTBEATS_A_TIMEOUT,
            motive=Motive.PLAN if motive is Motive.READ_AHEAD and not schedules else motive,
            slices_wanted=request.slices_wanted,
            revision=messages.REVISION,
            offset=request.offset,
            awaited_end=request.awaited_end,
            likely_size=request.likely_size,
            urgency=teller.told if teller else None,
            link=LinkFigures(link.bandwidth, link.round_trip),
        )
        if request.segment and sibling.hello and sibling.revision >= messages.TITLES:
            query.segment = request.segment
            query.sightings = self.tracker.outbox.take_for(sibling.hello.name)
        began = perf_counter()
        unheard_of = self._purges.unheard_of_at(sibling)
        response, frames = await sibling.stream(messages.ITEM, messages.encode(query))
        try:
            patience = request.to.route.longest_origin_wait + self._group.link.timeout
            patience += 0 if priority is Priority.VIEWER else TURN_SECONDS
            reply = await _read_reply(frames, patience)
            if isinstance(reply, messages.ItemMissing):
                if reply.origin_is_away and link.throughput.last_arrival < began - link.brief_wait:
                    link.silence.note_hearsay(perf_counter())
                await response.read()  # Its end, so that the connection can be used again.
                response.close()
                return None
        except BaseException:
            response.close()
            raise
        note_failure = partial(self._note_failure, sibling)
        if isinstance(reply, messages.ItemPassed):
            rest = FramedBody(response, frames, note_failure)
            fields = Fields(reply.fields)
            return UpstreamResponse(reply.status, reply.reason, fields, reply.length, rest, True)

        head, outcome, index = reply.head, reply.outcome, request.slice_index
        if reply.offset > request.offset or (reply.offset and not head.strong):
            response.close()
            raise MalformedMessage("sent a part of an item that was not asked for")
        if reply.link is not None:
            link.adopt(reply.link.bandwidth, reply.link.round_trip)
        if outcome in (Outcome.ORIGIN, Outcome.REVALIDATED):
            link.silence.end()
        head.born = self._clock() - reply.age
        is_new = outcome in (Outcome.ORIGIN, Outcome.REVALIDATED)
        earliest = head.born - (perf_counter() - began)
        is_purged = any(each.may_cover(request.resource, head, earliest) for each in unheard_of)
        # The first release does not ask the origin whether a file has grown.
        is_outgrown = not _is_revised(sibling) and reaches_past(head, request.fields)
        if ((is_purged or is_outgrown) and not is_new) or head.is_of_a_part:
            response.close()
            return None
        if outcome is Outcome.HIT:
            outcome = Outcome.SIBLING
            self._stats.sibling_delay.add(perf_counter() - began)
        body = FramedSlice(response, frames, note_failure, head, index, reply.offset)
        return CacheableResponse(
            head, reply.personal, outcome, body, index, index + 1, is_part=True, offset=reply.offset
        )


def _is_revised(sibling: Sibling) -> bool:
    return sibling.revision >= messages.LOOSE_VERSIONS


async def _read_reply(frames: FrameReader, patience: float) -> Reply:
    try:
        async with asyncio.timeout(patience):
            kind, payload = await frames.next()
    except TimeoutError:
        raise UpstreamTimeout("kept a request waiting longer than the origin may") from None
    if kind != Kind.REPLY:
        raise MalformedMessage("sent bytes before its reply")
    return messages.decode(payload, cast(type[Reply], Reply))
