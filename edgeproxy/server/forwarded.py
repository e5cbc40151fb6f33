"""Reads what proxies say of a request: X-Forwarded-For, X-Forwarded-Proto and Forwarded (RFC 7239).

Each proxy appends to what the viewer sent, so everything is read from the right, and nothing that
stands to the left can change how an entry is read.
"""

import re
from collections.abc import Iterator

MAX_HOPS = 16
MAX_NODE_BYTES = 100

Hop = tuple[bytes | None, bytes | None]
"""The node that called a proxy and the scheme that it used, as written. None if not stated."""

# Matched on reversed text, in which an escaped quote comes before its backslash.
_ELEMENT_BACKWARDS = re.compile(rb'[ \t,]*+((?:[^,"]++|"(?:[^"]++|"\\)*+")++)(?:,|\Z)')
_PAIR = re.compile(rb'[ \t;]*+([^ \t;="]++)=(?:"((?:[^"\\]++|\\.)*+)"|([^ \t;"]*+))[ \t]*+(?:;|\Z)')
_QUOTED_PAIR = re.compile(rb"\\(.)")
_WITH_PORT = re.compile(rb"(?:\[([^]]+)\]|([0-9.]+))(?::(?:[0-9]{1,5}|_[\w.-]+))?")
_UNREADABLE: Hop = (b"unknown", None)


def x_forwarded_hops(addresses: bytes | None, schemes: bytes | None) -> list[Hop]:
    """The hops, nearest first."""
    # Proxies do not agree on whether to append a scheme, so no earlier one can be placed.
    scheme = schemes and schemes.rpartition(b",")[2].strip(b" \t")
    if addresses is None:
        return [(None, scheme)]
    entries = addresses.rsplit(b",", MAX_HOPS)[: -MAX_HOPS - 1 : -1]
    return [(entry.strip(b" \t"), scheme) for entry in entries]


def forwarded_hops(value: bytes) -> Iterator[Hop]:
    """The hops, nearest first."""
    backwards, place = value[::-1], 0
    for _ in range(MAX_HOPS):
        if (element := _ELEMENT_BACKWARDS.match(backwards, place)) is None:
            yield _UNREADABLE
            return
        yield _read_element(element[1][::-1].rstrip(b" \t;"))
        place = element.end()


def _read_element(element: bytes) -> Hop:
    values: dict[bytes, bytes] = {}
    place = 0
    while place < len(element):
        pair = _PAIR.match(element, place)
        # A parameter must not occur twice (section 4).
        if pair is None or (name := pair[1].lower()) in values:
            return _UNREADABLE
        values[name] = pair[3] if pair[2] is None else _QUOTED_PAIR.sub(rb"\1", pair[2])
        place = pair.end()
    return values.get(b"for"), values.get(b"proto")


def host_of(node: bytes) -> bytes:
    """A node without its quotes, brackets and port (section 6)."""
    if node.startswith(b'"') and node.endswith(b'"'):
        node = node[1:-1]
    match = _WITH_PORT.fullmatch(node)
    return node if match is None else match[1] or match[2]
