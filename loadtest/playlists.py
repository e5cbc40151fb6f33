"""HLS playlists, as much of them as a player needs to know what to fetch (RFC 8216)."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import urljoin

import m3u8

from loadtest.responses import BadResponse

LIVE_SEGMENTS_BACK = 3  # Section 6.3.3


class Part(NamedTuple):
    url: str
    span: range | None


class Segment(NamedTuple):
    part: Part
    initialisation: Part | None
    sequence: int
    start: float
    seconds: float


class Variant(NamedTuple):
    bitrate: float
    url: str
    audio_url: str | None


@dataclass(frozen=True)
class Playlist:
    variants: list[Variant]
    """The lowest bitrate first. Empty in a media playlist."""
    segments: list[Segment]
    is_live: bool
    target_seconds: float

    def after(self, last: Segment | None, by_sequence: bool) -> Segment | None:
        """Variants of a film line up in time, and those of a live stream by sequence number."""
        segments = self.segments
        if last is None:
            place = max(len(segments) - LIVE_SEGMENTS_BACK, 0) if self.is_live else 0
        elif by_sequence:
            place = bisect_right(segments, last.sequence, key=lambda each: each.sequence)
        else:
            end = last.start + last.seconds
            place = bisect_right(segments, end, key=lambda each: each.start + each.seconds / 2)
        return segments[place] if place < len(segments) else None


@lru_cache(256)
def parse_playlist(body: bytes, url: str) -> Playlist:
    """Raises BadResponse."""
    text = body.decode("utf-8-sig", errors="replace")
    if not text.lstrip().startswith("#EXTM3U"):
        raise BadResponse("not an HLS playlist")
    try:
        parsed = m3u8.loads(text)
        variants = sorted((_variant(each, url) for each in parsed.playlists), key=lambda v: v[:2])
        is_live = not (parsed.is_endlist or parsed.playlist_type == "vod")
        if not (variants or is_live or parsed.segments):
            raise BadResponse("a playlist with nothing in it")
        return Playlist(variants, _segments(parsed, url), is_live, parsed.target_duration or 2)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, m3u8.ParseError):
        raise BadResponse("a malformed playlist") from None


def _variant(listed: Any, url: str) -> Variant:
    audio = [each for each in listed.media if each.type == "AUDIO" and each.uri]
    audio.sort(key=lambda each: each.default != "YES")
    audio_url = urljoin(url, audio[0].uri) if audio else None
    return Variant(listed.stream_info.bandwidth or 0, urljoin(url, listed.uri), audio_url)


def _segments(parsed: Any, url: str) -> list[Segment]:
    segments, start, offset = [], 0.0, 0
    # A low-latency playlist ends in the parts of a segment that has no URL yet.
    whole = (each for each in parsed.segments if each.uri)
    for sequence, each in enumerate(whole, start=parsed.media_sequence or 0):
        part = Part(urljoin(url, each.uri), _span(each.byterange, offset))
        section = each.init_section
        opening = section and Part(urljoin(url, section.uri), _span(section.byterange, 0))
        segments.append(Segment(part, opening, sequence, start, float(each.duration)))
        start, offset = start + each.duration, part.span.stop if part.span else 0
    return segments


def _span(stated: str | None, following_on: int) -> range | None:
    if not stated:
        return None
    length, _, offset = stated.strip('"').partition("@")
    start = int(offset) if offset else following_on
    return range(start, start + int(length))
