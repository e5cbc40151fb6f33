"""Where a reader puts an object's bytes."""

from collections.abc import Callable
from typing import Protocol

from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.resuming import ResumeCheck


class Sink(Protocol):
    def take(self, content: memoryview, source: Outcome) -> int:
        """Takes what it can of the bytes, and says how many."""

    @property
    def is_full(self) -> bool: ...

    async def wait_for_room(self) -> None: ...


class CallbackSink:
    """Takes everything, and only tells what passes."""

    is_full = False

    def __init__(self, note: Callable[[memoryview, Outcome], None]) -> None:
        self._note = note

    def take(self, content: memoryview, source: Outcome) -> int:
        self._note(content, source)
        return len(content)

    async def wait_for_room(self) -> None:
        pass


class ComparingSink:
    """Passes on only what has not been sent before."""

    def __init__(self, sink: Sink, check: ResumeCheck) -> None:
        self._sink = sink
        self._check = check

    def take(self, content: memoryview, source: Outcome) -> int:
        unsent = self._check.unsent_part(content)
        taken = self._sink.take(unsent, source) if unsent else 0
        self._check.note_sent(unsent[:taken])
        return len(content) - len(unsent) + taken

    @property
    def is_full(self) -> bool:
        return self._sink.is_full

    async def wait_for_room(self) -> None:
        await self._sink.wait_for_room()
