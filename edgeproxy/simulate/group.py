"""A simulated group. Cells learn of each other only from queries, sightings, reports and plans.

Fetches take no time, and nothing expires or fails.
"""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError, describe_raised
from edgeproxy.loader.entry_points import load_plugin
from edgeproxy.placement.allowance import FillAllowance
from edgeproxy.placement.capabilities import demand_items, eviction_for, first_limits, policy_faults
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.homes import Homes
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.placement.planner import Planner
from edgeproxy.placement.sibling_selection import siblings_to_ask
from edgeproxy.placement.sightings import TELL_EVERY_SECONDS
from edgeproxy.placement.url_shapes import name_number
from edgeproxy.plugin import FloatArray, Limits, Policy, Segment, Site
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
        self._turn, self._bandwidth, self._told_at = 0, terms.origin_bandwidth, -inf
        policy = load_plugin(contender.name, contender.options)
        delays = (terms.sibling_delay, terms.origin_delay)
        counted = demand_items(policy, terms.demand_items)
        self._planner, self._keys = None, []
        if isinstance(policy, Policy):
            history = DemandHistory(terms.smoothing, counted)
            self._keys = catalogue.keys
            self._planner = Planner(policy, history, Delays(*delays))

        site = Site(
            capacity=layout.capacity,
            history_items=terms.demand_items,
            delays=lambda: delays,
            bandwidth=lambda: terms.origin_bandwidth,
        )
        names = catalogue.cell_names(layout.cells)
        rooms = [eviction_for(self._name, policy, site, self._keeper_failed) for _ in names]
        self.cells = [
            SimulatedCell(
                place,
                names,
                catalogue,
                eviction,
                counted,
                FillAllowance(terms.fill_window, terms.fill_budget),
            )
            for place, eviction in enumerate(rooms)
        ]
        with policy_faults(self._name):
            self._impose(first_limits(policy))

    @property
    def plans(self) -> bool:
        return self._planner is not None

    def serve(self, requests: NDArray[Any], times: FloatArray) -> None:
        """Serves a part of the trace, whose requests come at these local times."""
        cells, fetch, keys, items = self.cells, self._fetch, self._keys, requests["item"]
        follows_viewers = bool(keys or cells[0].keeper)
        resources = self._catalogue.resources if follows_viewers else []
        columns = items, requests["viewer"] % len(cells), self._catalogue.footprints[items]
        rows = zip(*(each.tolist() for each in (*columns, requests["client"], times)), strict=True)
        sources: list[int] = []
        segment = None
        with policy_faults(self._name):
            for item, place, size, client, now in rows:
                cell = cells[place]
                if follows_viewers and (
                    segment := cell.tracker.note_request(client, resources[item])
                ):
                    cell.identify(item, segment)
                    if (
                        now >= self._told_at + TELL_EVERY_SECONDS
                        and self._catalogue.trace.has_times
                    ):
                        self._tell_siblings(now)
                cell.touch(item, cell.homes[item] == place, False)
                sources.append(OWN if item in cell.held else fetch(cell, item, size, True, segment))
                if keys:
                    cell.demand.count(keys[item], size)
        self.traffic.add(np.array(sources), self._catalogue.sizes[items], times=times)

    def begin(self, now: float) -> None:
        for cell in self.cells:
            cell.tracker.mark_time(now)

    def fill(self, now: float) -> None:
        """Fetches what the plan and the keepers want of the origin, as a fill window opens."""
        self._follow_plan(now)
        with policy_faults(self._name):
            for cell in self.cells:
                self._fetch_wishes(cell, now)

    def end_period(self, seconds: float, now: float) -> None:
        assert self._planner is not None
        last, numbers = self._in_force.plan, self._catalogue.numbers
        reports = [cell.report(last.version) for cell in self.cells]
        for cell, report in zip(self.cells, reports, strict=True):
            names = (self._catalogue.name_of(numbers[key]) for key in report.keys)
            report.segments, report.origin_bandwidth = (
                cell.tracker.segments_of(names),
                self._bandwidth,
            )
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
        self._follow_plan(now)

    def _follow_plan(self, now: float) -> None:
        plan, catalogue = self._in_force.plan, self._catalogue
        by_name = {cell.name: cell for cell in self.cells}
        # All cells fetch at once, the most wanted first.
        for key, holders, sources in zip(plan.keys, plan.holders, plan.sources, strict=True):
            item = catalogue.numbers[key]
            for holder in holders:
                if item in (cell := by_name[plan.cells[holder]]).held:
                    continue
                footprint = int(catalogue.footprints[item])
                may_fill = footprint <= cell.allowance.left(now)
                if may_fill or (sources and self._is_at_a_sibling(cell, item)):
                    source = self._fetch(cell, item, footprint, False)
                    self._count_placement(cell, source, int(catalogue.sizes[item]), now)

    def _fetch_wishes(self, cell: SimulatedCell, now: float) -> None:
        catalogue, homes = self._catalogue, Homes(cell.name)
        homes.spread_over(
            dict.fromkeys([cell.name, *cell.askable] if cell.use_homes else [cell.name], 1)
        )

        def lacking_id(name: ItemName) -> int | None:
            # One that the trace never asks for takes room and backhaul all the same.
            item = catalogue.numbers.get(name.resource, ~name_number(name.resource))
            return item if homes.is_here(name.resource, 0) and item not in cell.held else None

        for name, segment, likely_size in filter(None, cell.tracker.wishes(now, lacking_id)):
            items = catalogue.slices_of(name.resource)
            parts = [
                (each, int(catalogue.sizes[each]), int(catalogue.footprints[each]))
                for each in items
            ]
            for item, size, footprint in parts or [
                (~name_number(name.resource), likely_size, likely_size)
            ]:
                if footprint > cell.allowance.left(now):
                    return
                if cell.keeper and item not in cell.held:
                    cell.keeper.identify(item, segment)
                    cell.offer(item, footprint, True)
                    self._count_placement(cell, ORIGIN, size, now)

    def _count_placement(self, cell: SimulatedCell, source: int, size: int, now: float) -> None:
        self.traffic.add_placement(source, size, now)
        if source != SIBLING:
            cell.allowance.spend(size, now)

    def _tell_siblings(self, now: float) -> None:
        self._told_at = now
        for cell in self.cells:
            for name in cell.tracker.outbox.due(list(cell.askable)):
                self.cells[cell.askable[name]].tracker.hear(cell.tracker.outbox.take_for(name))

    def _fetch(
        self,
        cell: SimulatedCell,
        item: int,
        size: int,
        for_viewer: bool,
        segment: Segment | None = None,
    ) -> int:
        source, home = ORIGIN, cell.homes[item]
        for sibling, fetches in self._route_for(cell, item):
            if segment:
                sibling.tracker.hear(cell.tracker.outbox.take_for(sibling.name))
            if item in sibling.held:
                source = SIBLING
            elif fetches:
                source = RELAYED
            else:
                continue
            at_home = sibling.homes[item] == sibling.place
            if segment:
                sibling.identify(item, segment)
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
        name = self._catalogue.name_of(item)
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
