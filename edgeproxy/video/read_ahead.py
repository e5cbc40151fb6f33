"""Watches viewers' requests, and fetches the segments that they will ask for next."""

import asyncio
import logging
from collections import deque
from contextlib import suppress
from functools import partial
from time import monotonic

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.link import OriginLink
from edgeproxy.observe.outcome import Outcome
from edgeproxy.pacing import paced
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.reader import CUTTING_ERRORS
from edgeproxy.proxy.watching import Asked, viewer_of
from edgeproxy.routing.router import Router
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.media import is_media
from edgeproxy.rules.ranges import ByteRange
from edgeproxy.video.holdings import Holdings
from edgeproxy.video.learning import Copy, Learner
from edgeproxy.video.listed import ListedSegments
from edgeproxy.video.on_behalf import as_segment, hinted, request_for
from edgeproxy.video.overshoot import OvershootGuard
from edgeproxy.video.playbacks import Playback, Playbacks
from edgeproxy.video.segment_fetch import MAX_SEGMENT_BYTES, read_segment
from edgeproxy.video.titles import INITIALIZATION, Listing, Place, Segment, SegmentKey, Titles
from edgeproxy.video.waste import JUMPED

log = logging.getLogger(__name__)

MAX_FETCHES = 128
MAX_UNPLACED = 256
MAX_KEPT_HEAD_BYTES = 8192
"""A viewer's last request is kept, so one with a longer head gets no read-ahead."""
TABLE_PART_OF_MEMORY, MIN_TABLE_BYTES = 4, 16 << 20
TICK_SECONDS, PLANS_A_STEP = 0.5, 8
LIVE_MARGIN_SECONDS = 0.5
"""How long after its stated time a live segment is asked for, as clocks differ."""
MISLEADING_DELAY_SECONDS = 0.25
LED_SEGMENTS = 2
_PERSONAL = frozenset((b"authorization", b"cookie"))


class _Viewing:
    """One request for a segment."""

    def __init__(self, owner: "ReadAhead", asked: Asked, hint: Segment | None) -> None:
        self._owner, self.asked, self.hint = owner, asked, hint
        self.began = monotonic()
        self.playback: Playback | None = None
        self.head: Head | None = None
        self.outcome: Outcome | None = None
        self.model: Head | None = None
        """The response that shows the rendition to be shared: this one, or the one before."""
        self.revalidates = self.was_abandoned = False
        self.led_to: list[Segment] = []
        """What comes next instead, since another of the viewer's tracks has jumped."""

    def answered(self, head: Head | None, outcome: Outcome) -> None:
        self.head, self.outcome = head, outcome
        self._owner.take_answer(self)

    def abandoned(self) -> None:
        self.was_abandoned = True
        self._owner.take_departure(self)

    async def until_head_is_due(self, head: Head) -> None:
        await self._owner.hold_head(self, head)

    def pace(self) -> float | None:
        # What comes straight from the origin has the link's own pace.
        return None if self.outcome is Outcome.ORIGIN else self._owner.pace(self.asked)


class ReadAhead:
    def __init__(self, cache: Cache, router: Router, most: int, memory: int) -> None:
        self._cache, self._router, self._most = cache, router, most
        self.titles = titles = Titles(max(memory // TABLE_PART_OF_MEMORY, MIN_TABLE_BYTES))
        self._learner = Learner(titles, router, cache.clock, self._on_learnt)
        self._holdings, cache.tracker.manifests = Holdings(cache), ListedSegments(titles)
        self._guard = OvershootGuard(titles, self._learner, self._holdings)
        self._playbacks = Playbacks(most, self._cancel, self._forget)
        self.segments, self.newcomers = titles.files, self._learner.newcomers
        self._fetches: dict[SegmentKey, asyncio.Task[None]] = {}
        self._last: dict[Playback, _Viewing] = {}
        self._at_the_edge: dict[Playback, bytes] = {}
        """Those that wait for a live stream's next segment, each with its manifest."""
        self._awaiting_time: set[Playback] = set()
        """Those of them whose segment is listed, and appears at a set time."""
        self._unplaced: deque[_Viewing] = deque(maxlen=MAX_UNPLACED)
        """Requests that have overtaken the reading of their manifest."""

    @property
    def is_idle(self) -> bool:
        return self._learner.is_idle and not (self._fetches or self._holdings.inquiries)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._learner.run())
                while True:
                    await asyncio.sleep(TICK_SECONDS)
                    self._playbacks.expire(monotonic())
                    await self._plan_again(list(self._awaiting_time))
        finally:
            tasks = [*self._fetches.values(), *self._holdings.inquiries]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def note_manifest(self, asked: Asked, head: Head, content: bytes) -> None:
        self._learner.offer(asked, head, content)

    def copy_manifest(self, asked: Asked, response: Head | Fields) -> Copy:
        return Copy(self._learner, asked, response, partial(self._recall, asked))

    def begin(self, asked: Asked) -> _Viewing | None:
        if not self._follows(asked):
            return None
        viewing = _Viewing(self, asked, hinted(asked, self._router))
        if not self._place(viewing):
            if asked.headers.client not in self.newcomers:
                return None
            self._unplaced.append(viewing)
        return viewing

    def begin_hit(self, asked: Asked, head: Head) -> bool:
        if not self._follows(asked):
            return True
        is_early = asked.headers.client in self.newcomers and asked.to.resource not in self.segments
        # It may have to be paced, once its manifest has been read.
        if is_early and self._link(asked).is_slow and is_media(asked.target, None):
            return False
        if self.pace(asked) is not None:
            return False
        if viewing := self.begin(asked):
            viewing.answered(head, Outcome.HIT)
        return True

    def pace(self, asked: Asked) -> float | None:
        if (place := self._find(asked)) is None:
            return None
        make = partial(self._request_for, asked, place.segment)
        return self._guard.pace(asked, place, self._link(asked), make)

    async def hold_head(self, viewing: _Viewing, head: Head) -> None:
        """Gives a segment that is still on its way the delay of a miss, which costs it no time.

        A player that takes a distant origin for a near one gives up its first miss after a seek.
        """
        playback, link = viewing.playback, self._link(viewing.asked)
        fetch = playback and self._fetches.get(playback.segment.key)
        if not (fetch and head.length) or link.delay < MISLEADING_DELAY_SECONDS:
            return
        left = viewing.began + link.delay - monotonic()
        if left > 0 and self.pace(viewing.asked) is None:
            await asyncio.wait([fetch], timeout=left)

    def take_answer(self, viewing: _Viewing) -> None:
        playback, head = viewing.playback, viewing.head
        if playback is None or self._last.get(playback) is not viewing:
            return
        viewing.model = head if head and _is_shared(head) else None
        viewing.revalidates |= viewing.outcome is Outcome.REVALIDATED
        if viewing.model is None:
            self._playbacks.stop_fetching(playback)
            return
        start, stop = playback.segment.within(viewing.model.length)
        from_origin = viewing.outcome is Outcome.ORIGIN
        self._playbacks.note_answer(playback, max((stop or 0) - start, 0), from_origin=from_origin)
        self._plan(viewing)

    def take_departure(self, viewing: _Viewing) -> None:
        if viewing.playback is not None and self._last.get(viewing.playback) is viewing:
            self._playbacks.stop_fetching(viewing.playback)

    def _link(self, asked: Asked) -> OriginLink:
        return self._cache.backhaul.link_of(asked.to.route)

    def _follows(self, asked: Asked) -> bool:
        is_small = len(asked.headers.block) + len(asked.target) <= MAX_KEPT_HEAD_BYTES
        return is_small and not (self._link(asked).is_quick or asked.to.route.settings.bypass)

    def _find(self, asked: Asked) -> Place | None:
        return self.titles.find(asked.to.resource, asked.headers.fields.byte_range)

    def _request_for(self, asked: Asked, present: Segment, wanted: Segment) -> ItemRequest | None:
        return request_for(wanted, asked, present.target, self._router, self._cache.clock())

    def _recall(self, asked: Asked) -> None:
        """Takes a manifest from the store, as the viewer was sent none of it or only a part."""
        whole = Segment(asked.to.resource, asked.to.target)
        self._holdings.recall(
            whole.resource,
            partial(self._request_for, asked, whole, whole),
            lambda _, head, content: self._learner.offer(asked, head, content),
        )

    def _place(self, viewing: _Viewing) -> bool:
        """Gives the request to a playback. False if nothing is known of it."""
        asked, place = viewing.asked, self._find(viewing.asked)
        viewer = viewer_of(asked.headers)
        if place is not None:
            segment, ladder = place.segment, self.titles.ladder_of(place).key
            if segment.position == INITIALIZATION:
                self._playbacks.note_switch(viewer, ladder, place.rendition.segments)
                return True
        elif viewing.hint is not None:
            segment = as_segment(asked)
            ladder = segment.resource.partition(b"?")[0].rpartition(b"/")[0]
        else:
            return False
        viewing.playback = self._playbacks.note_request(viewer, ladder, segment, monotonic())
        if before := self._last.get(viewing.playback):
            viewing.revalidates = before.revalidates
            is_closed = before.model and not before.model.open_to_authorized
            if not (is_closed and asked.headers.fields.authorized):
                viewing.model = before.model
        self._last[viewing.playback] = viewing
        self._plan(viewing)
        if place is not None and viewing.playback.situation == JUMPED:
            self._lead_other_tracks(viewing.playback, place)
        return True

    def _lead_other_tracks(self, jumped: Playback, place: Place) -> None:
        """After a seek, hls.js may ask for the sound only when the pictures have come."""
        if place.rendition.is_live or place.rendition.is_indexed:
            return  # Their tracks' times are not counted from one moment.
        for playback in self._playbacks.led_by(jumped, self.titles.ladder_of(place).others()):
            viewing = self._last[playback]
            if (own := self._find(viewing.asked)) and not own.rendition.is_indexed:
                viewing.led_to = own.rendition.playing_at(place.segment.begins, LED_SEGMENTS)
                viewing.was_abandoned = False
                self._plan(viewing)

    async def _on_learnt(self, listing: Listing) -> None:
        await self._plan_again(
            [each for each, key in self._at_the_edge.items() if key == listing.key]
        )
        overtaking = list(self._unplaced)
        self._unplaced.clear()
        async for some in paced(overtaking, PLANS_A_STEP):
            for viewing in some:
                if not self._place(viewing):
                    if viewing.asked.headers.client in self.newcomers:
                        self._unplaced.append(viewing)
                elif viewing.outcome is not None:
                    self.take_answer(viewing)

    async def _plan_again(self, playbacks: list[Playback]) -> None:
        async for some in paced(playbacks, PLANS_A_STEP):
            for viewing in filter(None, map(self._last.get, some)):
                self._plan(viewing)

    def _following(self, viewing: _Viewing, place: Place | None) -> tuple[list[Segment], bool]:
        """What comes next, and whether that is on the player's word alone."""
        if viewing.led_to:
            return viewing.led_to[: self._most], False
        listed, hint = place.following(self._most) if place else [], viewing.hint
        if hint is None or (listed and listed[0].key == hint.key):
            return listed, False
        wanted = None if hint.stop is None else ByteRange(hint.start, hint.stop - 1)
        if named := self.titles.find(hint.resource, wanted):
            return [named.segment, *named.following(self._most - 1)], True
        # A live origin may not have it yet.
        return (listed, False) if place and place.rendition.is_live else ([hint], True)

    def _plan(self, viewing: _Viewing) -> None:
        playback, asked, now = viewing.playback, viewing.asked, self._cache.clock()
        assert playback is not None
        place = self._find(asked)
        following, is_hinted = self._following(viewing, place)
        self._playbacks.expect(playback, following, is_hinted=is_hinted)
        listed = len(following)
        following = [each for each in following if each.available_at + LIVE_MARGIN_SECONDS <= now]
        self._leave_the_edge(playback)
        if place and place.rendition.is_live:
            if len(following) < self._most and not playback.has_strayed:
                self._at_the_edge[playback] = place.listing.key
                if len(following) < listed:
                    self._awaiting_time.add(playback)
            if place.listing.renew and now > place.listing.good_until:
                renew, place.listing.renew = place.listing.renew, None
                renew()
        if viewing.model is None or viewing.was_abandoned or asked.headers.fields.only_if_cached:
            return
        requests: dict[SegmentKey, ItemRequest] = {}
        cost = partial(self._cost, viewing, requests)
        for segment in self._playbacks.choose(playback, following, self._link(asked), cost):
            fetch = self._fetch(viewing, segment, requests[segment.key])
            self._fetches[segment.key] = asyncio.create_task(fetch)

    def _cost(
        self,
        viewing: _Viewing,
        requests: dict[SegmentKey, ItemRequest],
        segment: Segment,
        size: int,
    ) -> int | None:
        """What fetching the segment would take of the link. If it may be, its request is noted."""
        asked, playback, model = viewing.asked, viewing.playback, viewing.model
        assert playback is not None and model is not None
        if len(self._fetches) >= MAX_FETCHES or self._cache.fetches.full:
            return None
        is_same_file = segment.resource == asked.to.resource
        if segment.stop is not None:
            is_past_end = is_same_file and segment.start >= (model.length or 0)
            if is_past_end or not model.sliceable or size > MAX_SEGMENT_BYTES:
                return None
        lacking = self._holdings.lacking(segment, asked.headers.fields)
        if not lacking and not (viewing.revalidates and model.lifetime and not is_same_file):
            return None
        request = self._request_for(asked, playback.segment, segment)
        if request is None or segment.slices[-1] >= request.to.route.kept_slices:
            return None
        if self._cache.is_uncacheable(request):
            return None
        requests[segment.key], request.likely_size = request, size or None
        if segment.stop is None:
            return min(size or SLICE_BYTES, MAX_SEGMENT_BYTES) if lacking else 0
        # The slice that it begins in is paid for with the segment before it.
        is_begun = is_same_file and segment.start % SLICE_BYTES and segment.slices[0] in lacking
        return (len(lacking) - bool(is_begun)) * SLICE_BYTES

    async def _fetch(self, viewing: _Viewing, segment: Segment, request: ItemRequest) -> None:
        origin_bytes = None
        try:
            with suppress(*CUTTING_ERRORS):
                origin_bytes = await read_segment(self._cache, segment, request)
        except asyncio.CancelledError:
            self._cache.note_leaving(request)
            raise
        except Exception:
            log.exception("failed to read %r ahead", segment.target.partition(b"?")[0][:200])
        if self._fetches.get(segment.key) is not asyncio.current_task():
            return  # It was cancelled as it ended.
        del self._fetches[segment.key]
        self._playbacks.note_fetch(
            segment.key, origin_bytes or 0, can_serve=origin_bytes is not None
        )
        if origin_bytes is None:
            viewing.model = None

    def _cancel(self, key: SegmentKey) -> None:
        self._fetches.pop(key).cancel()

    def _forget(self, playback: Playback) -> None:
        self._last.pop(playback, None)
        self._leave_the_edge(playback)

    def _leave_the_edge(self, playback: Playback) -> None:
        self._at_the_edge.pop(playback, None)
        self._awaiting_time.discard(playback)


def _is_shared(head: Head) -> bool:
    return head.status == 200 and head.storable and _PERSONAL.isdisjoint(head.vary)
