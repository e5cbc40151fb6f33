"""Works out the segments of a DASH manifest (ISO/IEC 23009-1 section 5.3.9)."""

import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from math import ceil
from typing import Any
from urllib.parse import urljoin
from xml.dom import minidom
from xml.parsers import expat

import isodate
from mpegdash.nodes import MPEGDASH

_IDENTIFIER = re.compile(r"\$(RepresentationID|Bandwidth|Number|Time|)(?:%0(\d\d?)d)?\$")

Node = Any


class _Inherited:
    """A segment description whose attributes may stand at any level, the innermost first."""

    def __init__(self, levels: Sequence[Node], kind: str) -> None:
        self.nodes = [nodes[0] for level in levels if (nodes := getattr(level, kind))]

    def __getitem__(self, name: str) -> Any:
        values = (getattr(node, name, None) for node in self.nodes)
        return next((value for value in values if value is not None), None)


def urls_in_mpd(manifest: bytes, url: str) -> Iterator[str]:
    mpd = _parse(manifest)
    for period, seconds in _periods(mpd):
        for adaptation in period.adaptation_sets or ():
            for representation in adaptation.representations or ():
                levels, base = (representation, adaptation, period), url
                for level in (mpd, *reversed(levels)):
                    # Further ones are copies of the same files elsewhere.
                    for first in (level.base_urls or ())[:1]:
                        base = urljoin(base, (first.base_url_value or "").strip())
                for reference in _references(levels, seconds):
                    yield urljoin(base, reference)


def _parse(manifest: bytes) -> Node:
    def refuse_doctype(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, whose entities could be of any size")

    checker = expat.ParserCreate()
    checker.StartDoctypeDeclHandler = refuse_doctype
    checker.Parse(manifest, True)
    # The library's own entry point takes text that it does not know for a URL, and opens it.
    root = minidom.parseString(manifest).documentElement
    if root is None or root.localName != "MPD":
        raise ValueError("it is neither an HLS playlist nor an MPD")
    mpd = MPEGDASH()
    mpd.parse(root)
    return mpd


def _periods(mpd: Node) -> Iterator[tuple[Node, Fraction | None]]:
    """The periods, each with its length in seconds, which the last of a live stream lacks."""
    periods = mpd.periods or []
    ends = [each.start for each in periods[1:]] + [mpd.media_presentation_duration]
    start = Fraction(0)
    for period, end in zip(periods, ends, strict=False):
        start = _seconds(period.start) if period.start else start
        length = _seconds(end) - start if end else None
        length = _seconds(period.duration) if period.duration else length
        yield period, length
        start += length or 0


def _seconds(duration: str) -> Fraction:
    return Fraction(str(isodate.parse_duration(duration).total_seconds()))


def _references(levels: Sequence[Node], seconds: Fraction | None) -> Iterator[str]:
    """The relative URLs of a representation's files. An empty one stands for the base URL."""
    template = _Inherited(levels, "segment_templates")
    listed = _Inherited(levels, "segment_lists")
    for description in (template, listed, _Inherited(levels, "segment_bases")):
        for kind in ("initializations", "representation_indexes"):
            yield from (each.source_url or "" for each in description[kind] or ())
    if listed.nodes:
        for segment in listed["segment_urls"] or ():
            yield from filter(lambda each: each is not None, (segment.media or "", segment.index))
    elif template.nodes:
        names = {"": "$", "RepresentationID": levels[0].id, "Bandwidth": levels[0].bandwidth}
        if template["initialization"]:
            yield _fill(template["initialization"], names)
        first = 1 if template["start_number"] is None else template["start_number"]
        patterns = [template["media"] or "", *filter(None, [template["index"]])]
        for number, time in enumerate(_times(template, seconds), start=first):
            if template["end_number"] is not None and number > template["end_number"]:
                return
            yield from (_fill(each, names | {"Number": number, "Time": time}) for each in patterns)
    else:
        yield ""


def _times(template: _Inherited, seconds: Fraction | None) -> Iterator[int]:
    """When each segment starts. What a live stream has yet to list is left out."""
    time = offset = template["presentation_time_offset"] or 0
    end = None if seconds is None else offset + ceil(seconds * (template["timescale"] or 1))
    if template["segment_timelines"]:
        runs, time = template["segment_timelines"][0].Ss or [], 0
        for run, following in zip(runs, [*runs[1:], None], strict=False):
            time = time if run.t is None else run.t
            stop = time + run.d * ((run.r or 0) + 1)
            if (run.r or 0) < 0:
                stop = (following and following.t) or end or time + run.d
            starts = range(time, stop, run.d)
            yield from starts
            time += len(starts) * run.d
    elif not template["duration"]:
        yield time
    elif end is not None:
        yield from range(time, end, template["duration"])


def _fill(pattern: str, names: dict[str, Any]) -> str:
    return _IDENTIFIER.sub(lambda found: str(names[found[1]]).zfill(int(found[2] or 0)), pattern)
