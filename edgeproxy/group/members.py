"""The group as this cell sees it: who is up, who plans, and where an item is at home."""

import asyncio
import logging
from collections import deque
from collections.abc import Collection, Iterable
from contextlib import suppress

from edgeproxy.group import messages
from edgeproxy.group.auth import Signer
from edgeproxy.group.messages import Hello, MalformedMessage
from edgeproxy.group.sibling import Sibling
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.homes import Homes
from edgeproxy.units import Address
from edgeproxy.upstream.connection import Unreachable, UpstreamError

log = logging.getLogger(__name__)

PROBE_SECONDS = 1.0
MAX_FORMER_ORIGINS = 16
SIBLING_FAILURES = (UpstreamError, MalformedMessage)


class Group:
    def __init__(
        self,
        me: Hello,
        homes: Homes,
        peers: Iterable[Address],
        signer: Signer,
        timeout: float,
        stats: Stats,
    ) -> None:
        self.me = me
        self.timeout = timeout
        self.siblings = [Sibling(address, signer, timeout) for address in peers]
        self.live: dict[str, Sibling] = {}
        self.askable: dict[str, Sibling] = {}
        """The live siblings that this cell may ask for content."""
        self._allowed: Collection[str] | None = None
        self.use_homes = True
        self.homes = homes
        self._former_origins: deque[str] = deque(maxlen=MAX_FORMER_ORIGINS)
        self._stats = stats
        self._watchers: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Returns when every listed peer has answered or failed once."""
        await asyncio.gather(*map(self.probe, self.siblings))
        self._watchers = [asyncio.create_task(self._watch(each)) for each in self.siblings]

    def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        for sibling in self.siblings:
            sibling.close()

    @property
    def is_planner(self) -> bool:
        return all(self.me.name < name for name in self.live)

    def ask_only(self, names: Collection[str] | None, use_homes: bool) -> None:
        """None means every sibling. Homes are then chosen among those, and this cell."""
        self._allowed, self.use_homes = names, use_homes
        self._recount()

    def change_origin(self, origin: str) -> None:
        if origin != self.me.origin:
            self._former_origins.append(self.me.origin)
            self.me.origin = origin

    def lags_behind(self, sibling: Sibling) -> bool:
        """It still fronts an origin that a reload has taken this cell away from."""
        theirs = sibling.hello and sibling.hello.origin
        return theirs != self.me.origin and theirs in self._former_origins

    def hello(self) -> bytes:
        self.me.requests = self._stats.requests
        return messages.encode(self.me)

    def greeted_by(self, caller: Hello) -> None:
        """A cell that is thought down has called, so look for it now rather than in a second."""
        # Namesakes never come up, and would call each other back without end.
        if caller.name != self.me.name and caller.name not in self.live:
            for sibling in self.siblings:
                if not sibling.up:
                    sibling.probe_now.set()

    async def call_all(self, route: str, message: bytes) -> list[bytes]:
        return list((await self.call_each(route, message)).values())

    async def call_each(self, route: str, message: bytes) -> dict[Sibling, bytes]:
        """The answers of those live siblings that give one."""

        async def call(sibling: Sibling) -> bytes | None:
            try:
                return await sibling.call(route, message)
            except UpstreamError as error:
                self.mark_down(sibling, error)
                return None

        called = list(self.live.values())
        answers = zip(called, await asyncio.gather(*map(call, called)), strict=True)
        return {sibling: answer for sibling, answer in answers if answer is not None}

    def mark_down(self, sibling: Sibling, why: Exception) -> None:
        """The sibling is skipped until it answers a probe."""
        if isinstance(why, MalformedMessage):
            self._stats.rejected_messages["malformed"] += 1
        if str(why) != sibling.trouble:
            # Cells start in any order, so one that has never answered may just be later.
            is_late = sibling.hello is None and type(why) is Unreachable
            level = logging.INFO if is_late else logging.WARNING
            log.log(level, "the sibling at %s %s; going on without it", sibling.address, why)
        sibling.up, sibling.trouble = False, str(why)
        self._recount()

    async def probe(self, sibling: Sibling) -> None:
        try:
            hello = messages.decode(await sibling.call(messages.HELLO, self.hello()), Hello)
        except SIBLING_FAILURES as error:
            self.mark_down(sibling, error)
            return
        if hello.instance == self.me.instance:
            self.siblings = [each for each in self.siblings if each is not sibling]
            sibling.close()
            return
        namesake = self.live.get(hello.name, sibling)
        if hello.name == self.me.name or namesake is not sibling:
            self.mark_down(sibling, UpstreamError(f"has the name {hello.name!r}, which is taken"))
            return
        if not sibling.up:
            log.info("the sibling %r at %s is up", hello.name, sibling.address)
            if hello.origin != self.me.origin:
                log.warning("%r fronts %r: it must be the same content", hello.name, hello.origin)
        sibling.hello, sibling.up, sibling.trouble = hello, True, ""
        self._recount()

    async def _watch(self, sibling: Sibling) -> None:
        while sibling in self.siblings:
            with suppress(TimeoutError):
                async with asyncio.timeout(PROBE_SECONDS):
                    await sibling.probe_now.wait()
            sibling.probe_now.clear()
            await self.probe(sibling)

    def _recount(self) -> None:
        hellos = [(each.hello, each) for each in self.siblings if each.up and each.hello]
        self.live = {hello.name: sibling for hello, sibling in hellos}
        hellos = [pair for pair in hellos if self._allowed is None or pair[0].name in self._allowed]
        self.askable = {hello.name: sibling for hello, sibling in hellos}
        cells = [*(hello for hello, _ in hellos if self.use_homes), self.me]
        self.homes.spread_over({cell.name: cell.capacity for cell in cells})
