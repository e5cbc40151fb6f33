"""Gets a plan to every cell: from its planner, or later from a sibling or the registry."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from edgeproxy.config import Config
from edgeproxy.fleet.registry import Registry, RegistryError
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.messages import MalformedMessage
from edgeproxy.group.sibling import Sibling
from edgeproxy.planning.follower import PlanFollower

SENT_AT_ONCE = 8
"""How many cells get a plan at once. With many more, a large one would outlast the timeout."""
_SUBJECT = b"plan"


@dataclass(eq=False, repr=False)
class PlanSharing:
    """Shares plans. It fetches only those of this cell's policy, so none outlives a change."""

    _config: Config
    _group: Group
    follower: PlanFollower
    _registry: Registry | None

    async def publish(self, plan: bytes) -> None:
        await self.follower.adopt(plan)
        if self._group.live or self._registry:
            packed = await self.follower.packed_plan()
            siblings = list(self._group.live.values())
            sending = self._group.call_each(siblings, messages.PLAN, packed, SENT_AT_ONCE)
            await asyncio.gather(sending, self._store(packed))

    async def run(self) -> None:
        has_asked_registry, expected = False, (0, "")
        while True:
            rank, holder = self._latest_at_siblings()
            own = self.follower.plan_rank
            # A plan that has only just been seen is most likely on its way here.
            if holder is not None and rank > own and (expected > own or not own[0]):
                [answer] = await self._group.call_each([holder], messages.LATEST_PLAN, b"")
                if isinstance(answer, bytes):
                    await self._adopt(answer)
            elif self._registry and self._registry.up and not (has_asked_registry or own[0]):
                with suppress(RegistryError):
                    await self._load(self._registry)
                    has_asked_registry = True
            expected = rank
            turns = len(self._group.live) // SENT_AT_ONCE
            await asyncio.sleep(2 * self._group.probe_seconds + turns * self._group.link.timeout)

    def _latest_at_siblings(self) -> tuple[tuple[int, str], Sibling | None]:
        policy = self._config.policy
        siblings = self._group.live.values()
        plans = [(s.hello.plan, s) for s in siblings if s.hello and s.hello.policy == policy]
        return max(plans, key=lambda pair: pair[0], default=((0, ""), None))

    async def _store(self, packed: bytes) -> None:
        if self._registry and self._registry.up:
            with suppress(RegistryError):
                sealed = self._group.link.keyring.seal(_SUBJECT, packed)
                await self._registry.store_plan(self._config.group, sealed)

    async def _load(self, registry: Registry) -> None:
        if sealed := await registry.load_plan(self._config.group):
            packed = self._group.link.keyring.unseal(_SUBJECT, sealed)
            if packed is None:
                self._group.link.stats.rejected_messages["unauthenticated"] += 1
            else:
                await self._adopt(packed)

    async def _adopt(self, packed: bytes) -> None:
        try:
            encoded = await asyncio.to_thread(messages.unpack, packed)
            await self.follower.adopt(encoded, only_of_policy=self._config.policy)
        except MalformedMessage:
            self._group.link.stats.rejected_messages["malformed"] += 1
