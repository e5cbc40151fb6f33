"""Lets one uncompressed copy of a video answer every Accept-Encoding that allows it.

The copy keeps its Vary. A change of Vary drops a URL's other variants, and a cell of the first
release would keep changing it back.
"""

import re
import zlib

from edgeproxy.rules.fields import Fields, Pair, members_of, replaced
from edgeproxy.rules.keys import variant_of
from edgeproxy.rules.parse_cache import ParseCache

ACCEPT_ENCODING = b"accept-encoding"

_REFUSAL = re.compile(rb"[ \t]*q[ \t]*=[ \t]*0(?:\.0*)?")
_IDENTITY = (b"Accept-Encoding", b"identity")
_IDENTITY_VARIANT = variant_of((ACCEPT_ENCODING,), Fields([_IDENTITY]))


def accepts_identity(request: Fields) -> bool:
    """Whether the request allows a body with no content coding (RFC 9110 section 12.5.3)."""
    return _ACCEPTS_IDENTITY[request.by_name.get(ACCEPT_ENCODING, b"")]


def has_no_coding(response: Fields) -> bool:
    return response.tokens(b"content-encoding") in ([], [b"identity"])


def inflated(content: bytes, response: Fields, most: int) -> tuple[bytes, bool]:
    """At most so much of a coded body, decoded, and whether that is all. Raises ValueError."""
    if has_no_coding(response):
        return content, True
    # The window's extra 32 accepts both gzip and deflate.
    decoder = zlib.decompressobj(zlib.MAX_WBITS + 32)
    try:
        return decoder.decompress(content, most), decoder.eof
    except zlib.error:
        raise ValueError("the manifest's content coding is not gzip or deflate") from None


def uncoded_variant(vary: tuple[bytes, ...], request: Fields) -> bytes:
    """The variant of the shared copy: the one that `Accept-Encoding: identity` selects."""
    if len(vary) == 1:
        return _IDENTITY_VARIANT
    return variant_of(vary, Fields(replaced(request.only(vary), [_IDENTITY])))


def with_readable_codings(request: list[Pair]) -> list[Pair]:
    """The fields, accepting only gzip if they accept that and a coding that a cell cannot read."""
    allowed = _allowed_codings(Fields(request).get(ACCEPT_ENCODING) or b"")
    if all(allowed.values()) and b"gzip" in allowed and (b"br" in allowed or b"zstd" in allowed):
        return replaced(request, [(b"Accept-Encoding", b"gzip")])
    return request


def _allowed_codings(value: bytes) -> dict[bytes, bool]:
    members = (each.partition(b";") for each in members_of(value.lower()))
    return {coding.strip(): not _REFUSAL.fullmatch(weight) for coding, _, weight in members}


def _allows_identity(value: bytes) -> bool:
    allowed = _allowed_codings(value)
    return allowed.get(b"identity", allowed.get(b"*", True))


_ACCEPTS_IDENTITY = ParseCache(_allows_identity)
