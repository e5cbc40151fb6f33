"""The test origin's files. Each is made when it is read, the same for the same settings."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from edgeproxy import __version__
from edgeproxy.demo import h264, mp4, mpegts
from edgeproxy.demo.footage import SEGMENT_SECONDS, Footage

LADDER = (400, 800, 1600)
"""Bitrates in kbit/s. The MP4 has the highest."""
MAX_TITLES = 1_000_000
MAX_SECONDS = 4 * 3600
"""The longest that a title may play, which keeps an MP4 within its 32-bit offsets."""

_TITLES_ON_INDEX = 200
_PLAYLIST_TYPE = "application/vnd.apple.mpegurl"
_PLAYLIST_CACHING, _MEDIA_CACHING = "public, max-age=3600", "public, max-age=86400"
_TITLE_PATH = re.compile(r"/titles/([1-9][0-9]{0,8})/(.+)")
_RUNG_PATH = re.compile(r"([1-9][0-9]{0,8})k/(?:index\.m3u8|(0|[1-9][0-9]{0,8})\.ts)")


@dataclass(frozen=True)
class Resource:
    size: int
    content_type: str
    cache_control: str
    etag: str
    read: Callable[[int, int], Iterator[bytes]]
    """Yields the bytes from a start up to a stop, in pieces of bounded size."""


def master_path(title: int) -> str:
    return f"/titles/{title}/master.m3u8"


def playlist_path(title: int, kilobits: int) -> str:
    return f"/titles/{title}/{kilobits}k/index.m3u8"


def segment_path(title: int, kilobits: int, index: int) -> str:
    return f"/titles/{title}/{kilobits}k/{index}.ts"


def mp4_path(title: int) -> str:
    return f"/titles/{title}/video.mp4"


def _etag(identity: str) -> str:
    return f'"{hashlib.shake_128(identity.encode()).hexdigest(10)}"'


def _text(lines: list[str], content_type: str, cache_control: str) -> Resource:
    text = "\n".join(lines) + "\n"
    body = text.encode()
    return Resource(
        len(body), content_type, cache_control, _etag(text), lambda a, b: iter([body[a:b]])
    )


@dataclass(frozen=True)
class Catalogue:
    titles: int
    """How many titles there are. They are numbered from 1."""
    seconds: float
    seed: int

    @property
    def segments(self) -> int:
        return math.ceil(self.seconds / SEGMENT_SECONDS)

    @property
    def hls_bytes(self) -> int:
        return self.titles * self.segments * sum(map(self._segment_size, LADDER))

    def find(self, path: str) -> Resource | None:
        if path == "/":
            return self._index()
        in_title = _TITLE_PATH.fullmatch(path)
        if in_title is None or int(in_title[1]) > self.titles:
            return None
        title, name = int(in_title[1]), in_title[2]
        if name == "master.m3u8":
            return self._master_playlist()
        if name == "video.mp4":
            return self._mp4(Footage(self.seed, title, LADDER[-1]))
        in_rung = _RUNG_PATH.fullmatch(name)
        if in_rung is None or int(in_rung[1]) not in LADDER:
            return None
        if in_rung[2] is None:
            return self._media_playlist()
        if int(in_rung[2]) >= self.segments:
            return None
        return self._segment(Footage(self.seed, title, int(in_rung[1])), int(in_rung[2]))

    def _segment_size(self, kilobits: int) -> int:
        return mpegts.segment_size(Footage(self.seed, 1, kilobits))

    def _index(self) -> Resource:
        # Relative links also work through a proxy that serves the origin under a prefix.
        items = [
            f'<li><a href=".{mp4_path(title)}">MP4</a>, <a href=".{master_path(title)}">HLS</a>'
            for title in range(1, min(self.titles, _TITLES_ON_INDEX) + 1)
        ]
        lines = [
            '<!doctype html><html lang="en"><title>edgeproxy test origin</title>',
            '<meta name="viewport" content="width=device-width">',
            "<h1>edgeproxy test origin</h1>",
            f"<p>Titles 1 to {self.titles}, each {self.segments * SEGMENT_SECONDS} s long.",
            "The MP4s play in a browser; open the HLS playlists in ffplay or VLC.</p>",
            f'<video src=".{mp4_path(1)}" width="512" controls preload="none"></video>',
            "<ol>",
            *items,
            "</ol>",
        ]
        return _text(lines, "text/html; charset=utf-8", "no-cache")

    def _master_playlist(self) -> Resource:
        lines = ["#EXTM3U", "#EXT-X-INDEPENDENT-SEGMENTS"]
        for kilobits in LADDER:
            lines += [
                f"#EXT-X-STREAM-INF:BANDWIDTH={self._segment_size(kilobits) * 8 // SEGMENT_SECONDS}"
                f',RESOLUTION={h264.WIDTH}x{h264.HEIGHT},CODECS="{h264.CODEC}"',
                f"{kilobits}k/index.m3u8",
            ]
        return _text(lines, _PLAYLIST_TYPE, _PLAYLIST_CACHING)

    def _media_playlist(self) -> Resource:
        lines = [
            "#EXTM3U",
            "#EXT-X-VERSION:3",
            "#EXT-X-PLAYLIST-TYPE:VOD",
            f"#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}",
            *(f"#EXTINF:{SEGMENT_SECONDS:.1f},\n{index}.ts" for index in range(self.segments)),
            "#EXT-X-ENDLIST",
        ]
        return _text(lines, _PLAYLIST_TYPE, _PLAYLIST_CACHING)

    def _segment(self, footage: Footage, index: int) -> Resource:
        def read(start: int, stop: int) -> Iterator[bytes]:
            yield mpegts.segment(footage, index)[start:stop]

        etag = _etag(f"{__version__} {footage} segment {index}")
        return Resource(mpegts.segment_size(footage), "video/mp2t", _MEDIA_CACHING, etag, read)

    def _mp4(self, footage: Footage) -> Resource:
        header, step = mp4.header(footage, self.segments), mp4.chunk_size(footage)

        def read(start: int, stop: int) -> Iterator[bytes]:
            yield header[start:stop]
            start, stop = max(start - len(header), 0), stop - len(header)
            for index in range(start // step, math.ceil(stop / step)):
                offset = index * step
                yield mp4.chunk(footage, index)[max(start - offset, 0) : stop - offset]

        etag = _etag(f"{__version__} {footage} mp4 {self.segments}")
        size = len(header) + self.segments * step
        return Resource(size, "video/mp4", _MEDIA_CACHING, etag, read)
