"""Reads the commonest kind of response head with no call into Python for each field.

It takes only what the full parser would read in the same way, and leaves all else to that.
"""

import re

from msgspec import Struct

from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.parse_cache import ParseCache

MAX_USUAL_HEAD_BYTES = 8192

_STATUS_LINE = re.compile(rb"HTTP/1\.1 (20[06]) ([ -~]*)")
_FIELD_LINE = re.compile(rb"([A-Za-z0-9_-]+): *+([ -~]*)")
_FOR_THE_FULL_PARSER = frozenset(b"connection transfer-encoding upgrade proxy-connection".split())
_KEEP_ALIVE = (b"Connection: keep-alive", b"Connection: Keep-Alive", b"connection: keep-alive")


class UsualHead(Struct, gc=False):
    """A 200 or 206 with a stated length, after which the connection stays open."""

    status: int
    reason: bytes
    fields: Fields
    """Less a Connection field that only says what is so anyway."""
    length: int
    size: int


def read_usual_head(data: bytes) -> UsualHead | None:
    """`data` begins with the head, and may go on into the body."""
    if (end := data.find(b"\r\n\r\n", 0, MAX_USUAL_HEAD_BYTES)) < 0:
        return None
    first, *lines = data[:end].split(b"\r\n")
    if (status := _STATUSES[first]) is None:
        return None
    if not (fields := [*filter(None, map(_FIELDS.__getitem__, lines))]):
        return None
    named, pairs = zip(*fields, strict=True)
    by_name = dict(named)
    stated = by_name.get(b"content-length", b"")
    if len(by_name) != len(pairs) or b"" in by_name or not (stated.isdigit() and len(stated) < 19):
        return None
    return UsualHead(*status, Fields([*pairs], by_name), int(stated), end + 4)


def _read_status(line: bytes) -> tuple[int, bytes] | None:
    return (int(found[1]), found[2]) if (found := _STATUS_LINE.fullmatch(line)) else None


def _read_field(line: bytes) -> tuple[Pair, Pair] | None:
    """The field with its name in lower case, and as it was sent. An unusual line has no name."""
    if line in _KEEP_ALIVE:
        return None
    found = _FIELD_LINE.fullmatch(line)
    if found is None or (name := found[1].lower()) in _FOR_THE_FULL_PARSER:
        return (b"", b""), (b"", b"")
    value = found[2].rstrip(b" ")
    return (name, value), (found[1], value)


_STATUSES, _FIELDS = ParseCache(_read_status), ParseCache(_read_field)
