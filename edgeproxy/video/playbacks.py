"""Follows each viewer through a rendition, and decides what to fetch ahead. It does no I/O."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Sequence
from math import ceil, inf

from msgspec import Struct

from edgeproxy.fetch.link import OriginLink
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.video.titles import Segment, SegmentKey
from edgeproxy.video.waste import HINTED, JUMPED, LED, STARTED, Continuation, WasteBudget, after

MAX_PLAYBACKS = 4096
LEAST_CHANCE = 0.7
GONE_SECONDS = 20
"""A viewer that is silent for so long, and for two segments more, has gone."""
NOTICED_SECONDS, NOTICED_SHARE = 0.1, 0.05
"""A wait is worth saving if it is this long, and this much of the segment's duration."""
LONGEST_SEGMENT_SECONDS = 60
AMPLE_BUFFER_SECONDS = 20
LEAST_SEEK_SECONDS = 12
"""Tracks that are closer than this have only drifted, as at a change of rendition."""


class Playback(Struct, eq=False):
    """One viewer's run of successive segments."""

    viewer: Hashable
    ladder: Hashable
    segment: Segment
    situation: int
    asked_at: float
    interval: float = inf
    """The time between its last two requests."""
    size: int = 0
    """That of the last segment whose size is known."""
    expected: SegmentKey | None = None
    is_hinted: bool = False
    is_waiting: bool = False
    """Whether its segment was not ready."""
    has_strayed: bool = False
    """Whether its viewer seems to have gone elsewhere. That may be another at the same address."""
    wanted: set[SegmentKey] = set()
    refunded: int = 0
    buffered: float = 0
    """The seconds of video that it has asked for beyond what it can have played."""
    in_flight: int | None = None
    """What its link holds when it is full, if that is known."""


class _Ahead(Struct, gc=False):
    charged: int
    """What it adds to the unused bytes."""
    wanted_by: int = 0
    is_running: bool = True
    is_claimed: bool = False


def is_worth_it(link: OriginLink, size: int, seconds: float) -> bool:
    """Whether a viewer would notice the wait for such a segment."""
    wait = link.seconds_for(size) if link.bandwidth else link.delay
    return not link.is_quick and wait >= max(NOTICED_SECONDS, NOTICED_SHARE * seconds)


class Playbacks:
    def __init__(
        self, most: int, cancel: Callable[[SegmentKey], None], forget: Callable[[Playback], None]
    ) -> None:
        self.budget = WasteBudget()
        self._most, self._cancel, self._forget = most, cancel, forget
        self._continuation = Continuation()
        self._all: OrderedDict[Playback, None] = OrderedDict()
        self._expecting: dict[tuple[Hashable, SegmentKey], Playback] = {}
        self._latest: dict[tuple[Hashable, Hashable], Playback] = {}
        self._ahead: dict[SegmentKey, _Ahead] = {}

    def note_request(
        self, viewer: Hashable, ladder: Hashable, segment: Segment, now: float
    ) -> Playback:
        latest = self._latest.get((viewer, ladder))
        if playback := self._expecting.pop((viewer, segment.key), None):
            self._judge(playback, went_on=True)
            self._unlist(playback)
            playback.situation, playback.interval = (
                after(playback.situation),
                now - playback.asked_at,
            )
            playback.buffered = max(playback.buffered - playback.interval, 0) + segment.seconds
            playback.expected, playback.ladder = None, ladder
        elif latest and latest.segment.key == segment.key:
            playback = latest
        else:
            if latest:
                self._note_straying(latest)
            playback = Playback(viewer, ladder, segment, JUMPED if latest else STARTED, now)
            playback.buffered = segment.seconds
            if latest:
                playback.size = latest.size
                # A change of rendition keeps the buffer, and a seek does not.
                if 0 < segment.begins - latest.segment.begins < 2 * latest.segment.seconds:
                    playback.buffered += max(latest.buffered - (now - latest.asked_at), 0)
        playback.segment, playback.asked_at, playback.has_strayed = segment, now, False
        self._latest[viewer, ladder], self._all[playback] = playback, None
        self._all.move_to_end(playback)
        if len(self._all) > MAX_PLAYBACKS:
            self._end(next(iter(self._all)))
        playback.refunded = self._claim(segment.key)
        playback.is_waiting = segment.key in self._ahead and self._ahead[segment.key].is_running
        return playback

    def note_answer(self, playback: Playback, size: int, *, from_origin: bool) -> None:
        playback.size = size or playback.size
        self.budget.note_size(_load(playback.segment, size))
        if from_origin:
            playback.is_waiting = True
            self.budget.origin_bytes += size
            self.budget.unused += playback.refunded  # What was fetched for it did not serve.
        playback.refunded = 0

    def note_switch(self, viewer: Hashable, ladder: Hashable, rendition: Sequence[Segment]) -> None:
        """Notes a request for a rendition's initialisation segment."""
        latest = self._latest.get((viewer, ladder))
        if latest:
            position = latest.segment.position
            if all(each.key != latest.segment.key for each in rendition[position : position + 1]):
                self._note_straying(latest)

    def led_by(self, jumped: Playback, ladders: Iterable[Hashable]) -> list[Playback]:
        """The viewer's lighter tracks that a jump has left behind, as pictures do their sound."""
        led = []
        for ladder in ladders:
            other = self._latest.get((jumped.viewer, ladder))
            if other is None or other.has_strayed or not 0 < other.size < jumped.size:
                continue
            if abs(other.segment.begins - jumped.segment.begins) > LEAST_SEEK_SECONDS:
                self._judge(other, went_on=False)
                other.situation, other.buffered = LED, 0
                led.append(other)
        return led

    def note_fetch(self, key: SegmentKey, origin_bytes: int, *, can_serve: bool) -> None:
        """Notes the end of a fetch that `choose` asked for and that was not cancelled."""
        ahead, budget = self._ahead[key], self.budget
        budget.origin_bytes += origin_bytes
        ahead.is_running = False
        if not can_serve:
            ahead.charged = 0  # Never to be refunded.
        elif not ahead.is_claimed:
            budget.unused += origin_bytes - ahead.charged
            ahead.charged = origin_bytes

    def expect(self, playback: Playback, following: Sequence[Segment], *, is_hinted: bool) -> None:
        """Says what follows the playback's segment, and lets go of all else."""
        if playback not in self._all:
            return
        self._stop_expecting(playback)
        playback.is_hinted = is_hinted
        if following:
            playback.expected = key = following[0].key
            if twin := self._expecting.get((playback.viewer, key)):
                twin.expected = None
            self._expecting[playback.viewer, key] = playback
        keys = {each.key for each in following}
        if (present := self._ahead.get(playback.segment.key)) and present.is_running:
            keys.add(playback.segment.key)
        self._release(playback, playback.wanted - keys)

    def choose(
        self,
        playback: Playback,
        following: Sequence[Segment],
        link: OriginLink,
        cost: Callable[[Segment, int], int | None],
    ) -> list[Segment]:
        """The segments to start fetching.

        `cost` is given a segment and its likely size. It says how many bytes would cross the
        link, or None if the segment needs no fetch or may not have one.
        """
        if playback.has_strayed or playback not in self._all:
            return []
        playback.in_flight = link.bytes_in_flight if link.bandwidth else None
        chosen, chance, situation = [], 1.0, playback.situation
        for place, segment in enumerate(following[: self._depth(playback, link)]):
            chance *= self._continuation.chance(
                HINTED if playback.is_hinted and not place else situation
            )
            situation, key = after(situation), segment.key
            if chance < LEAST_CHANCE:
                break
            if key not in self._ahead:
                size = playback.size if segment.stop is None else segment.stop - segment.start
                if (charge := cost(segment, size)) is None:
                    continue
                if charge and not self.budget.allows(charge):
                    break
                self.budget.unused += charge
                self._ahead[key] = _Ahead(charge)
                chosen.append(segment)
            if key not in playback.wanted:
                playback.wanted.add(key)
                self._ahead[key].wanted_by += 1
        return chosen

    def stop_fetching(self, playback: Playback) -> None:
        """Until its next request. What has arrived already may yet be used."""
        self._release(playback, {key for key in playback.wanted if self._ahead[key].is_running})

    def expire(self, now: float) -> None:
        while playback := next(iter(self._all), None):
            seconds = min(playback.segment.seconds, LONGEST_SEGMENT_SECONDS)
            if now - playback.asked_at < GONE_SECONDS + 2 * seconds:
                return
            self._end(playback)

    def _depth(self, playback: Playback, link: OriginLink) -> int:
        """How many segments the viewer will ask for while one is fetched on a new connection."""
        segment = playback.segment
        size, seconds = _load(segment, playback.size), segment.seconds or playback.interval
        if not is_worth_it(link, size, segment.seconds):
            return 0
        transfer = size / link.bandwidth if link.bandwidth else 0
        is_greedy = playback.interval < 1.25 * (link.delay + transfer) < seconds
        most = self._most
        if is_greedy:
            # Beyond that it would only take more, and throw it away at a seek or when it leaves.
            most = min(most, max(ceil((AMPLE_BUFFER_SECONDS - playback.buffered) / seconds), 0))
        if transfer > seconds:
            return 1  # The link cannot keep up, and a second fetch would only slow the first.
        # A player that is filling its buffer asks faster than it plays.
        pace = max(min(playback.interval, seconds), transfer, NOTICED_SECONDS)
        # One that waits asks for nothing meanwhile, and then catches up.
        covered = (2 * link.delay + transfer) * (2 if playback.is_waiting else 1)
        return min(max(ceil(covered / pace), 1), most)

    def _claim(self, key: SegmentKey) -> int:
        """Notes that a viewer has asked. Returns what is refunded for a fetch that has ended."""
        if (ahead := self._ahead.get(key)) is None:
            return 0
        refund, ahead.charged, ahead.is_claimed = ahead.charged, 0, True
        self.budget.unused -= refund
        return 0 if ahead.is_running else refund

    def _judge(self, playback: Playback, *, went_on: bool) -> None:
        if playback.expected is not None and (went_on or not playback.has_strayed):
            situation = HINTED if playback.is_hinted else playback.situation
            self._continuation.note(situation, went_on=went_on)

    def _note_straying(self, playback: Playback) -> None:
        self._judge(playback, went_on=False)
        playback.has_strayed = True
        self.stop_fetching(playback)

    def _release(self, playback: Playback, keys: set[SegmentKey]) -> None:
        playback.wanted = playback.wanted - keys
        called_off = []
        for key in keys:
            ahead = self._ahead[key]
            ahead.wanted_by -= 1
            if not ahead.wanted_by and self._ahead.pop(key).is_running:
                self._cancel(key)
                called_off.append(ahead.charged)
        if called_off and playback.in_flight is not None:
            # They take turns on the link, so the later ones had not been sent.
            self.budget.unused -= max(sum(called_off) - max(called_off) - playback.in_flight, 0)

    def _stop_expecting(self, playback: Playback) -> None:
        if playback.expected is not None:
            del self._expecting[playback.viewer, playback.expected]
            playback.expected = None

    def _unlist(self, playback: Playback) -> None:
        if self._latest.get((playback.viewer, playback.ladder)) is playback:
            del self._latest[playback.viewer, playback.ladder]

    def _end(self, playback: Playback) -> None:
        self._judge(playback, went_on=False)
        self._stop_expecting(playback)
        self._unlist(playback)
        self._release(playback, playback.wanted)
        del self._all[playback]
        self._forget(playback)


def _load(segment: Segment, size: int) -> int:
    """What one fetch for such a segment brings: a range comes in whole slices."""
    return size if segment.stop is None else max(size, SLICE_BYTES)
