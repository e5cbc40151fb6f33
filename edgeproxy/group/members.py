"""The group as this cell sees it: who is up, who plans, and where an item is at home."""

import asyncio
import logging
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable
from contextlib import suppress
from time import perf_counter

from edgeproxy.config.sources import MAX_CELLS
from edgeproxy.group import messages
from edgeproxy.group.contact import NEVER
from edgeproxy.group.lease import Lease
from edgeproxy.group.messages import Hello, MalformedMessage
from edgeproxy.group.sibling import Declined, Link, Sibling
from edgeproxy.placement.homes import Homes
from edgeproxy.units import Address
from edgeproxy.upstream.errors import Refused, Unreachable, UpstreamError, UpstreamTimeout

log = logging.getLogger(__name__)

MAX_FORMER_ORIGINS = 16
SIBLING_FAILURES = (UpstreamError, MalformedMessage)
MAX_NOTIFYING = 64


class Group:
    def __init__(
        self, me: Hello, homes: Homes, link: Link, lease: Lease, probe_seconds: float
    ) -> None:
        self.me, self.link, self.lease, self.probe_seconds = me, link, lease, probe_seconds
        self.siblings: list[Sibling] = []
        self.live: dict[str, Sibling] = {}
        self.askable: dict[str, Sibling] = {}
        """The live siblings that this cell may ask for content."""
        self._allowed: Collection[str] | None = None
        self.use_homes = True
        self.homes = homes
        self.catch_up: Callable[[Sibling, Hello], Awaitable[bool]] | None = None
        """Takes over the sibling's purges, and says whether it could."""
        self.on_newcomer: list[Callable[[], None]] = []
        self._notifying: set[asyncio.Task[object]] = set()
        self._former_origins: deque[str] = deque(maxlen=MAX_FORMER_ORIGINS)
        self._listed: dict[Address, tuple[Sibling, asyncio.Task[None]]] = {}

    def list_members(self, addresses: Collection[Address]) -> None:
        for address in self._listed.keys() - addresses:
            sibling, watcher = self._listed.pop(address)
            watcher.cancel()
            sibling.up = False
            sibling.close()
        for address in addresses:
            if address not in self._listed:
                sibling = Sibling(address, self.link)
                self._listed[address] = sibling, asyncio.create_task(self._watch(sibling))
        self._recount()

    def close(self) -> None:
        """Stops probing. Siblings stay listed, for a purge that arrives while the cell stops."""
        for task in self._notifying:
            task.cancel()
        for sibling, watcher in self._listed.values():
            watcher.cancel()
            sibling.close()

    @property
    def planner(self) -> str:
        return min((self.me.name, *self.live))

    @property
    def is_planner(self) -> bool:
        return self.planner == self.me.name

    def ask_only(self, names: Collection[str] | None, use_homes: bool) -> None:
        """Limits whom the cell asks for content, and chooses homes among. None means all."""
        self._allowed, self.use_homes = names, use_homes
        self._recount()

    def use_tls(self, context: ssl.SSLContext) -> None:
        self.link.tls = context
        for sibling, _ in self._listed.values():
            sibling.reconnect()

    def change_origin(self, origin: str) -> None:
        if origin != self.me.origin:
            self._former_origins.append(self.me.origin)
            self.me.origin = origin

    def lags_behind(self, sibling: Sibling) -> bool:
        """Whether the sibling still fronts an origin that a reload has taken from this cell."""
        theirs = sibling.hello and sibling.hello.origin
        return theirs != self.me.origin and theirs in self._former_origins

    def hello(self) -> bytes:
        self.me.requests, self.me.revision = self.link.stats.requests, messages.REVISION
        return messages.encode(self.me)

    def greeted_by(self, caller: Hello) -> None:
        """Notes a hello. If its sender is thought down, it is looked for at once."""
        # Namesakes never come up, and would call each other back without end.
        if caller.name != self.me.name and caller.name not in self.live:
            for sibling in self.siblings:
                if not sibling.up:
                    sibling.probe_now.set()
            for look in self.on_newcomer:
                look()

    async def call_all(self, kind: str, message: bytes) -> list[bytes]:
        """The answers of those live siblings that give one."""
        answers = await self.call_each(list(self.live.values()), kind, message)
        return [answer for answer in answers if isinstance(answer, bytes)]

    def notify(self, siblings: Iterable[Sibling], kind: str, message: bytes) -> None:
        """Sends a hint to those that are later than the first release, and does not wait."""
        if len(self._notifying) < MAX_NOTIFYING:
            revised = [each for each in siblings if each.revision >= messages.SCHEDULING]
            task = asyncio.create_task(self.call_each(revised, kind, message))
            self._notifying.add(task)
            task.add_done_callback(self._notifying.discard)

    async def call_each(
        self, siblings: Iterable[Sibling], kind: str, message: bytes, at_once: int = MAX_CELLS
    ) -> list[bytes | Exception]:
        turns = asyncio.Semaphore(at_once)

        async def call(sibling: Sibling) -> bytes | Exception:
            try:
                async with turns:
                    return await sibling.call(kind, message)
            except SIBLING_FAILURES as error:
                self.note_failure(sibling, error)
                return error

        return await asyncio.gather(*map(call, siblings))

    def note_failure(self, sibling: Sibling, error: Exception) -> None:
        if not isinstance(error, Declined):
            self._mark_down(sibling, error)

    def _mark_down(self, sibling: Sibling, why: Exception) -> None:
        """Has the sibling skipped until it answers a probe."""
        if isinstance(why, MalformedMessage):
            self.link.stats.rejected_messages["malformed"] += 1
        if isinstance(why, Refused):
            self.lease.note_refusal(sibling.contact)
        if str(why) != sibling.trouble:
            # Cells start in any order, so one that has never answered may just be later.
            is_late = sibling.hello is None and isinstance(why, Unreachable)
            is_late &= not isinstance(why, UpstreamTimeout)
            level = logging.INFO if is_late else logging.WARNING
            log.log(level, "the sibling at %s %s; going on without it", sibling.address, why)
        sibling.up, sibling.trouble = False, str(why)
        self._recount()

    async def probe_again(self) -> None:
        """Probes all after a start or a stall. Those that were down before are not waited for."""
        for sibling in self.siblings:
            sibling.probe_now.set()
        recently = self.lease.woke_from - self.link.timeout - self.probe_seconds
        expected = (each for each in self.siblings if each.up or each.contact.fresh_at > recently)
        await asyncio.gather(*map(self.probe, expected))

    async def probe(self, sibling: Sibling) -> None:
        began = perf_counter()
        try:
            hello = messages.decode(await sibling.call(messages.HELLO, self.hello()), Hello)
            if self._admit(sibling, hello) and self.catch_up:  # noqa: SIM102
                if await self.catch_up(sibling, hello):
                    sibling.contact.synced_at = max(sibling.contact.synced_at, began)
                    sibling.contact.refused_at = NEVER
        except SIBLING_FAILURES as error:
            self._mark_down(sibling, error)

    def _admit(self, sibling: Sibling, hello: Hello) -> bool:
        namesake = self.live.get(hello.name, sibling)
        rival = self.me if hello.name == self.me.name else None
        rival = rival or (None if namesake is sibling else namesake.hello)
        sibling.is_alias = rival is not None and rival.instance == hello.instance
        if rival is not None and not sibling.is_alias:
            raise UpstreamError(f"has the name {hello.name!r}, which is taken")
        if not (sibling.up or sibling.is_alias):
            log.info("the sibling %r at %s is up", hello.name, sibling.address)
            if hello.origin != self.me.origin:
                log.warning("%r fronts %r: it must be the same content", hello.name, hello.origin)
        is_same = sibling.hello is not None and sibling.hello.instance == hello.instance
        was_up, sibling.up = sibling.up, not sibling.is_alias
        sibling.hello, sibling.trouble = hello, ""
        if not (is_same and was_up and sibling.up):
            self._recount()
        return sibling.up

    async def _watch(self, sibling: Sibling) -> None:
        while not (sibling.hello and sibling.hello.instance == self.me.instance):
            sibling.probe_now.clear()
            await self.probe(sibling)
            with suppress(TimeoutError):
                async with asyncio.timeout(self.probe_seconds):
                    await sibling.probe_now.wait()
        sibling.close()

    def _recount(self) -> None:
        self.siblings = [each for each, _ in self._listed.values() if not each.is_alias]
        self.lease.contacts = [each.contact for each in self.siblings]
        hellos = [(each.hello, each) for each in self.siblings if each.up and each.hello]
        self.live = {hello.name: sibling for hello, sibling in hellos}
        hellos = [pair for pair in hellos if self._allowed is None or pair[0].name in self._allowed]
        self.askable = {hello.name: sibling for hello, sibling in hellos}
        cells = [*(hello for hello, _ in hellos if self.use_homes), self.me]
        self.homes.spread_over({cell.name: cell.capacity for cell in cells})
