"""Holds a cell to its policy's limits: quotas, what it may keep, and whom it may ask.

Tenants are rules that travel with the plan, since a cell must know whose a new item is without
asking the policy. Owners are not in file names, so tenants can change without touching the disk.
"""

import asyncio
from collections.abc import Mapping, Sequence
from functools import partial

from edgeproxy.config.routes import RouteSettings
from edgeproxy.errors import UserError
from edgeproxy.group.members import Group
from edgeproxy.observe.status import TenantStatus
from edgeproxy.pacing import paced
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.placement.sibling_selection import allowed_siblings
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import split_resource
from edgeproxy.rules.limits import Limits
from edgeproxy.rules.tenants import Tenant, TenantMap, host_covers, hosts_of
from edgeproxy.store.reader import BATCH
from edgeproxy.store.store import Store

UNOWNED_AT_ONCE = 20_000
"""Listing a million at once would hold up the hits."""


def check_tenants(tenants: Sequence[Tenant], routes: Sequence[RouteSettings]) -> None:
    """Checks that routes keep tenants' hosts apart, or no quota could apply. Raises UserError."""
    if any(route.forward_host for route in routes):
        return
    listed = " ".join(host for route in routes for host in route.host)
    for tenant in tenants:
        for host in tenant.hosts:
            if not host_covers(host, listed):
                raise UserError(
                    f"tenant {tenant.name!r}: no route keeps the content of {host} apart; "
                    f'add a [[route]] with host = "{host}", or one with forward_host = true'
                )


class LimitEnforcer:
    def __init__(self, store: Store, router: Router, group: Group) -> None:
        self._store, self._router, self._group = store, router, group
        self.tenants: list[Tenant] = []
        self._route_hosts: Mapping[bytes, str] = {}
        self._to_drop: list[int] = []
        self._policy_changes = 0
        self._has_work = asyncio.Event()

    def impose(self, limits: Limits) -> None:
        store, eviction = self._store, self._store.eviction
        self._group.ask_only(allowed_siblings(limits, self._group.me.name), limits.use_homes)
        eviction.planned_only = limits.planned_only
        if not isinstance(eviction, LruEviction):
            return  # Quotas can only have come from a planner with another policy.
        route_hosts = self._router.hosts_by_scope
        if (limits.tenants, route_hosts) != (self.tenants, self._route_hosts):
            self.tenants, self._route_hosts = limits.tenants, route_hosts
            eviction.forget_owners()
            owner_of = partial(self._owner_of, TenantMap(self.tenants))
            store.writer.owner_of = owner_of if self.tenants else None
        if self.tenants:
            eviction.set_quotas(limits.split(eviction.capacity))
        self._has_work.set()

    def start_afresh(self, limits: Limits) -> None:
        """Imposes another policy's first limits, perhaps on a new eviction manager."""
        eviction = self._store.eviction
        if not (isinstance(eviction, LruEviction) and eviction.shares):
            self.tenants, self._store.writer.owner_of = [], None
        eviction.pardon()
        self._to_drop = []
        self._policy_changes += 1
        self.impose(limits)

    def note_plan(self) -> None:
        self._to_drop = self._store.eviction.left_over()
        self._has_work.set()

    def status(self) -> list[TenantStatus]:
        names = [*(tenant.name for tenant in self.tenants), ""]
        eviction = self._store.eviction
        shares = eviction.shares if isinstance(eviction, LruEviction) else []
        named = zip(names, shares, strict=False)
        return [TenantStatus(name, share.used, share.quota) for name, share in named]

    async def run(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            await self._drop_unplanned()
            if self.tenants and isinstance(self._store.eviction, LruEviction):
                await self._find_owners(self._store.eviction)

    def _owner_of(self, tenants: TenantMap, resource: bytes) -> int:
        scope, target = split_resource(resource)
        return tenants.owner(hosts_of(scope, self._route_hosts), target.decode("latin-1"))

    async def _drop_unplanned(self) -> None:
        store, policy_changes = self._store, self._policy_changes
        item_ids, self._to_drop = self._to_drop, []
        async for batch in paced(item_ids, BATCH):
            if (eviction := store.eviction).planned_only and policy_changes == self._policy_changes:
                held = (item_id for item_id in batch if item_id in store.index)
                store.delete([item_id for item_id in held if not eviction.is_planned(item_id)])
                await store.disk.catch_up()

    async def _find_owners(self, eviction: LruEviction) -> None:
        """Finds the owners of items from before the quotas. Only their files know their URLs."""
        store, index = self._store, self._store.index
        async for batch in paced(eviction.unowned(UNOWNED_AT_ONCE), BATCH):
            held = [(item_id, index[item_id]) for item_id in batch if item_id in index]
            found = await store.reader.read_metadata(held)
            if eviction is not store.eviction:
                return
            owner_of = store.writer.owner_of
            for (item_id, entry), metadata in zip(held, found, strict=True):
                if isinstance(metadata, tuple) and owner_of and index.still_has(item_id, entry):
                    eviction.assign(item_id, owner_of(metadata[0]))
                    self._has_work.set()  # There may be more.
