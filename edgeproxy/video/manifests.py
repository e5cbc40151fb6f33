"""The URLs that an HLS or DASH manifest names."""

from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urljoin

import m3u8

from edgeproxy.jobs.orders import MAX_ORDER_BYTES, MAX_PREFETCH_URLS
from edgeproxy.video.dash import urls_in_mpd

_PLAYLISTS = ("playlists", "iframe_playlists", "image_playlists", "media")
_FILES = ("segment_map", "keys", "session_keys", "session_data", "segments")


class Named(NamedTuple):
    url: str
    is_manifest: bool = False


def named_in(manifest: bytes, url: str) -> list[Named]:
    """The absolute URLs in a manifest, each once. Opens nothing. Raises ValueError."""
    found: dict[Named, None] = {}
    size = 0
    try:
        for count, each in enumerate(_named_in(manifest, url), start=1):
            found[each] = None
            size += len(each.url)
            if count > MAX_PREFETCH_URLS or size > MAX_ORDER_BYTES:
                raise ValueError(
                    f"it names over {MAX_PREFETCH_URLS} URLs or {MAX_ORDER_BYTES} bytes"
                )
    # Neither library has an error of its own for what it cannot read.
    except Exception as error:
        raise ValueError(f"cannot be read as a manifest: {error}"[:300]) from None
    return list(found)


def _named_in(manifest: bytes, url: str) -> Iterator[Named]:
    text = manifest.decode("utf-8-sig", errors="surrogateescape").lstrip()
    if not text.startswith("#EXTM3U"):
        yield from map(Named, urls_in_mpd(manifest, url))
        return
    playlist = m3u8.parse(text)
    for kind in (*_PLAYLISTS, *_FILES):
        for entry in filter(None, playlist[kind]):
            # A segment that the playlist marks as a gap does not exist.
            if entry.get("uri") and not entry.get("gap_tag"):
                yield Named(urljoin(url, entry["uri"]), kind in _PLAYLISTS)
