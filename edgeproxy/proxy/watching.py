"""What the proxy tells the part that follows viewers through their videos, and how it is paced."""

import asyncio
from collections.abc import Callable, Container
from time import perf_counter
from typing import NamedTuple, Protocol

from edgeproxy.observe.outcome import Outcome
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.media import is_manifest
from edgeproxy.server.parsing import RequestHeaders

PIECE_SECONDS = 0.02
"""A paced body leaves in pieces of this much time."""
_TIMER_SECONDS = 0.001


class Asked(NamedTuple):
    """A viewer's GET that has been routed, and whose signature has been checked."""

    to: Destination
    target: bytes
    headers: RequestHeaders


class Viewing(Protocol):
    """A request for what is, or may prove to be, a segment."""

    def answered(self, head: Head | None, outcome: Outcome) -> None:
        """A response that is not shared has no head."""

    async def until_head_is_due(self, head: Head) -> None: ...

    def abandoned(self) -> None: ...

    def pace(self) -> float | None:
        """The most bytes a second at which to send the body just now."""


class ManifestCopy(Protocol):
    """Takes a manifest's body as it is sent."""

    def add(self, content: bytes | memoryview) -> None: ...

    def close(self, *, is_whole: bool) -> None: ...


class Watcher(Protocol):
    @property
    def segments(self) -> Container[bytes]:
        """The resources that manifests have named."""

    @property
    def newcomers(self) -> Container[bytes]:
        """The clients whose manifests are still being read."""

    def begin(self, asked: Asked) -> Viewing | None: ...

    def begin_hit(self, asked: Asked, head: Head) -> bool:
        """Notes a hit in memory. False, with nothing noted, if it must go through `begin`."""

    def note_manifest(self, asked: Asked, head: Head, content: bytes) -> None: ...

    def copy_manifest(self, asked: Asked, response: Head | Fields) -> ManifestCopy: ...


def viewer_of(headers: RequestHeaders) -> int:
    """Tells viewers apart, as far as a request does."""
    return hash((headers.client, headers.fields.get(b"user-agent")))


def is_of_a_manifest(resource: bytes, head: Head) -> bool:
    content_type = head.block.lower().partition(b"content-type:")[2].partition(b"\r")[0]
    return head.status == 200 and is_manifest(resource, content_type)


class Throttle:
    """Holds a body to a rate, counted from the request, so that time spent waiting is made up."""

    def __init__(self, rate: Callable[[], float | None], began: float) -> None:
        self._rate, self._due = rate, began

    @property
    def is_ahead(self) -> bool:
        return self._due > perf_counter()

    def send(self, content: memoryview, write: Callable[[memoryview], int]) -> int:
        if (rate := self._rate()) is None:
            return write(content)
        seconds = max(perf_counter() - self._due, 0) + PIECE_SECONDS
        taken = write(content[: int(rate * seconds) + 1])
        self._due += taken / rate
        return taken

    async def wait(self) -> None:
        if self.is_ahead:
            await asyncio.sleep(self._due - perf_counter() + _TIMER_SECONDS)
