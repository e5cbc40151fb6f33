"""Header fields, kept as the bytes that arrived, and the syntax that many of them share."""

import re
from collections.abc import Collection, Iterable

Pair = tuple[bytes, bytes]

# RFC 9110 section 7.6.1, and RFC 9111 section 3.1 for the proxy's own authentication.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)

_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+(?:"|$))++')


class Fields:
    """An ordered, unchanging list of fields. Look-ups take lower-case names."""

    __slots__ = ("by_name", "pairs")

    def __init__(self, pairs: Iterable[Pair]) -> None:
        self.pairs = list(pairs)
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
        found = _MEMBER.findall(self.by_name.get(name, b""))
        return [member for each in found if (member := each.strip(b" \t"))]

    def tokens(self, name: bytes) -> list[bytes]:
        return [member.lower() for member in self.members(name)]

    def only(self, names: Collection[bytes]) -> list[Pair]:
        return [pair for pair in self.pairs if pair[0].lower() in names]

    def without(self, names: Collection[bytes]) -> list[Pair]:
        return [pair for pair in self.pairs if pair[0].lower() not in names]

    def end_to_end(self) -> list[Pair]:
        return self.without(HOP_BY_HOP.union(self.tokens(b"connection")))


def replaced(pairs: list[Pair], new: Collection[Pair]) -> list[Pair]:
    """With the new fields in place of any of the same name. An empty one only removes."""
    if not new:
        return pairs
    names = {name.lower() for name, _ in new}
    return [pair for pair in pairs if pair[0].lower() not in names] + [p for p in new if p[1]]


def serialise(pairs: Iterable[Pair]) -> bytes:
    return b"".join([b"%b: %b\r\n" % pair for pair in pairs])


def deserialise(block: bytes) -> Fields:
    """The inverse of `serialise`. Not for input from the network."""
    lines = (line.partition(b": ") for line in block.split(b"\r\n") if line)
    return Fields((name, value) for name, _, value in lines)
