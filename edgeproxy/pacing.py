"""Long work on the event loop, done so that viewers hardly notice."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

BATCH = 32
SHORTEST_TURN_SECONDS, LONGEST_TURN_SECONDS = 0.0002, 0.002


async def paced(work: Sequence[T], batch: int = BATCH) -> AsyncGenerator[Sequence[T], None]:
    """Yields batches, in turns half as long as the others', so that it ends in a busy cell too."""
    turn_ends = perf_counter() + SHORTEST_TURN_SECONDS
    for start in range(0, len(work), batch):
        yield work[start : start + batch]
        if (paused := perf_counter()) > turn_ends:
            await asyncio.sleep(0)
            now = perf_counter()
            turn_ends = now + min(
                max((now - paused) / 2, SHORTEST_TURN_SECONDS), LONGEST_TURN_SECONDS
            )
