"""Starts a cell's policy: tries it, and puts its keeper in charge of eviction."""

import asyncio
import logging
from typing import NamedTuple

from edgeproxy.config import Config
from edgeproxy.errors import describe_raised, errors_placed, printable
from edgeproxy.loader.entry_points import load_plugin
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.capabilities import controls_of, demand_items, eviction_for, first_limits
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.planning.choice import Choice, choice_in
from edgeproxy.planning.limits import check_tenants
from edgeproxy.planning.process import try_policy
from edgeproxy.planning.worker_messages import Setup
from edgeproxy.plugin import Control, Limits, Policy, Site
from edgeproxy.units import counted

log = logging.getLogger(__name__)


class SiteDelays:
    """The delays as a keeper is told them. A reload changes them under a keeper that stays."""

    def __init__(self, config: Config, stats: Stats) -> None:
        self._stats, self._bandwidth = stats, config.origin_bandwidth
        self.take_from(config)

    def take_from(self, config: Config) -> None:
        self._delays = Delays(config.sibling_delay, config.origin_delay)

    def __call__(self) -> tuple[float, float]:
        return self._delays.given(self._stats.sibling_delay.value, self._stats.origin_delay.value)

    def bandwidth(self) -> float | None:
        """A delay that the operator has set is the whole cost, unless a bandwidth is set too."""
        measured = self._stats.origin_seconds_a_byte.value
        if self._bandwidth or not measured or self._delays.origin is not None:
            return self._bandwidth
        return max(1 / measured, 1)


class StartedPolicy(NamedTuple):
    limits: Limits
    """The limits that hold until the first plan."""
    plans: bool
    demand_items: int
    eviction: EvictionManager
    choice: Choice
    controls: list[Control]
    delays: SiteDelays


async def start_policy(config: Config, stats: Stats) -> StartedPolicy:
    """Tries the policy, and loads it in this process only if it has a keeper. Raises UserError."""

    def load() -> object:
        return load_plugin(config.policy, config.policy_options, config.option_directories)

    choice = await asyncio.to_thread(choice_in, config)
    with errors_placed(config.file):
        # The default is known to be light, so a plain cell need not wait for a process.
        if config.policy == Config.policy:
            policy = await asyncio.to_thread(load)
            limits, plans = first_limits(policy), isinstance(policy, Policy)
            tracked, controls = demand_items(policy, config.demand_items), controls_of(policy)
        else:
            result = await try_policy(policy_setup(config, ""))
            limits, plans = result.first_limits or Limits(), result.plans
            tracked, controls = result.demand_items, result.controls
            policy = await asyncio.to_thread(load) if result.keeps else None
        check_tenants(limits.tenants, config.routes)
        delays = SiteDelays(config, stats)
        eviction = _eviction(policy, config, stats, delays)
        return StartedPolicy(limits, plans, tracked, eviction, choice, controls, delays)


def describe_policy(config: Config, policy: StartedPolicy) -> str:
    """For the log. The options' values stay out of it, since a plugin's may be secrets."""
    options = ", ".join(map(printable, sorted(config.policy_options)))
    named = f"{config.policy!r} (options set: {options})" if options else repr(config.policy)
    if not policy.plans:
        return f"{named}, which makes no plans"
    period = config.plan_every
    every = f"{period.seconds:g}s" if period.seconds else counted(period.requests or 0, "request")
    return f"{named}, which plans every {every} once viewers come"


def _eviction(policy: object, config: Config, stats: Stats, delays: SiteDelays) -> EvictionManager:
    def note_failure(error: Exception) -> None:
        stats.keeper_failures += 1
        log.error(
            "the keeper of the policy %r %s; until a restart, the least recently used is evicted",
            *(config.policy, describe_raised(error)),
        )

    site = Site(
        capacity=config.capacity,
        history_items=config.demand_items,
        delays=delays,
        bandwidth=delays.bandwidth,
    )
    return eviction_for(config.policy, policy, site, note_failure)


def policy_setup(config: Config, planner: str) -> Setup:
    return Setup(
        planner=planner,
        policy=config.policy,
        options=dict(config.policy_options),
        option_directories=dict(config.option_directories),
        smoothing=config.smoothing,
        max_items=config.demand_items,
        sibling_delay=config.sibling_delay,
        origin_delay=config.origin_delay,
        timeout=config.plan_timeout,
    )
