"""How busy the machine is. A player that waits for the processor takes the link to be slow."""

import asyncio
import time
from pathlib import Path

CALM = 0.7
"""The share of the processors' time up to which a start or a seek finds one free."""
OVERLOADED = 0.85
"""A viewing during which they were busier than this on average has measured the machine."""
_GLANCE_SECONDS = 0.15


def _ticks() -> tuple[int, int]:
    """The idle ones, and all of them."""
    ticks = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


class Meter:
    def __init__(self) -> None:
        self._began, self._ticks = time.monotonic(), _ticks()

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def busy(self) -> float:
        idle, ticks = (now - then for now, then in zip(_ticks(), self._ticks, strict=True))
        return 1 - idle / max(ticks, 1)


async def calm(seconds: float) -> None:
    """Waits for it that long at most."""
    for _ in range(int(seconds / _GLANCE_SECONDS)):
        meter = Meter()
        await asyncio.sleep(_GLANCE_SECONDS)
        if meter.busy() <= CALM:
            return
