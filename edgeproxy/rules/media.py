"""Tells HLS and DASH manifests from other responses."""

import re

_PATH = re.compile(rb"\.(?:m3u8?|mpd)(?:;|$)", re.IGNORECASE)
_TYPE = re.compile(rb"mpegurl|dash\+xml", re.IGNORECASE)


def is_manifest(target: bytes, content_type: bytes | None) -> bool:
    return bool(_PATH.search(target.partition(b"?")[0]) or _TYPE.search(content_type or b""))
