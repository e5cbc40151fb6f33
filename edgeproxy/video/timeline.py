"""The numbers and times of a DASH representation's segments (ISO/IEC 23009-1 section 5.3.9.6)."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import count
from math import ceil
from typing import NamedTuple

from edgeproxy.video.mpd import Element, Inherited
from edgeproxy.video.named import Findings

# A step that may name nothing counts as this many bytes, so that their number has a limit too.
_STEP_BYTES = 128


class Segment(NamedTuple):
    position: int
    """Its place in a SegmentList."""
    number: int
    time: int
    parts: int
    """How many partial segments it is a sequence of (section 5.3.9.7)."""
    seconds: float = 0.0
    ends: float = 0.0
    """In seconds from the start of its period."""


class Window(NamedTuple):
    """A part of a period, in seconds from its start."""

    since: Fraction
    until: Fraction | None
    """None while the period is open."""


class _Run(NamedTuple):
    """Segments of one duration."""

    first: Segment
    duration: int
    length: int


def segments_of(description: Inherited, window: Window, findings: Findings) -> Iterator[Segment]:
    """The segments that play in that part of a period."""
    offset, seconds = description.integer("presentationTimeOffset") or 0, window.until
    timescale = description.integer("timescale", least=1) or 1
    span = None if seconds is None else ceil(seconds * timescale)
    skipped = int(window.since * timescale)
    number, last = description.integer("startNumber"), description.integer("endNumber")
    first = Segment(0, 1 if number is None else number, 0, description.integer("k") or 1)
    if timelines := description.all("SegmentTimeline"):
        end = None if span is None else offset + span
        for run in _runs(timelines[0], first, end, findings):
            if end is not None and run.first.time >= end:
                return
            yield from _timed(run, _steps(run, offset + skipped, end, last), offset, timescale)
    elif duration := description.integer("duration"):
        if listed := description.all("SegmentURL"):
            length = len(listed)
        elif span is not None:
            length = _covering(span, duration)
        else:
            length = 0 if last is None else last - first.number + 1
        # Without a timeline, players count $Time$ from 0 whatever the offset.
        run = _Run(first, duration, length)
        yield from _timed(run, _steps(run, skipped, span, last), 0, timescale)
    else:
        for step in _steps(_Run(first, 1, len(description.all("SegmentURL")) or 1), 0, None, last):
            yield Segment(step, first.number + step, step, first.parts)


def _steps(run: _Run, start: int, end: int | None, last_number: int | None) -> range:
    """The places in the run of the segments that play between those times."""
    (_, number, time, *_), duration, length = run
    if end is not None:
        length = min(length, _covering(end - time, duration))
    if last_number is not None:
        length = min(length, last_number - number + 1)
    return range(max(0, (start - time) // duration), length)


def _timed(run: _Run, steps: range, offset: int, timescale: int) -> Iterator[Segment]:
    (position, number, first_time, parts, *_), duration, _ = run
    seconds = duration / timescale
    for step in steps:
        time = first_time + step * duration
        ends = (time + duration - offset) / timescale
        yield Segment(position + step, number + step, time, parts, seconds, ends)


def _runs(timeline: Element, first: Segment, end: int | None, findings: Findings) -> Iterator[_Run]:
    position, number, time, *_ = first
    entries = timeline.all("S")
    findings.spend(_STEP_BYTES * len(timeline.all("Pattern")))
    patterns = {each.attributes.get("id"): each for each in timeline.all("Pattern")}
    for place, entry in enumerate(entries, start=1):
        time = time if (given := entry.integer("t")) is None else given
        number = number if (given := entry.integer("n")) is None else given
        parts = entry.integer("k") or first.parts
        repeats = entry.integer("r", least=None) or 0
        left, until = repeats + 1, None
        if repeats < 0:
            # It repeats up to the next entry or the period's end. A live stream has yet to say.
            following = entries[place].integer("t") if place < len(entries) else None
            left, until = 1, end if following is None else following
        for duration, most in _durations(entry, patterns, findings):
            findings.spend(_STEP_BYTES)
            if until is not None:
                left = _covering(until - time, duration)
            length = max(0, left if most is None else min(left, most))
            yield _Run(Segment(position, number, time, parts), duration, length)
            position, number, time = position + length, number + length, time + length * duration
            left -= length
            if left <= 0:
                break


def _durations(
    entry: Element, patterns: dict[str | None, Element], findings: Findings
) -> Iterator[tuple[int, int | None]]:
    """An entry's durations, each with how many segments in a row have it, or None for all."""
    if "p" not in entry.attributes:
        yield _duration(entry), None
        return
    pattern = patterns.get(entry.attributes["p"])
    steps: Sequence[Element] = pattern.all("P") if pattern else ()
    if not steps:
        raise entry.fault("p", "names no Pattern with a P in it")
    findings.spend(_STEP_BYTES * len(steps))
    cycle = [(_duration(step), (step.integer("r") or 0) + 1) for step in steps]
    skipped = (entry.integer("pE") or 0) % sum(length for _, length in cycle)
    for place in count():
        duration, length = cycle[place % len(cycle)]
        if length > skipped:
            yield duration, length - skipped
        skipped = max(0, skipped - length)


def _duration(element: Element) -> int:
    if (duration := element.integer("d", least=1)) is None:
        raise element.fault("d", "is missing")
    return duration


def _covering(span: int, duration: int) -> int:
    return -(-span // duration)
