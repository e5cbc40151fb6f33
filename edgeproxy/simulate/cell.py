"""A simulated cell: the live one's eviction manager and demand counter, with no store."""

from collections.abc import Callable, Sequence

from edgeproxy.placement.allowance import FillAllowance
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.eviction import EvictionManager, plannable_bytes
from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.placement.plan import Report
from edgeproxy.placement.sibling_selection import allowed_siblings
from edgeproxy.placement.tracking import ViewerTracker
from edgeproxy.plugin import Segment
from edgeproxy.rules.keys import split_resource
from edgeproxy.rules.limits import Limits
from edgeproxy.rules.tenants import Tenant, TenantMap, hosts_of
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.store.item import LARGEST_USUAL_FOOTPRINT


class SimulatedCell:
    def __init__(
        self,
        place: int,
        names: Sequence[str],
        catalogue: Catalogue,
        eviction: EvictionManager,
        demand_items: int,
        allowance: FillAllowance,
    ) -> None:
        self.place, self.name, self._names = place, names[place], names
        self._catalogue = catalogue
        self.eviction = eviction
        self.held: dict[int, int] = {}
        self.touch: Callable[[int, bool, bool], None] = eviction.touch
        self.offer: Callable[[int, int, bool], object] = self._offer_as_owned
        if isinstance(eviction, KeeperEviction):
            # Here a keeper's fault ends the run, so no guard need stand between.
            self.held, self.touch, self.offer = eviction.held, eviction.keeper.touch, eviction.offer
        self.demand = DemandCounter(demand_items)
        self.tracker, self.allowance = ViewerTracker(lambda: eviction), allowance
        self.keeper = self.tracker.keeper
        self.askable: dict[str, int] = {}
        self.use_homes = True
        self.homes = b""
        self._tenants: list[Tenant] = []
        self._owners: TenantMap | None = None

    def impose(self, limits: Limits) -> None:
        allowed = allowed_siblings(limits, self.name)
        self.askable = {
            name: place
            for place, name in enumerate(self._names)
            if place != self.place and (allowed is None or name in allowed)
        }
        self.use_homes = limits.use_homes
        others = self.askable.items() if self.use_homes else ()
        self.homes = self._catalogue.homes(sorted([*others, (self.name, self.place)]))
        self.eviction.planned_only = limits.planned_only
        if isinstance(self.eviction, LruEviction):
            self._impose_quotas(self.eviction, limits)

    def identify(self, item: int, segment: Segment) -> None:
        if self.keeper is not None:
            self.keeper.identify(item, segment)
            if self.allowance.windows:
                self.tracker.note_example(segment, *self._catalogue.whole_of(item))

    def drop_left_over(self) -> None:
        for item in self.eviction.left_over():
            if item in self.held and not self.eviction.is_planned(item):
                self.eviction.remove(item)
                self.held.pop(item, None)

    def report(self, plan_version: int) -> Report:
        tally, numbers = self.demand.take(), self._catalogue.numbers
        report = Report.of(
            self.name,
            plannable_bytes(self.eviction.capacity, LARGEST_USUAL_FOOTPRINT),
            plan_version,
            tally,
            held=[numbers[key] in self.held for key in tally.counts],
        )
        lacking = map(self._catalogue.keys.__getitem__, self.eviction.plan - self.held.keys())
        report.lacking = [key for key in lacking if key not in tally.counts]
        return report

    def _offer_as_owned(self, item: int, size: int, at_home: bool) -> None:
        victims = self.eviction.offer(
            item, size, at_home, self._owner_of(item) if self._owners else None
        )
        if victims is not None:
            for victim in victims:
                del self.held[victim]
            self.held[item] = size

    def _impose_quotas(self, eviction: LruEviction, limits: Limits) -> None:
        if limits.tenants != self._tenants:
            self._tenants = limits.tenants
            self._owners = TenantMap(self._tenants) if self._tenants else None
            eviction.forget_owners()
        if self._owners:
            eviction.set_quotas(limits.split(eviction.capacity))
            for item in eviction.unowned():
                eviction.assign(item, self._owner_of(item))

    def _owner_of(self, item: int) -> int:
        assert self._owners is not None
        scope, target = split_resource(self._catalogue.resources[item])
        return self._owners.owner(hosts_of(scope, {}), target.decode("latin-1"))
