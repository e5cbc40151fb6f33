"""What a player says that it will ask for next (Common Media Client Data, CTA-5004)."""

import re
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from edgeproxy.rules.fields import Fields, members_of
from edgeproxy.rules.ranges import ByteRange, parse_range

CMCD_REQUEST = b"cmcd-request"
CMCD_FIELDS = frozenset((CMCD_REQUEST, b"cmcd-object", b"cmcd-session", b"cmcd-status"))
MAX_CMCD_BYTES = 4096

_PARAMETER = re.compile(rb"[?&]CMCD=([^&]*)")
_STRING = re.compile(rb'"([^"\\]*)"')


class NextObject(NamedTuple):
    reference: bytes
    """Relative to the request. Empty for another range of the same object."""
    byte_range: ByteRange | None


def next_object(target: bytes, request: Fields) -> NextObject | None:
    """The request's `nor` and `nrr`, from its header or else from its query."""
    data = request.get(CMCD_REQUEST)
    if data is None and (found := _PARAMETER.search(target)):
        data = unquote_to_bytes(found[1])
    if not data or len(data) > MAX_CMCD_BYTES:
        return None
    pairs = (member.partition(b"=") for member in members_of(data))
    strings = {key: found[1] for key, _, value in pairs if (found := _STRING.fullmatch(value))}
    # The path is URL-encoded once more, whichever way it travels.
    reference = unquote_to_bytes(strings.get(b"nor", b""))
    byte_range = parse_range(b"bytes=" + strings.get(b"nrr", b""))
    if b"nrr" in strings and byte_range is None:
        return None
    return NextObject(reference, byte_range) if reference or byte_range else None
