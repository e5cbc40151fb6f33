"""Finds the URLs in a DASH manifest (ISO/IEC 23009-1 sections 5.3.9 and 5.6)."""

import re
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.video.mpd import Element, Inherited, parse_mpd
from edgeproxy.video.named import Findings, on_line
from edgeproxy.video.timeline import segments_of
from edgeproxy.video.url_parameters import Parameters

_DESCRIPTIONS = ("SegmentList", "SegmentTemplate", "SegmentBase")
_IDENTIFIER = re.compile(
    r"\$(?:(RepresentationID|Bandwidth|Number|SubNumber|Time)(?:%0([0-9]{1,9})([diuoxX]))?)?\$"
)


class _Scope(NamedTuple):
    """What an element has from those around it."""

    base: HttpUrl | None
    parameters: Parameters
    innermost_first: tuple[Element, ...]


def read_mpd(content: bytes, url: HttpUrl, findings: Findings) -> None:
    _Mpd(url, findings).read(parse_mpd(content))


class _Mpd:
    def __init__(self, url: HttpUrl, findings: Findings) -> None:
        self._url, self._findings = url, findings

    def read(self, mpd: Element) -> None:
        in_mpd = self._enter(mpd, _Scope(self._url, Parameters(), ()))
        for period, seconds in _periods(mpd):
            in_period = self._enter(period, in_mpd)
            for adaptation in period.all("AdaptationSet"):
                in_adaptation = self._enter(adaptation, in_period)
                for representation in adaptation.all("Representation"):
                    scope = self._enter(representation, in_adaptation)
                    with on_line(representation.line):
                        for reference in self._references(scope.innermost_first, seconds):
                            url = self._resolve(reference, scope.base)
                            self._findings.add(url and scope.parameters.added_to(url, self._url))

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

    def _references(self, levels: tuple[Element, ...], seconds: Fraction | None) -> Iterator[str]:
        """The relative URLs of a representation's files. An empty one stands for the base URL."""
        if seconds == 0:
            return
        kinds = (kind for level in levels for kind in _DESCRIPTIONS if level.first(kind))
        kind = next(kinds, "SegmentBase")
        description = Inherited(levels, kind)
        if description.having("initialization"):
            yield self._filled(description, "initialization", levels[0], {})
        else:
            yield from _source(description, "Initialization")
        yield from _source(description, "RepresentationIndex")
        if kind == "SegmentBase":
            yield ""
        elif kind == "SegmentList":
            yield from self._listed(description, seconds)
        else:
            yield from self._templated(description, levels[0], seconds)

    def _listed(self, description: Inherited, seconds: Fraction | None) -> Iterator[str]:
        listed = description.all("SegmentURL")
        for segment in segments_of(description, seconds, self._findings):
            if segment.position >= len(listed):
                return
            attributes = listed[segment.position].attributes
            yield attributes.get("media", "")
            if "index" in attributes:
                yield attributes["index"]

    def _templated(
        self, template: Inherited, representation: Element, seconds: Fraction | None
    ) -> Iterator[str]:
        media = element.attributes["media"] if (element := template.having("media")) else ""
        self._findings.spend(len(media))
        has_parts = "$SubNumber" in media
        for segment in segments_of(template, seconds, self._findings):
            # The sixth edition counts partial segments from 0, as players do.
            for part in range(segment.parts if has_parts else 1):
                values = {"Number": segment.number, "SubNumber": part, "Time": segment.time}
                yield self._filled(template, "media", representation, values)
                if template.having("index"):
                    yield self._filled(template, "index", representation, values)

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


def _source(description: Inherited, name: str) -> list[str]:
    return [each.attributes.get("sourceURL", "") for each in description.all(name)[:1]]


def _periods(mpd: Element) -> Iterator[tuple[Element, Fraction | None]]:
    """The periods, each with its length in seconds, which the last of a live stream lacks."""
    periods = mpd.all("Period")
    ends = [each.seconds("start") for each in periods[1:]]
    ends.append(mpd.seconds("mediaPresentationDuration"))
    start = Fraction(0)
    for period, end in zip(periods, ends, strict=False):
        start = start if (given := period.seconds("start")) is None else given
        # Section 5.3.2.1: its duration can end a period early, and so can the next one's start.
        limits = (period.seconds("duration"), None if end is None else max(end - start, Fraction()))
        length = min((each for each in limits if each is not None), default=None)
        yield period, length
        start += length or 0
