"""Wires a cell into its group: discovery, the registry, mutual TLS and catching up on purges."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial

from edgeproxy.cell.background import run_until
from edgeproxy.config import Config
from edgeproxy.fleet.registration import Registration
from edgeproxy.fleet.registry import Registry
from edgeproxy.group.auth import Keyring
from edgeproxy.group.discovery import MemberList, Pacer, follow_name
from edgeproxy.group.lease import Lease
from edgeproxy.group.members import Group
from edgeproxy.group.messages import Hello
from edgeproxy.group.sibling import Link
from edgeproxy.network.resolver import Resolver
from edgeproxy.network.tls import TlsTransport
from edgeproxy.observe.stats import Stats
from edgeproxy.observe.status import CellSummary
from edgeproxy.placement.homes import Homes
from edgeproxy.purge.fleet_sync import FleetSync
from edgeproxy.routing.tls import MutualTls
from edgeproxy.store.saved_addresses import save_members, saved_members
from edgeproxy.store.store import Store
from edgeproxy.units import Address

LONGEST_PROBE_SECONDS, SHORTEST_PROBE_SECONDS = 1.0, 0.1
PROBES_A_PERIOD, PROBES_A_BOUND = 4, 5
FIRST_ANSWERS_SECONDS = 3


class Membership:
    def __init__(
        self,
        config: Config,
        me: Hello,
        homes: Homes,
        resolver: Resolver,
        stats: Stats,
        summarise: Callable[[], CellSummary],
    ) -> None:
        self._config, self._summarise = config, summarise
        link = Link(Keyring(config.group, config.secrets), resolver, config.sibling_timeout, stats)
        lease = Lease(config.purge_bound, config.sibling_timeout)
        self.group = Group(me, homes, link, lease, _probe_seconds(config))
        self.registry = Registry(config, resolver) if config.registry else None
        self._member_list: MemberList | None = None
        self._tls: MutualTls | None = None
        if config.cluster:
            lease.suspend()

    def use_tls(self, tls: MutualTls) -> None:
        self._tls = tls
        self.group.use_tls(tls.client)

    def secured(self, protocol: asyncio.Protocol) -> asyncio.Protocol:
        """Wraps a connection to the cluster port in TLS, if the group uses it."""
        return protocol if self._tls is None else TlsTransport(protocol, self._tls.server)

    def reload(self, config: Config, tls: MutualTls | None) -> None:
        self.group.link.keyring.replace(config.secrets)
        self.group.probe_seconds = _probe_seconds(
            replace(self._config, plan_every=config.plan_every)
        )
        if tls is not None:
            self.use_tls(tls)
        if self._member_list is not None:
            self._member_list.change_peers(config.peer)

    async def join(
        self, stops: AsyncExitStack, listening: Address, store: Store, fleet: FleetSync | None
    ) -> None:
        """Joins the group, and returns when the cell has caught up with those that answer."""
        group = self.group
        stops.callback(group.close)
        await self._find_members(stops, listening, store)

        async def catch_up() -> None:
            await asyncio.gather(group.probe_again(), *([fleet.catch_up()] if fleet else []))

        run_until(stops, "the watch for purges", group.lease.run(catch_up, len(store) > 0))
        await group.lease.renewal()
        if fleet is not None:
            run_until(stops, "following the fleet's purges", fleet.run())

    async def _find_members(self, stops: AsyncExitStack, listening: Address, store: Store) -> None:
        config, group, resolver = self._config, self.group, self.group.link.resolver
        sources: list[Hashable] = [*config.peer_dns, *filter(None, [config.registry])]
        saved, save = await saved_members(store.disk), partial(save_members, store.disk)
        self._member_list = members = MemberList(group, config.peer, sources, saved, save)
        asked = {source: asyncio.Event() for source in sources}
        for name in config.peer_dns:
            following = follow_name(name, listening, resolver, members, Pacer(group), asked[name])
            run_until(stops, f"looking up {name.host}", following)
        if self.registry is not None:
            address, keyring = config.advertise or listening, group.link.keyring
            entry = Registration(self.registry, members, keyring, address, self._summarise)
            stops.push_async_callback(entry.leave)
            run_until(stops, "checking in", entry.run(Pacer(group), asked[config.registry]))
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_ANSWERS_SECONDS):
                for each in asked.values():
                    await each.wait()
        members.update()


def _probe_seconds(config: Config) -> float:
    """The time between probes: a dead planner is missed in a period, one late answer is borne."""
    seconds = min(LONGEST_PROBE_SECONDS, config.purge_bound / PROBES_A_BOUND)
    if config.plan_every.seconds is not None:
        seconds = min(seconds, config.plan_every.seconds / PROBES_A_PERIOD)
    return max(seconds, SHORTEST_PROBE_SECONDS)
