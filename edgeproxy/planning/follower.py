"""This cell's side of placement: it reports its demand, and puts each plan into force."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from edgeproxy.errors import printable
from edgeproxy.group import messages
from edgeproxy.group.port import Answerer
from edgeproxy.observe.outcome import SOURCES
from edgeproxy.observe.status import FigureStatus, PlanStatus
from edgeproxy.pacing import paced
from edgeproxy.placement.demand import DemandCounter, most_wanted
from edgeproxy.placement.eviction import plannable_bytes
from edgeproxy.placement.plan import CurrentPlan, Plan, Report
from edgeproxy.planning.limits import LimitEnforcer
from edgeproxy.planning.plan_fetcher import PlanFetcher
from edgeproxy.plugin import Segment
from edgeproxy.proxy.cache import Cache
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import items_in
from edgeproxy.store.item import LARGEST_USUAL_FOOTPRINT
from edgeproxy.units import counted

log = logging.getLogger(__name__)


class PlanFollower:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        demand: DemandCounter,
        plan: CurrentPlan,
        fetcher: PlanFetcher,
    ) -> None:
        self._me, self._store, self._demand = cache.group.me, cache.store, demand
        self._current_plan, self._stats, self._clock = plan, cache.stats, cache.clock
        self.fetcher, self._tracker = fetcher, cache.tracker
        self.bandwidth: Callable[[], float | None] = lambda: None
        self.enforcer = LimitEnforcer(cache.store, router, cache.group)
        self._arrived_at: float | None = None
        self._planned: list[bytes] = []
        self._answered = dict.fromkeys(SOURCES, 0)
        self._adopting = asyncio.Lock()
        self.period_began = monotonic()
        self.encoded_plan = messages.encode(plan.plan)
        self._packed_plan: asyncio.Future[bytes] | None = None
        self.answerers: dict[str, Answerer] = {
            messages.REPORT: self._answer_report,
            messages.LATEST_PLAN: lambda _: self.packed_plan(),
        }

    @property
    def plan_rank(self) -> tuple[int, str]:
        """The plan's version and planner: both sides of a partition may reach one version."""
        return self._current_plan.plan.version, self._current_plan.plan.planner

    async def packed_plan(self) -> bytes:
        if self._packed_plan is None:
            packing = asyncio.to_thread(messages.pack, self.encoded_plan)
            self._packed_plan = asyncio.ensure_future(packing)
        return await asyncio.shield(self._packed_plan)

    async def report(self, max_items: int) -> bytes:
        """Ends the period, and says what was asked for most in it."""
        self.period_began = monotonic()
        forgotten, taken = self._demand.forgotten, self._demand.take()
        answered = self._newly_answered()
        tally = most_wanted(taken, max_items)
        held: list[bool] = []
        segments: list[Segment | None] = []
        has_video = self._tracker.has_seen_video
        async for keys in paced(list(tally.counts)):
            held += map(self._holds, keys)
            segments += (self._tracker.segment_of(items_in(key)[0]) for key in keys if has_video)
        capacity = plannable_bytes(self._store.eviction.capacity, LARGEST_USUAL_FOOTPRINT)
        report = Report.of(self._me.name, capacity, self._current_plan.plan.version, tally, held)
        report.unlisted = forgotten
        if tally is not taken:
            report.unlisted += sum(taken.counts.values()) - sum(report.counts)
        report.sibling_delay = self._stats.sibling_delay.value
        report.origin_delay = self._stats.origin_delay.value
        report.answered, report.segments = answered, segments
        report.origin_bandwidth = self.bandwidth()
        async for keys in paced(self._planned):
            report.lacking += (key for key in keys if not (key in tally.counts or self._holds(key)))
        del report.lacking[max_items:]
        return messages.encode(report)

    def _holds(self, key: bytes) -> bool:
        return all(map(self._store.holds, items_in(key)))

    def _newly_answered(self) -> dict[str, int]:
        before, outcomes = self._answered, self._stats.outcomes
        self._answered = {
            source: sum(outcomes[each].requests for each in kinds)
            for source, kinds in SOURCES.items()
        }
        return {source: count - before[source] for source, count in self._answered.items()}

    async def adopt(self, encoded: bytes, only_of_policy: str | None = None) -> None:
        """Swaps the plan in unless a later one is in force. Raises MalformedMessage."""
        plan = messages.decode(encoded, Plan)
        if only_of_policy not in (None, plan.policy):
            return
        async with self._adopting:
            if (plan.version, plan.planner) > self.plan_rank:
                await self._put_into_force(plan, encoded)

    async def _answer_report(self, message: bytes) -> bytes:
        encoded = await self.report(messages.decode(message, messages.ReportWanted).max_items)
        return await asyncio.to_thread(messages.pack, encoded)

    def drop_plan(self) -> None:
        """Goes back to having no plan. Its items are still to be released."""
        self._current_plan.swap(plan := Plan(), {})
        self.fetcher.follow([])
        self.encoded_plan, self._packed_plan = messages.encode(plan), None
        self._arrived_at, self._planned = None, []
        self._me.policy, self._me.plan = plan.policy, self.plan_rank

    async def release_items(self) -> None:
        await self._keep_room_for([])

    async def _put_into_force(self, plan: Plan, encoded: bytes) -> None:
        keys: list[bytes] = []
        places: dict[bytes, int] = {}
        async for some in paced(range(len(plan.keys))):
            keys += plan.keys_of(self._me.name, some)
            places |= plan.places_by_key(some)
        await self._keep_room_for(keys)
        for warning in plan.warnings:
            if warning not in self._current_plan.plan.warnings:
                log.warning("the policy %r warns: %s", plan.policy, printable(warning))
        former = self._current_plan.plan
        is_first = not former.version or former.policy != plan.policy
        self._current_plan.swap(plan, places)
        self.enforcer.impose(plan.limits)
        self.enforcer.note_plan()
        self.fetcher.follow(keys)
        self.encoded_plan, self._arrived_at, self._planned = encoded, self._clock(), keys
        self._packed_plan = None
        self._me.policy, self._me.plan = plan.policy, self.plan_rank
        log.log(
            logging.INFO if is_first else logging.DEBUG,
            "%s plan of the policy %r is in force: number %d, from %r, with %s for this cell",
            "the first" if is_first else "a new",
            *(plan.policy, plan.version, plan.planner, counted(len(keys), "item")),
        )

    async def _keep_room_for(self, keys: list[bytes]) -> None:
        eviction, id_of = self._store.eviction, self._store.id_of
        # Unlike a set, a dictionary of numbers is not searched for garbage.
        item_ids: dict[int, None] = {}
        async for some in paced(keys):
            try:
                item_ids |= {id_of(name): None for key in some for name in items_in(key)}
            except ValueError:
                raise messages.MalformedMessage("sent a plan with a malformed key") from None
        async for planned in paced(list(eviction.plan)):
            eviction.amend_plan({each for each in planned if each not in item_ids}, set())
        async for listed in paced(list(item_ids)):
            eviction.amend_plan(set(), {each for each in listed if not eviction.is_planned(each)})

    def status(self) -> PlanStatus:
        plan = self._current_plan.plan
        outlook = plan.outlook
        return PlanStatus(
            version=plan.version,
            planner=plan.planner,
            policy=plan.policy,
            age_seconds=None if self._arrived_at is None else self._clock() - self._arrived_at,
            duration_seconds=plan.duration,
            items=len(self._planned),
            moved_bytes=dict(self._stats.moved_bytes),
            figures=[FigureStatus(each.name, each.of, each.value) for each in plan.figures],
            predicted={"own": outlook.own, "sibling": outlook.sibling} if outlook else {},
            copies=outlook.copies if outlook else {},
            measured=outlook.measured if outlook else {},
            last_predicted=outlook.last_predicted if outlook else {},
            warnings=plan.warnings,
        )
