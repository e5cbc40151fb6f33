"""Finds a segment's title, rendition and position in its URL, from how viewers move through URLs.

The position is the number that rises in one viewer's successive requests. The rendition is what
else changes while it goes on rising. The title is the rest.
"""

import re
from collections import Counter, OrderedDict
from functools import lru_cache
from statistics import median_high
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from edgeproxy.plugin import Segment
from edgeproxy.rules.media import is_manifest, is_media

MAX_URL_BYTES, MAX_WORDS = 1024, 64
MAX_SHAPES, MAX_CLIENTS, MAX_TRACKS, MAX_STEPS = 256, 4096, 16_384, 64
RECENT_REQUESTS = 4
"""How many of a client's requests a new one is compared with: sound and pictures take turns."""
LEAST_RISES, RISING_SHARE, STILL_RISING_SHARE = 8, 0.3, 0.15
LEAST_SWITCHES, SWITCHING_SHARE, STILL_SWITCHING_SHARE = 2, 0.1, 0.05
LEAST_STEPS, REMEMBERED_TRIALS = 6, 512
ONE_CLIENT_IN, TURN_REQUESTS = 16, 65_536
"""A shape that is well known is studied on so few clients, who take turns."""

_PART_ENDS, _WORD_ENDS = b"/?&", b"-_.=,;:~()"
_PARTS, _WORDS = (re.compile(b"[%b]" % each) for each in (_PART_ENDS, _WORD_ENDS))
_TRACK_KINDS = frozenset([b"audio", b"video"])
_LAST_NUMBER = re.compile(rb"[0-9]{1,18}(?=[^0-9]*+$)")

Slot = tuple[int, int]
"""A word's place: its part of the URL, and its place in that, both counted from the end."""
Words = dict[Slot, bytes]


class _Request(NamedTuple):
    resource: bytes
    shape: "_Shape"
    words: Words
    steps: dict[Slot, int]
    """By how much the number in a slot has risen since the client's last request."""


class _Track(NamedTuple):
    title: int
    rendition: int
    step: int


def name_number(name: bytes) -> int:
    return xxh3_64_intdigest(name) >> 1


class _Shape:
    """What is known of the URLs that have one scope, depth and extension."""

    def __init__(self, is_video: bool) -> None:
        self.position: Slot | None = None
        self.rendition: frozenset[Slot] = frozenset()
        self.steps: dict[int, int] = {}
        """For each rendition, by how much the number rises. It may count a clock's ticks."""
        self.is_well_known = False
        self._has_names, self._first_name = is_video, b""
        self._trials = self._switches = 0
        self._rises: Counter[Slot] = Counter()
        self._differences: Counter[Slot] = Counter()
        self._step_counts: Counter[tuple[int, int]] = Counter()

    def study(self, request: _Request, recent: list[_Request]) -> bool:
        """Learns from a request and its client's earlier ones. Returns whether a rule changed."""
        before = self.position, self.rendition, self.steps
        words = request.words
        changes = [(dict(words.items() ^ each.words.items()), each) for each in reversed(recent)]
        changed, nearest = min(changes, key=lambda pair: len(pair[0]))
        risen = {}
        for slot in changed:
            rise = _rise(nearest.words.get(slot), words.get(slot))
            if len(changed) == 1 and rise > 0:
                request.steps[slot] = rise
            if rise == 1 or (slot in request.steps and _is_near(rise, nearest.steps.get(slot, 0))):
                risen[slot] = rise
                self._note_rise(slot, words)
        if self.position in changed and self.position not in request.steps:
            self._study_switch(words, changes)
        self._trials += 1
        self._choose_position()
        if self.position is not None and self.position in risen:
            rise = int(float(f"{risen[self.position]:.2g}"))
            self._note_step(self.track_of(words).rendition, rise)
        return before != (self.position, self.rendition, self.steps)

    def track_of(self, words: Words) -> _Track:
        assert self.position is not None
        words = words | {self.position: _LAST_NUMBER.sub(b"", words[self.position])}
        # No viewer switches between sound and pictures, so only these words can join them.
        slots = self.rendition.union(slot for slot, word in words.items() if word in _TRACK_KINDS)
        title = b"/".join(word for slot, word in words.items() if slot not in slots)
        rendition = name_number(b"/".join(words.get(slot, b"") for slot in sorted(slots)))
        step = self.steps.get(rendition) or median_high(self.steps.values() or [1])
        return _Track(name_number(title), rendition, step)

    def _note_rise(self, slot: Slot, words: Words) -> None:
        self._rises[slot] += 1
        if not self._has_names:
            # A number that has nothing beside it but the same few words is an id.
            name = b"/".join(word for each, word in words.items() if each != slot)
            self._first_name = self._first_name or name
            self._has_names = name != self._first_name

    def _note_step(self, rendition: int, step: int) -> None:
        counts = self._step_counts
        if (rendition, step) in counts or len(counts) < MAX_STEPS:
            counts[rendition, step] += 1
            if len(self.steps) >= MAX_STEPS and rendition not in self.steps:
                return
            # A viewer that goes to and fro between two renditions seems to take double steps.
            rival = counts[rendition, self.steps.get(rendition, 0)]
            if not self.steps or counts[rendition, step] >= 2 * rival + LEAST_STEPS:
                self.steps = self.steps | {rendition: step}

    def _study_switch(self, words: Words, changes: list[tuple[Words, _Request]]) -> None:
        """The viewer has changed rendition, if the position follows that of a recent request."""
        slot = self.position
        if slot is None or slot not in words:
            return
        # Until renditions are told apart, they share one step, which may be another track's.
        step = self.track_of(words).step
        followed = (
            (changed, each)
            for changed, each in changes
            if (rise := _rise(each.words.get(slot), words[slot], in_any_word=True))
            and _is_near(rise, each.steps.get(slot, step) if step > 1 else 1)
        )
        changed, former = min(followed, key=lambda pair: len(pair[0]), default=({}, None))
        if former is None:
            return
        self._switches += 1
        is_named_alike = _rise(former.words[slot], words[slot]) > 0
        self._differences.update(changed.keys() - {slot} if is_named_alike else changed.keys())
        self.rendition = frozenset(
            each
            for each, count in self._differences.items()
            if count >= LEAST_SWITCHES
            and count / self._switches
            >= (STILL_SWITCHING_SHARE if each in self.rendition else SWITCHING_SHARE)
        )
        if self._switches >= REMEMBERED_TRIALS:
            self._switches //= 2
            self._differences = _halved(self._differences)

    def _choose_position(self) -> None:
        rises = self._rises
        if self.position and rises[self.position] < STILL_RISING_SHARE * self._trials:
            self.position = None
        best = max(rises, key=rises.__getitem__, default=None)
        to_beat = 1.5 * rises[self.position] if self.position else 0
        least = max(LEAST_RISES, RISING_SHARE * self._trials, to_beat)
        if best and self._has_names and rises[best] >= least:
            self.position, self.rendition, self.steps = best, frozenset(), {}
            self._switches, self._differences, self._step_counts = 0, Counter(), Counter()
        if self._trials >= REMEMBERED_TRIALS:
            self._trials //= 2
            self._rises, self.is_well_known = _halved(rises), True
            self._step_counts = Counter({k: n // 2 for k, n in self._step_counts.items() if n > 1})


class UrlShapes:
    def __init__(self) -> None:
        self._shapes: OrderedDict[tuple[bytes, int, int, bytes], _Shape | None] = OrderedDict()
        self._recent: OrderedDict[tuple[int, int], list[_Request]] = OrderedDict()
        self._tracks: dict[tuple[bytes, bytes], _Track] = {}
        self._requests = 0

    def note_request(self, client: int, resource: bytes) -> Segment | None:
        """Learns from a viewer's request, and says which segment it is for."""
        if (shape := self._shape_of(resource)) is None:
            return None
        self._requests += 1
        turn = self._requests // TURN_REQUESTS
        if not (shape.is_well_known and (client + turn) % ONE_CLIENT_IN):
            # What it asked for in its last turn is no longer what went before.
            self._study((client, turn), shape, resource)
        return self._segment_in(resource, shape) if shape.position else None

    def segment_of(self, resource: bytes) -> Segment | None:
        shape = self._shapes.get(_outline(resource))
        return self._segment_in(resource, shape) if shape and shape.position else None

    def moved(self, resource: bytes, position: int) -> bytes | None:
        """The URL of the segment at another position, if the numbers can be foretold."""
        shape, found = self._shapes.get(_outline(resource)), None
        if shape and shape.position and max(shape.steps.values(), default=1) == 1:
            found = _around_number(resource, shape.position)
        if found is None:
            return None
        before, digits, after = found
        return b"%b%0*d%b" % (before, len(digits) * digits.startswith(b"0"), position, after)

    def _shape_of(self, resource: bytes) -> _Shape | None:
        if len(resource) > MAX_URL_BYTES:
            return None
        shapes, outline = self._shapes, _outline(resource)
        if outline in shapes:
            shapes.move_to_end(outline)
        else:
            # A live playlist may be asked for by a rising number too.
            shapes[outline] = (
                None if is_manifest(resource, None) else _Shape(is_media(resource, None))
            )
            if len(shapes) > MAX_SHAPES:
                shapes.popitem(last=False)
        return shapes[outline]

    def _study(self, client: tuple[int, int], shape: _Shape, resource: bytes) -> None:
        recent = self._recent.get(client, [])
        # A repeat, as for another range of the file, says nothing.
        if resource in [each.resource for each in recent]:
            self._recent.move_to_end(client)
            return
        if len(words := _words_of(resource)) > MAX_WORDS:
            return
        request = _Request(resource, shape, words, {})
        alike = [each for each in recent if each.shape is shape]
        if alike and shape.study(request, alike):
            self._tracks = {}
        self._recent[client] = [*recent[1 - RECENT_REQUESTS :], request]
        self._recent.move_to_end(client)
        if len(self._recent) > MAX_CLIENTS:
            self._recent.popitem(last=False)

    def _segment_in(self, resource: bytes, shape: _Shape) -> Segment | None:
        assert shape.position is not None
        if (found := _around_number(resource, shape.position)) is None:
            return None
        before, digits, after = found
        if (track := self._tracks.get((before, after))) is None:
            if len(self._tracks) >= MAX_TRACKS:
                self._tracks = {}
            track = self._tracks[before, after] = shape.track_of(_words_of(resource))
        title, rendition, step = track
        return Segment(title=title, rendition=rendition, position=(int(digits) + step // 2) // step)


def _outline(resource: bytes) -> tuple[bytes, int, int, bytes]:
    path, mark, query = resource.partition(b"?")
    _, dot, extension = path[-6:].rpartition(b".")
    kind = extension if dot and not extension.isdigit() and b"/" not in extension else b""
    return path[: path.find(b"/") + 1], path.count(b"/"), len(mark) + query.count(b"&"), kind


def _words_of(resource: bytes) -> Words:
    return {
        (part_place, place): word
        for part_place, part in enumerate(_PARTS.split(resource)[::-1])
        for place, word in enumerate(_WORDS.split(part)[::-1])
    }


def _around_number(resource: bytes, slot: Slot) -> tuple[bytes, bytes, bytes] | None:
    """The last number in the slot's word, with all that stands before it and after it."""
    found = _number_finder(slot).match(resource[::-1])
    if found is None:
        return None
    start, stop = len(resource) - found.end(1), len(resource) - found.start(1)
    return resource[:start], resource[start:stop], resource[stop:]


@lru_cache(MAX_SHAPES)
def _number_finder(slot: Slot) -> re.Pattern[bytes]:
    """It is for a URL that is written backwards, as slots are counted from the end."""
    parts, words = _PART_ENDS, _WORD_ENDS
    later_parts = rb"(?:[^%b]*+[%b]){%d}" % (parts, parts, slot[0])
    later_words = rb"(?:[^%b%b]*+[%b]){%d}" % (words, parts, words, slot[1])
    return re.compile(later_parts + later_words + rb"[^%b%b0-9]*+([0-9]{1,18})" % (words, parts))


def _rise(former: bytes | None, word: bytes | None, *, in_any_word: bool = False) -> int:
    """By how much the number in a word has risen. 0 if they differ in more than that."""
    old, new = _LAST_NUMBER.search(former or b""), _LAST_NUMBER.search(word or b"")
    if old is None or new is None:
        return 0
    is_alike = in_any_word or old.string[: old.start()] == new.string[: new.start()]
    return int(new[0]) - int(old[0]) if is_alike else 0


def _is_near(rise: int, step: int) -> bool:
    return rise > 0 and abs(rise - step) <= step // 8


def _halved(counts: Counter[Slot]) -> Counter[Slot]:
    return Counter({slot: count // 2 for slot, count in counts.items() if count > 1})
