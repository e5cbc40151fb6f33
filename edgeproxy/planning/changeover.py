"""Changes the policy of a running cell."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from edgeproxy.config import Config
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.planning.choice import choice_in
from edgeproxy.planning.follower import PlanFollower
from edgeproxy.planning.rounds import PlanningRounds
from edgeproxy.planning.sharing import PlanSharing
from edgeproxy.planning.startup import StartedPolicy, describe_policy, start_policy
from edgeproxy.store.handover import handed_over
from edgeproxy.store.store import Store

log = logging.getLogger(__name__)


class Changeover:
    def __init__(
        self,
        store: Store,
        demand: DemandCounter,
        follower: PlanFollower,
        sharing: PlanSharing,
        rounds: PlanningRounds,
        stats: Stats,
    ) -> None:
        self._store, self._demand, self._follower = store, demand, follower
        self._sharing, self._rounds, self._stats = sharing, rounds, stats

    async def prepare(self, config: Config) -> StartedPolicy:
        """Tries the policy if it or its options differ, and changes nothing. Raises UserError."""
        running = self._rounds.policy
        if await asyncio.to_thread(choice_in, config) == running.choice:
            return running
        started = await start_policy(self._as_running(config), self._stats)
        eviction = self._store.eviction
        # It knows what was used last. But a new one is the way to forget owners by degrees.
        if isinstance(eviction, LruEviction) and isinstance(started.eviction, LruEviction):  # noqa: SIM102
            if self._follower.enforcer.tenants in ([], started.limits.tenants):
                return started._replace(eviction=eviction)
        return started

    @asynccontextmanager
    async def changing_to(self, policy: StartedPolicy, config: Config) -> AsyncIterator[None]:
        """Puts the policy into force in the same turn as the body, which must not wait."""
        config, follower = self._as_running(config), self._follower
        is_new = policy is not self._rounds.policy
        async with AsyncExitStack() as stack:
            if is_new:
                await stack.enter_async_context(self._sharing.adopting)
                await stack.enter_async_context(handed_over(self._store, policy.eviction))
            yield
            policy.delays.take_from(config)
            self._rounds.change(policy, config)
            if is_new:
                self._sharing.change(policy.choice)
                self._demand.resize(policy.demand_items)
                follower.drop_plan()
                follower.enforcer.start_afresh(policy.limits)
                log.info("the policy is now %s", describe_policy(config, policy))
                await follower.release_items()

    def _as_running(self, config: Config) -> Config:
        running = self._rounds.config
        return replace(config, capacity=running.capacity, demand_items=running.demand_items)
