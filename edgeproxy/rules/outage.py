"""How stale a video may be served while no origin answers (RFC 9111 section 4.2.4)."""

import re

from edgeproxy.rules.codings import inflated
from edgeproxy.rules.directives import MAX_SECONDS, cache_control, cdn_cache_control
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.media import is_manifest, is_media

MAX_DECODED_BYTES = 8 << 20
MAX_PROLOGUE_BYTES = 16 << 10

_PLAYLIST = re.compile(rb"(?:\xef\xbb\xbf)?\s*+#EXTM3U")
_ENDED = re.compile(rb"[\r\n]#EXT-X-(?:ENDLIST|PLAYLIST-TYPE:VOD)[ \t]*+(?:[\r\n]|\Z)")
_ROOT = re.compile(
    rb"(?:[^<]++|<\?.*?\?>|<!--.*?-->)*+"
    rb"""<(?:[\w.-]++:)?MPD((?:\s++[^\s=<>]++\s*+=\s*+(?:"[^"]*+"|'[^']*+'))*+)\s*+/?>""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rb"""([^\s=]++)\s*+=\s*+("[^"]*+"|'[^']*+')""")


def grace_for_video(resource: bytes, head: Head, content: bytes, setting: int) -> int:
    """The seconds past its lifetime, or 0 for what is no video, or has a limit from the origin.

    `content` is a manifest's first slice, and then its last if it has several.
    """
    fields = head.fields()
    directives = cdn_cache_control(fields) or cache_control(fields)
    if not setting or head.status != 200 or b"stale-if-error" in directives:
        return 0
    if is_manifest(resource, content_type := fields.get(b"content-type")):
        # It names the same segments for ever, and they have limits of their own.
        return MAX_SECONDS if is_complete(content, fields) else 0
    return setting if is_media(resource, content_type) else 0


def is_complete(manifest: bytes, fields: Fields) -> bool:
    """Whether it says that nothing will be added to it. An old live one makes a player wait."""
    try:
        manifest, _ = inflated(manifest, fields, MAX_DECODED_BYTES)
    except ValueError:
        return False
    if _PLAYLIST.match(manifest):
        is_multivariant = b"\n#EXT-X-STREAM-INF:" in manifest and b"#EXTINF" not in manifest
        return is_multivariant or _ENDED.search(manifest) is not None
    root = _ROOT.match(manifest, 0, MAX_PROLOGUE_BYTES)
    if root is None:
        return False
    stated = dict(_ATTRIBUTE.findall(root[1])).get(b"type")
    return stated is None or stated[1:-1] == b"static"
