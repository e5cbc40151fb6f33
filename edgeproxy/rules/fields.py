"""Header fields, kept as the bytes that arrived, and the syntax that many of them share."""

import re
from collections.abc import Collection, Iterable

from msgspec import Struct

Pair = tuple[bytes, bytes]

# RFC 9110 section 7.6.1, and RFC 9111 section 3.1 for the proxy's own authentication.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)

_COMMA = ord(",")
_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+(?:"|$))++')


class Fields(Struct, eq=False, gc=False):
    """An ordered, unchanging list of header fields. Look-ups take lower-case names."""

    pairs: list[Pair]
    by_name: dict[bytes, bytes] = {}

    def __post_init__(self) -> None:
        if self.by_name:
            return  # Whoever parsed them has done it.
        self.by_name = {name.lower(): value for name, value in self.pairs}
        if len(self.by_name) != len(self.pairs):
            repeats: dict[bytes, list[bytes]] = {}
            for name, value in self.pairs:
                repeats.setdefault(name.lower(), []).append(value)
            self.by_name = {name: b", ".join(values) for name, values in repeats.items()}

    def __contains__(self, name: bytes) -> bool:
        return name in self.by_name

    def get(self, name: bytes) -> bytes | None:
        """The value, with repeated lines joined (RFC 9110 section 5.3)."""
        return self.by_name.get(name)

    def members(self, name: bytes) -> list[bytes]:
        """The members of a comma-separated value. Commas inside quotes do not separate."""
        value = self.by_name.get(name)
        return members_of(value) if value else []

    def tokens(self, name: bytes) -> list[bytes]:
        value = self.by_name.get(name)
        return members_of(value.lower()) if value else []

    def only(self, names: Collection[bytes]) -> list[Pair]:
        if self.by_name.keys().isdisjoint(names):
            return []
        return [pair for pair in self.pairs if pair[0].lower() in names]

    def without(self, names: Collection[bytes]) -> list[Pair]:
        if self.by_name.keys().isdisjoint(names):
            return self.pairs.copy()
        return [pair for pair in self.pairs if pair[0].lower() not in names]

    def for_next_hop(self) -> "Fields":
        return self if HOP_BY_HOP.isdisjoint(self.by_name) else Fields(self.end_to_end())

    def end_to_end(self) -> list[Pair]:
        named = self.tokens(b"connection")
        return self.without(HOP_BY_HOP if HOP_BY_HOP.issuperset(named) else {*HOP_BY_HOP, *named})


def members_of(value: bytes) -> list[bytes]:
    if _COMMA not in value:
        return [member] if (member := value.strip(b" \t")) else []
    return [member for each in _MEMBER.findall(value) if (member := each.strip(b" \t"))]


def replaced(pairs: list[Pair], new: Collection[Pair]) -> list[Pair]:
    """The fields, with the new ones in place of any of the same name. An empty one only removes."""
    if not new:
        return pairs
    names = {name.lower() for name, _ in new}
    return [pair for pair in pairs if pair[0].lower() not in names] + [p for p in new if p[1]]


def serialise(pairs: Iterable[Pair]) -> bytes:
    return b"\r\n".join([*map(b": ".join, pairs), b""])


def deserialise(block: bytes) -> Fields:
    """Parse a block that `serialise` wrote. Not for input from the network."""
    lines = (line.partition(b": ") for line in block.split(b"\r\n") if line)
    return Fields([(name, value) for name, _, value in lines])
