"""Finds what is configured for a host name."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from edgeproxy.rules.keys import host_name

T = TypeVar("T")

MAX_NAME_BYTES = 253
ANY = b"*"


class HostMap(Generic[T]):
    """Values by host pattern: a name, `*.` and a name, or `*`."""

    def __init__(self) -> None:
        self.by_pattern: dict[bytes, T] = {}

    def named(self, authority: bytes) -> Iterator[T]:
        """The values for the name itself, then for ever wider wildcards; never for `*`."""
        name = host_name(authority)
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
