"""Finds what is configured for a host name."""

from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

MAX_NAME_BYTES = 253
ANY = b"*"


def name_in(authority: bytes) -> bytes:
    """Without the port or a final dot, and in lower case."""
    name = authority if authority.endswith(b"]") else authority.rpartition(b":")[0] or authority
    return name.lower().removesuffix(b".")


class HostMap(Generic[T]):
    """Patterns are names, `*.` and a name, or `*`."""

    def __init__(self) -> None:
        self.by_pattern: dict[bytes, T] = {}

    def named(self, authority: bytes) -> Iterator[T]:
        """For the name itself, then for ever wider wildcards; never for `*`."""
        name = name_in(authority)
        if name != ANY and name in self.by_pattern:
            yield self.by_pattern[name]
        name = name[-MAX_NAME_BYTES:]
        while name := name.partition(b".")[2]:
            if (found := self.by_pattern.get(b"*." + name)) is not None:
                yield found

    def matching(self, authority: bytes) -> Iterator[T]:
        yield from self.named(authority)
        if ANY in self.by_pattern:
            yield self.by_pattern[ANY]
