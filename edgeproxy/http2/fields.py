"""Field blocks, to and from the heads of HTTP/1.1, which is what the rest of a cell speaks.

So one parser judges all requests, and a stored head serves both protocols. Responses use no dynamic
table, which costs about 200 bytes each.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

# From there come the compiled ones, wherever jh2 has a wheel.
from jh2.connection import Decoder, Encoder, OversizedHeaderListError

from edgeproxy.http2.frames import ErrorCode, Violation
from edgeproxy.http2.limits import MAX_HEADER_LIST_BYTES

Field = tuple[bytes, bytes, bool]
"""A name, a value, and whether it is kept out of the dynamic table."""

REMEMBERED_LINES, MAX_REMEMBERED_HEAD_BYTES = 4096, 2048
MOST_EXPANSION, FIELD_OVERHEAD = 4, 32
"""Huffman's longest code has 30 bits (RFC 7541 appendix B)."""

_CONNECTION_FIELDS = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade".split()
)
_PSEUDO_FIELDS = (b":method", b":scheme", b":authority", b":path")
_NAME = re.compile(rb"[!#$%&'*+.^_`|~0-9a-z-]+")
_VALUE = re.compile(rb"(?![ \t])[^\0\r\n]*+(?<![ \t])")


class Malformed(Exception):
    """A request that RFC 9113 section 8.1.1 forbids passing on."""


class Request(NamedTuple):
    method: bytes
    target: bytes
    block: bytes
    """Its fields as they would follow a request line, with the empty line."""


class FieldReader:
    def __init__(self) -> None:
        self._decode = Decoder(2 * MAX_HEADER_LIST_BYTES).decode

    def read(self, block: bytes) -> list[Field]:
        try:
            fields: list[Field] = self._decode(block, True)
        except OversizedHeaderListError:
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, "a header list is too long") from None
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # On a block that is cut short the decoder panics.
            raise Violation(ErrorCode.COMPRESSION_ERROR, "a field block is corrupt") from None
        if len(block) > 1024 and len(block) > MOST_EXPANSION * _list_size(fields):
            raise Violation(ErrorCode.ENHANCE_YOUR_CALM, "a field block is mostly filling")
        return fields


def as_http1(fields: Sequence[Field], *, has_content: bool) -> Request:
    """Refuses whatever would change its meaning on the way (sections 8.2 and 8.3)."""
    pseudo: dict[bytes, bytes] = {}
    lines, cookies, hosts, has_length = [], [], [], False
    for place, (name, value, _) in enumerate(fields):
        if not _VALUE.fullmatch(value):
            raise Malformed("a field's value has a line break, a NUL, or space at one of its ends")
        if name in _PSEUDO_FIELDS and name not in pseudo and place == len(pseudo):
            pseudo[name] = value
        elif not _NAME.fullmatch(name):
            raise Malformed("a field's name is not a lower-case token, or is out of place")
        elif name in _CONNECTION_FIELDS:
            if (name, value.lower()) != (b"te", b"trailers"):
                raise Malformed(f"HTTP/2 has no such {name.decode()} field")
        elif name == b"cookie":
            cookies.append(value)
        elif name == b"host":
            hosts.append(value)
        else:
            lines.append(b"%b: %b" % (name, value))
            has_length |= name == b"content-length"
    method, scheme, authority, path = map(pseudo.get, _PSEUDO_FIELDS)
    if authority is None and hosts:
        authority = hosts[0]
    if authority is None or len(hosts) > 1 or (hosts and hosts[0].lower() != authority.lower()):
        raise Malformed("a request needs one host, in :authority or in Host")
    if method == b"CONNECT" and scheme is None and path is None:
        path = b"-"
    elif not (method and path and (scheme or b"").lower() in (b"http", b"https")):
        raise Malformed("a request needs :method, :path, and a :scheme of http or https")
    elif not (path.startswith(b"/") or (method, path) == (b"OPTIONS", b"*")):
        raise Malformed(":path must begin with a slash")
    if b" " in method or b" " in path:
        raise Malformed(":method and :path may have no space")
    if cookies:
        lines.append(b"cookie: " + b"; ".join(cookies))
    if has_content and not has_length:
        lines.append(b"transfer-encoding: chunked")
    return Request(method, path, b"\r\n".join([b"", b"host: " + authority, *lines, b"", b""]))


def are_trailers(fields: Sequence[Field]) -> bool:
    return all(_NAME.fullmatch(name) and _VALUE.fullmatch(value) for name, value, _ in fields)


def response_block(head: bytes) -> bytes:
    """The field block for a status line and its fields."""
    encode = _remembered if len(head) <= MAX_REMEMBERED_HEAD_BYTES else _encode_line
    return b"".join(map(encode, head.split(b"\r\n")))


def _list_size(fields: Sequence[Field]) -> int:
    return sum(len(name) + len(value) + FIELD_OVERHEAD for name, value, _ in fields)


def _encode_line(line: bytes) -> bytes:
    if line.startswith(b"HTTP/"):
        name, value = b":status", line[9:12]
    else:
        name, _, value = line.partition(b":")
    if not name or (name := name.lower()) in _CONNECTION_FIELDS:
        return b""
    return bytes(_ENCODER.encode([(name, value.strip(b" \t"), True)]))


# With no dynamic table, a line has the same code on every connection and is encoded only once.
_ENCODER = Encoder()
_ENCODER.header_table_size = 0
NO_DYNAMIC_TABLE: bytes = _ENCODER.encode([])
"""Begins a connection's first block (RFC 7541 section 4.2)."""
_remembered = lru_cache(REMEMBERED_LINES)(_encode_line)
