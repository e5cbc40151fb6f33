"""Tells siblings where this cell's viewers are, if no query has lately done so."""

import asyncio

from edgeproxy.group import messages
from edgeproxy.group.port import Answerer
from edgeproxy.placement.sightings import TELL_EVERY_SECONDS
from edgeproxy.proxy.cache import Cache


class SightingTeller:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self.answerers: dict[str, Answerer] = {messages.SIGHTINGS: self._hear}

    async def run(self) -> None:
        group, outbox = self._cache.group, self._cache.tracker.outbox
        while True:
            await asyncio.sleep(TELL_EVERY_SECONDS)
            able = [
                name for name, each in group.askable.items() if each.revision >= messages.TITLES
            ]
            for name in outbox.due(able):
                message = messages.encode(outbox.take_for(name))
                group.notify([group.askable[name]], messages.SIGHTINGS, message)

    async def _hear(self, message: bytes) -> bytes:
        self._cache.hear(messages.decode(message, messages.Sightings))
        return b""
