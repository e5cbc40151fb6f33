"""A simulated group. Cells learn of each other only by asking, and through reports and plans.

Fetches take no time, and nothing expires or fails.
"""

import numpy as np

from edgeproxy.errors import UserError, describe_raised
from edgeproxy.loader.entry_points import load_plugin
from edgeproxy.placement.capabilities import demand_items, eviction_for, first_limits, policy_faults
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.placement.planner import Planner
from edgeproxy.placement.sibling_selection import siblings_to_ask
from edgeproxy.plugin import IntArray, Limits, Policy, Site
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import ItemName
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.cell import SimulatedCell
from edgeproxy.simulate.results import ORIGIN, OWN, RELAYED, SIBLING, Traffic
from edgeproxy.simulate.terms import Contender, Layout, Terms

_NO_FIELDS = Fields([])
_Route = list[tuple[SimulatedCell, bool]]


class SimulatedGroup:
    def __init__(
        self, catalogue: Catalogue, contender: Contender, layout: Layout, terms: Terms
    ) -> None:
        """Starts the cells. Raises UserError, as the other methods do, if the policy fails."""
        self.traffic = Traffic()
        self._catalogue = catalogue
        self._name = contender.name
        self._in_force = CurrentPlan()
        self._planned: set[int] = set()
        self._turn, self._may_fill = 0, bool(terms.fill_window)
        policy = load_plugin(contender.name, contender.options)
        delays = (terms.sibling_delay, terms.origin_delay)
        counted = demand_items(policy, terms.demand_items)
        self._planner, self._keys = None, []
        if isinstance(policy, Policy):
            history = DemandHistory(terms.smoothing, counted)
            self._keys = catalogue.keys
            self._planner = Planner(policy, history, Delays(*delays))

        site = Site(
            capacity=layout.capacity, history_items=terms.demand_items, delays=lambda: delays
        )
        names = catalogue.cell_names(layout.cells)
        rooms = [eviction_for(self._name, policy, site, self._keeper_failed) for _ in names]
        self.cells = [
            SimulatedCell(place, names, catalogue, eviction, counted)
            for place, eviction in enumerate(rooms)
        ]
        with policy_faults(self._name):
            self._impose(first_limits(policy))

    @property
    def plans(self) -> bool:
        return self._planner is not None

    def serve(self, items: IntArray, places: IntArray) -> None:
        """Serves one request for each item, at the cell in the same position."""
        cells, fetch, keys = self.cells, self._fetch, self._keys
        footprints = self._catalogue.footprints[items].tolist()
        sources: list[int] = []
        with policy_faults(self._name):
            for item, place, size in zip(items.tolist(), places.tolist(), footprints, strict=True):
                cell = cells[place]
                cell.touch(item, cell.homes[item] == place, False)
                sources.append(OWN if item in cell.held else fetch(cell, item, size, True))
                if keys:
                    cell.demand.count(keys[item], size)
        self.traffic.add(np.array(sources), self._catalogue.sizes[items])

    def end_period(self, seconds: float) -> None:
        assert self._planner is not None
        last, numbers = self._in_force.plan, self._catalogue.numbers
        reports = [cell.report(last.version) for cell in self.cells]
        with policy_faults(self._name):
            plan = self._planner.plan(reports, seconds, last)
        if plan is None:
            return
        self.traffic.plans += 1
        self._in_force.swap(plan, plan.places_by_key())
        self._planned = {numbers[key] for key in plan.keys}
        if plan.limits != self._limits:
            self._impose(plan.limits)
        for cell in self.cells:
            cell.eviction.follow({numbers[key] for key in plan.keys_of(cell.name)})
            cell.drop_left_over()
        by_name = {cell.name: cell for cell in self.cells}
        # All cells fetch at once, the most wanted first.
        for key, holders in zip(plan.keys, plan.holders, strict=True):
            item = numbers[key]
            for holder in holders:
                cell = by_name[plan.cells[holder]]
                if item not in cell.held and (self._may_fill or self._is_at_a_sibling(cell, item)):
                    source = self._fetch(cell, item, int(self._catalogue.footprints[item]), False)
                    self.traffic.placement_bytes[source] += int(self._catalogue.sizes[item])

    def _fetch(self, cell: SimulatedCell, item: int, size: int, for_viewer: bool) -> int:
        source, home = ORIGIN, cell.homes[item]
        for sibling, fetches in self._route_for(cell, item):
            if item in sibling.held:
                source = SIBLING
            elif fetches:
                source = RELAYED
            else:
                continue
            at_home = sibling.homes[item] == sibling.place
            if for_viewer:
                sibling.touch(item, at_home, True)
            if source == RELAYED:
                sibling.offer(item, size, at_home)
            if self._keys:
                sibling.demand.count(self._keys[item], size, 0)
            break
        cell.offer(item, size, home == cell.place)
        return source

    def _is_at_a_sibling(self, cell: SimulatedCell, item: int) -> bool:
        return any(item in sibling.held for sibling, _ in self._route_for(cell, item))

    def _route_for(self, cell: SimulatedCell, item: int) -> _Route:
        if item not in self._planned:
            return self._usual_routes[cell.place][cell.homes[item]]
        name = ItemName(self._catalogue.resources[item], b"", self._catalogue.slice_indexes[item])
        self._turn += 1
        home = self.cells[cell.homes[item]].name
        if self._limits.planned_only:
            home = self._in_force.fetcher_of(name, _NO_FIELDS, home, {*cell.askable, cell.name})
        return self._route(cell, home, self._in_force.likely_holders(name, _NO_FIELDS, self._turn))

    def _route(self, cell: SimulatedCell, home: str, named: list[str]) -> _Route:
        asked = siblings_to_ask(named, home, cell.askable, cell.use_homes)
        return [(self.cells[cell.askable[name]], fetches) for name, fetches in asked]

    def _impose(self, limits: Limits) -> None:
        self._limits = limits
        for cell in self.cells:
            cell.impose(limits)
        self._usual_routes = [
            {home: self._route(cell, self.cells[home].name, []) for home in set(cell.homes)}
            for cell in self.cells
        ]

    def _keeper_failed(self, error: Exception) -> None:
        raise UserError(f"the keeper of the policy {self._name!r} {describe_raised(error)}")
