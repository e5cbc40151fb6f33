"""Tells HLS and DASH manifests, and media, from other responses."""

import re

from edgeproxy.rules.parse_cache import ParseCache

_PATH = re.compile(rb"\.(?:m3u8?|mpd)(?:;|$)", re.IGNORECASE)
_TYPE = re.compile(rb"mpegurl|dash\+xml", re.IGNORECASE)
_IS_MANIFEST_TYPE = ParseCache[bytes, bool](lambda value: bool(_TYPE.search(value)))
_MEDIA_TYPE = re.compile(rb"video/|audio/|application/mp4", re.IGNORECASE)
_MEDIA_PATH = re.compile(
    rb"\.(?:ts|m2ts|m4[sva]|f?mp4|cmf[va]|mov|webm|mkv|aac|[ae]c3|mp3|og[gva]|opus)(?:;|$)",
    re.IGNORECASE,
)


def is_manifest(target: bytes, content_type: bytes | None) -> bool:
    return bool(_PATH.search(target.partition(b"?")[0]) or _IS_MANIFEST_TYPE[content_type or b""])


def is_manifest_type(content_type: bytes | None) -> bool:
    return _IS_MANIFEST_TYPE[content_type or b""]


def is_media(target: bytes, content_type: bytes | None) -> bool:
    """Whether it is video or sound: a segment or a whole file. Servers often mistake the type."""
    looks_so = _MEDIA_TYPE.match(content_type or b"") or _MEDIA_PATH.search(
        target.partition(b"?")[0]
    )
    return bool(looks_so) and not is_manifest(target, content_type)
