"""Who belongs to the group: the peers that are listed, and those that DNS or a registry names."""

import asyncio
import logging
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from time import monotonic

from edgeproxy.config.sources import MAX_CELLS
from edgeproxy.errors import describe_os_error
from edgeproxy.group.members import Group
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.logs import Warnings
from edgeproxy.units import Address

log = logging.getLogger(__name__)

LOOK_EVERY_SECONDS = 2.0
LEAST_PAUSE_SECONDS = 0.2
LINGER_SECONDS = 60.0
"""How long a cell stays a member when it is neither named any more nor answers."""


class MemberList:
    def __init__(
        self,
        group: Group,
        peers: Collection[Address],
        sources: Iterable[Hashable],
        remembered: Collection[Address],
        remember: Callable[[list[Address]], object],
    ) -> None:
        """Starts with the peers. Until a source has answered, `remembered` stands for it."""
        self._group = group
        self._peers = peers
        self._named: dict[Hashable, Collection[Address]] = dict.fromkeys(sources, remembered)
        self._remembered = sorted(remembered)
        self._remember = remember
        self._last_seen: dict[Address, float] = {}
        self._warnings = Warnings(__name__)

    def change_peers(self, peers: Collection[Address]) -> None:
        self._peers = peers
        self.update()

    def note(self, source: Hashable, addresses: Collection[Address]) -> None:
        self._named[source] = addresses
        self.update()

    def update(self) -> None:
        """Lists the members anew. A source that has forgotten a live sibling does not drop it."""
        now, group = monotonic(), self._group
        named = {address for addresses in self._named.values() for address in addresses}
        answering = {each.address for each in group.live.values()} & self._last_seen.keys()
        moved = {
            each.address for each in group.siblings if not each.up and each.label in group.live
        }
        lingering = {
            address: seen
            for address, seen in self._last_seen.items()
            if now - seen < LINGER_SECONDS and address not in moved
        }
        found = dict.fromkeys((*answering, *sorted(named)), now)
        found |= {address: seen for address, seen in lingering.items() if address not in found}
        members = list(dict.fromkeys((*self._peers, *found)))
        if len(members) > MAX_CELLS:
            self._warnings.warn(
                "%d cells are named; a group has at most %d", len(members), MAX_CELLS
            )
            del members[MAX_CELLS:]
        self._last_seen = {address: found[address] for address in members if address in found}
        group.list_members(members)
        known = sorted(each.address for each in group.siblings if each.address in self._last_seen)
        if self._named and known != self._remembered:
            self._remembered = known
            self._remember(known)


class Pacer:
    """Spaces the questions to a source. The call of an unknown cell brings the next forward."""

    def __init__(self, group: Group) -> None:
        self._hurry = asyncio.Event()
        group.on_newcomer.append(self._hurry.set)

    async def pause(self) -> None:
        await asyncio.sleep(LEAST_PAUSE_SECONDS)
        with suppress(TimeoutError):
            async with asyncio.timeout(LOOK_EVERY_SECONDS - LEAST_PAUSE_SECONDS):
                await self._hurry.wait()
        self._hurry.clear()


def of_listening_kind(hosts: list[str], listening: Address) -> list[str]:
    """The hosts of the IP version that the cells listen on, if there are any."""
    return [host for host in hosts if (":" in host) == (":" in listening.host)] or hosts


async def follow_name(
    name: Address,
    listening: Address,
    resolver: Resolver,
    member_list: MemberList,
    pacer: Pacer,
    asked: asyncio.Event,
) -> None:
    """Keeps looking a name up, and sets `asked` after the first try. A failure changes nothing."""
    trouble = ""
    while True:
        try:
            hosts = of_listening_kind(await resolver.look_up(name.host), listening)
        except OSError as error:
            if trouble != (trouble := describe_os_error(error)):
                log.warning("cannot look up %s: %s; the known members stay", name.host, trouble)
            member_list.update()
        else:
            trouble = ""
            member_list.note(name, {Address(host, name.port) for host in hosts})
        asked.set()
        await pacer.pause()
