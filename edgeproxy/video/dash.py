"""Finds the URLs and tracks in a DASH manifest (ISO/IEC 23009-1 sections 5.3.9 and 5.6)."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from math import inf
from typing import NamedTuple

from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.rules.ranges import parse_range
from edgeproxy.video.mpd import Element, Inherited, parse_mpd
from edgeproxy.video.named import Findings, Listed, Track, on_line
from edgeproxy.video.timeline import Segment, Window, segments_of
from edgeproxy.video.url_parameters import Parameters

LIVE_SECONDS_BEHIND, LIVE_SECONDS_AHEAD = 600, 120

_Files = Iterator[tuple[str | None, str, Segment]]
"""The URL and any byte range of each segment."""

_DESCRIPTIONS = ("SegmentList", "SegmentTemplate", "SegmentBase")
_IDENTIFIER = re.compile(
    r"\$(?:(RepresentationID|Bandwidth|Number|SubNumber|Time)(?:%0([0-9]{1,9})([diuoxX]))?)?\$"
)


class _Scope(NamedTuple):
    """What an element has from those around it."""

    base: HttpUrl | None
    parameters: Parameters
    innermost_first: tuple[Element, ...]


class _Period(NamedTuple):
    window: Window
    began_at: float | None = None
    """In seconds since 1970, if its segments appear as time passes."""


def read_mpd(content: bytes, url: HttpUrl, findings: Findings, now: float | None) -> None:
    _Mpd(parse_mpd(content, findings.pause), url, findings, now).read()


class _Mpd:
    def __init__(self, mpd: Element, url: HttpUrl, findings: Findings, now: float | None) -> None:
        self._mpd, self._url, self._findings, self._now = mpd, url, findings, now
        self._is_live = mpd.attributes.get("type") == "dynamic"
        self._tracks: dict[tuple[int, str], Track] = {}

    def read(self) -> None:
        in_mpd = self._enter(self._mpd, _Scope(self._url, Parameters(), ()))
        for period, start, seconds in _periods(self._mpd):
            in_period, timing = self._enter(period, in_mpd), self._timing(start, seconds)
            for place, adaptation in enumerate(period.all("AdaptationSet")):
                in_adaptation = self._enter(adaptation, in_period)
                for representation in adaptation.all("Representation"):
                    scope = self._enter(representation, in_adaptation)
                    if timing.window.until != 0:
                        with on_line(representation.line):
                            self._read_files(scope, timing, self._track(place, representation))
        self._findings.tracks += (each for each in self._tracks.values() if each.segments)

    def _timing(self, start: Fraction, seconds: Fraction | None) -> _Period:
        """Of a live stream, only the part around the present counts (section 5.3.9.5.3)."""
        anchor = self._mpd.moment("availabilityStartTime") if self._is_live else None
        if anchor is None or self._now is None:
            return _Period(Window(Fraction(), seconds))
        self._findings.good_until = self._now + LIVE_SECONDS_AHEAD / 2
        elapsed = Fraction(self._now - anchor) - start
        kept = min(self._mpd.seconds("timeShiftBufferDepth") or inf, LIVE_SECONDS_BEHIND)
        until = max(elapsed + LIVE_SECONDS_AHEAD, Fraction())
        since = max(elapsed - Fraction(kept), Fraction())
        return _Period(
            Window(since, until if seconds is None else min(until, seconds)), anchor + start
        )

    def _track(self, adaptation: int, representation: Element) -> Track:
        """A representation goes on in a later period that has one of its name in its place."""
        bitrate = 0
        with suppress(ValueError):
            bitrate = representation.integer("bandwidth") or 0
        name = representation.attributes.get("id", str(len(self._tracks)))
        new = Track(str(adaptation), bitrate, is_live=self._is_live)
        return self._tracks.setdefault((adaptation, name), new)

    def _enter(self, level: Element, outer: _Scope) -> _Scope:
        base = outer.base
        # Further ones are copies of the same files elsewhere.
        if base_url := level.first("BaseURL"):
            with on_line(base_url.line):
                base = self._resolve(base_url.text, base)
        with on_line(level.line):
            parameters = outer.parameters.below(level, self._url, self._findings)
        return _Scope(base, parameters, (level, *outer.innermost_first))

    def _resolve(self, reference: str, base: HttpUrl | None) -> HttpUrl | None:
        self._findings.spend(len(reference) + (len(base.path) if base else 0))
        return resolve(reference, base)

    def _name(self, reference: str, scope: _Scope) -> str | None:
        """Notes a file. An empty reference stands for the base URL."""
        url = self._resolve(reference, scope.base)
        return self._findings.add(url and scope.parameters.added_to(url, self._url))

    def _read_files(self, scope: _Scope, period: _Period, track: Track) -> None:
        levels = scope.innermost_first
        kinds = (kind for level in levels for kind in _DESCRIPTIONS if level.first(kind))
        kind = next(kinds, "SegmentBase")
        description = Inherited(levels, kind)
        if description.having("initialization"):
            url = self._name(self._filled(description, "initialization", levels[0], {}), scope)
            track.initialization = Listed(url) if url else None
        else:
            track.initialization = self._source(description, "Initialization", scope)
        self._source(description, "RepresentationIndex", scope)
        if kind == "SegmentBase":
            if url := self._name("", scope):
                track.segments.append(Listed(url))
                track.is_indexed = True
            return
        files = self._listed if kind == "SegmentList" else self._templated
        for url, byte_range, segment in files(description, scope, period.window):
            available_at = 0.0 if period.began_at is None else period.began_at + segment.ends
            if url:
                track.segments.append(
                    Listed(url, segment.seconds, *_span(byte_range), available_at)
                )

    def _source(self, description: Inherited, name: str, scope: _Scope) -> Listed | None:
        for element in description.all(name)[:1]:
            if url := self._name(element.attributes.get("sourceURL", ""), scope):
                return Listed(url, 0, *_span(element.attributes.get("range", "")))
        return None

    def _listed(self, description: Inherited, scope: _Scope, window: Window) -> _Files:
        listed = description.all("SegmentURL")
        for segment in segments_of(description, window, self._findings):
            if segment.position >= len(listed):
                return
            attributes = listed[segment.position].attributes
            url = self._name(attributes.get("media", ""), scope)
            yield url, attributes.get("mediaRange", ""), segment
            if "index" in attributes:
                self._name(attributes["index"], scope)

    def _templated(self, template: Inherited, scope: _Scope, window: Window) -> _Files:
        media = element.attributes["media"] if (element := template.having("media")) else ""
        self._findings.spend(len(media))
        has_parts, representation = "$SubNumber" in media, scope.innermost_first[0]
        for segment in segments_of(template, window, self._findings):
            parts = segment.parts if has_parts else 1
            each = segment._replace(seconds=segment.seconds / parts) if has_parts else segment
            # The sixth edition counts partial segments from 0, as players do.
            for part in range(parts):
                values = {"Number": segment.number, "SubNumber": part, "Time": segment.time}
                url = self._name(self._filled(template, "media", representation, values), scope)
                yield url, "", each
                if template.having("index"):
                    self._name(self._filled(template, "index", representation, values), scope)

    def _filled(
        self, template: Inherited, name: str, representation: Element, values: Mapping[str, int]
    ) -> str:
        """Section 5.3.9.4.4. As with players, a `$` that begins no identifier is left as it is."""
        if (element := template.having(name)) is None:
            return ""

        def text_for(found: re.Match[str]) -> str:
            identifier, width, notation = found[1], int(found[2] or 0), found[3] or "d"
            if identifier is None:
                return "$"
            if identifier == "RepresentationID" and "id" in representation.attributes:
                self._findings.spend(len(representation.attributes["id"]))
                return representation.attributes["id"]
            is_bandwidth = identifier == "Bandwidth"
            value = representation.integer("bandwidth") if is_bandwidth else values.get(identifier)
            if value is None:
                raise element.fault(name, f"has ${identifier}$, for which there is no value")
            self._findings.spend(width)
            return format(value, "d" if notation in "iu" else notation).zfill(width)

        self._findings.spend(len(element.attributes[name]))
        return _IDENTIFIER.sub(text_for, element.attributes[name])


def _span(byte_range: str) -> tuple[int, int | None]:
    found = parse_range(b"bytes=" + byte_range.encode()) if byte_range else None
    if found is None or found.first is None or found.last is None:
        return 0, None
    return found.first, found.last + 1


def _periods(mpd: Element) -> Iterator[tuple[Element, Fraction, Fraction | None]]:
    """The periods, each with its start and its length, which the last of a live stream lacks."""
    periods = mpd.all("Period")
    ends = [each.seconds("start") for each in periods[1:]]
    ends.append(mpd.seconds("mediaPresentationDuration"))
    start = Fraction(0)
    for period, end in zip(periods, ends, strict=False):
        start = start if (given := period.seconds("start")) is None else given
        # Section 5.3.2.1: its duration can end a period early, and so can the next one's start.
        limits = (period.seconds("duration"), None if end is None else max(end - start, Fraction()))
        length = min((each for each in limits if each is not None), default=None)
        yield period, start, length
        start += length or 0
