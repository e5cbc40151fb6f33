"""Gets a plan to every cell: from its planner, or later from a sibling or the registry."""

import asyncio
from collections import deque
from contextlib import suppress

from msgspec import Struct

from edgeproxy.config import Config
from edgeproxy.fleet.registry import Registry, RegistryError
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.messages import MalformedMessage
from edgeproxy.group.port import Answerer
from edgeproxy.group.sibling import Sibling
from edgeproxy.planning.choice import Choice
from edgeproxy.planning.follower import PlanFollower

SENT_AT_ONCE = 8
"""How many cells get a plan at once. With many more, a large one would outlast the timeout."""
MAX_FORMER_CHOICES = 16
_SUBJECT = b"plan"


class _Maker(Struct):
    """The fields of a plan that say where it comes from."""

    planner: str = ""
    policy: str = ""


class PlanSharing:
    """Shares plans. It fetches only those of this cell's policy, so none outlives a change."""

    def __init__(
        self,
        config: Config,
        choice: Choice,
        group: Group,
        follower: PlanFollower,
        registry: Registry | None,
    ) -> None:
        self._config, self._choice, self._group = config, choice, group
        self.follower, self._registry = follower, registry
        self._former: deque[Choice] = deque(maxlen=MAX_FORMER_CHOICES)
        self.adopting = asyncio.Lock()
        """Held while a plan is put into force, or the policy is changed."""
        self.answerers: dict[str, Answerer] = {messages.PLAN: self._answer_plan}
        group.me.choice = choice.digest

    def change(self, choice: Choice) -> None:
        """From now on, refuses the plans of cells that have yet to make the same change."""
        self._former.append(self._choice)
        self._choice, self._group.me.choice = choice, choice.digest

    @property
    def is_behind(self) -> bool:
        """Whether a sibling has a later plan, which this cell is about to fetch."""
        return self._latest_at_siblings()[0] > self.follower.plan_rank

    async def publish(self, plan: bytes, made_by: Choice) -> None:
        async with self.adopting:
            if made_by is not self._choice:
                return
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
        policy = self._choice.policy
        siblings = (each for each in self._group.live.values() if not self._lags(each))
        plans = [(s.hello.plan, s) for s in siblings if s.hello and s.hello.policy == policy]
        return max(plans, key=lambda pair: pair[0], default=((0, ""), None))

    async def _store(self, packed: bytes) -> None:
        if self._registry and self._registry.up:
            with suppress(RegistryError):
                sealed = self._group.link.keyring.seal(_SUBJECT, packed)
                await self._registry.store_plan(self._config.group, sealed)

    async def _load(self, registry: Registry) -> None:
        # The registry does not say which options its plan was made with.
        if not self._former and (sealed := await registry.load_plan(self._config.group)):
            packed = self._group.link.keyring.unseal(_SUBJECT, sealed)
            if packed is None:
                self._group.link.stats.rejected_messages["unauthenticated"] += 1
            else:
                await self._adopt(packed)

    def _lags(self, sibling: Sibling | None) -> bool:
        theirs = sibling and sibling.hello and sibling.hello.choice
        return theirs != self._choice.digest and any(theirs == each.digest for each in self._former)

    def _is_outdated(self, plan: _Maker) -> bool:
        # The first release states no choice, so its plans are judged by the policy's name.
        was_left = any(plan.policy == each.policy != self._choice.policy for each in self._former)
        return was_left or self._lags(self._group.live.get(plan.planner))

    async def _answer_plan(self, message: bytes) -> bytes:
        await self._take(message, of_any_policy=True)
        return b""

    async def _take(self, packed: bytes, *, of_any_policy: bool) -> None:
        encoded = await asyncio.to_thread(messages.unpack, packed)
        if self._former:
            planner = self._group.live.get(messages.decode(encoded, _Maker).planner)
            if planner and self._lags(planner):
                await self._group.probe(planner)  # It may have been reloaded since its last hello.
        async with self.adopting:
            if not (self._former and self._is_outdated(messages.decode(encoded, _Maker))):
                await self.follower.adopt(encoded, None if of_any_policy else self._choice.policy)

    async def _adopt(self, packed: bytes) -> None:
        try:
            await self._take(packed, of_any_policy=False)
        except MalformedMessage:
            self._group.link.stats.rejected_messages["malformed"] += 1
