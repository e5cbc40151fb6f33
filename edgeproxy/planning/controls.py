"""The values that operators have given to controls. Every cell keeps all, and the latest wins."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from xxhash import xxh3_64_hexdigest

from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.port import Answerer
from edgeproxy.group.sibling import Sibling
from edgeproxy.placement.capabilities import MAX_CONTROLS
from edgeproxy.plugin import Control
from edgeproxy.store.directory import CONTROLS
from edgeproxy.store.disk import Disk

log = logging.getLogger(__name__)

MAX_ORDERS = 2 * MAX_CONTROLS
"""Leaves room for the controls of former policies and options. The oldest order goes first."""

Values = dict[tuple[str, str], float]
"""By a control's `name` and `of`."""


# Both are part of the disk format and of the protocol: add fields only with defaults.
class ControlOrder(Struct, frozen=True, kw_only=True):
    policy: str
    name: str
    of: str
    value: Annotated[float, Meta(ge=-1e308, le=1e308)] | None
    """None hands the control back. The order stays, or a cell that was away would undo it."""
    stamp: Annotated[int, Meta(ge=0, lt=1 << 62)]
    """Milliseconds by the cell's clock, or more if it knew of a later order."""
    cell: str


class _Orders(Struct):
    orders: list[ControlOrder]


class ControlBook:
    def __init__(self, group: Group, disk: Disk, clock: Callable[[], float]) -> None:
        self._group, self._disk, self._clock = group, disk, clock
        self._orders: dict[tuple[str, str, str], ControlOrder] = {}
        self._writing = asyncio.Lock()
        self.changed = asyncio.Event()
        self.answerers: dict[str, Answerer] = {messages.CONTROLS: self._answer}

    def values(self, policy: str, controls: Iterable[Control]) -> Values:
        """The values that are set, each within its range, which a reload may have narrowed."""
        return {
            (each.name, each.of): min(max(order.value, each.least), each.most)
            for each in controls
            if (order := self._orders.get((policy, each.name, each.of))) and order.value is not None
        }

    async def load(self) -> None:
        try:
            if saved := await self._disk.read(partial(self._disk.directory.load, CONTROLS)):
                self._enter(self._merged(msgspec.json.decode(saved, type=_Orders).orders))
        except (msgspec.DecodeError, ValueError):
            log.warning("%s is damaged, and is passed over", CONTROLS)

    async def set(self, policy: str, control: Control, value: float | None) -> list[str]:
        """Records an order, and returns the siblings that it did not reach.

        Raises OSError if it cannot be saved, and then nothing changes."""
        await self._catch_up()
        async with self._writing:
            latest = max((each.stamp for each in self._orders.values()), default=0)
            order = ControlOrder(
                policy=policy,
                name=control.name,
                of=control.of,
                value=value,
                stamp=max(int(self._clock() * 1000), latest + 1),
                cell=self._group.me.name,
            )
            await self._save(merged := self._merged([order]))
            self._enter(merged)
        reached = await self._exchange(list(self._group.live.values()))
        return sorted(each.label for each in self._group.siblings if each not in reached)

    async def run(self) -> None:
        while True:
            await self._catch_up()
            await asyncio.sleep(self._group.probe_seconds)

    async def _catch_up(self) -> None:
        known = ("", self._group.me.controls)
        live = self._group.live.values()
        if others := {
            s.hello.controls: s for s in live if s.hello and s.hello.controls not in known
        }:
            await self._exchange(list(others.values()))

    async def _exchange(self, siblings: list[Sibling]) -> list[Sibling]:
        answers = await self._group.call_each(siblings, messages.CONTROLS, self._encoded())
        reached = []
        for sibling, answer in zip(siblings, answers, strict=True):
            if isinstance(answer, bytes):
                try:
                    await self._take(answer)
                    reached.append(sibling)
                except messages.MalformedMessage as error:
                    self._group.note_failure(sibling, error)
        return reached

    async def _answer(self, message: bytes) -> bytes:
        await self._take(message)
        return self._encoded()

    async def _take(self, message: bytes) -> None:
        orders = messages.decode(message, _Orders).orders
        async with self._writing:
            if (merged := self._merged(orders)) != list(self._orders.values()):
                self._enter(merged)
                with suppress(OSError):  # The disk reports it, and the sender has its copy.
                    await self._save(merged)

    def _merged(self, orders: Iterable[ControlOrder]) -> list[ControlOrder]:
        ranked = sorted((*self._orders.values(), *orders), key=_rank)
        return sorted({_key(each): each for each in ranked}.values(), key=_rank)[-MAX_ORDERS:]

    def _enter(self, orders: list[ControlOrder]) -> None:
        self._orders = {_key(each): each for each in orders}
        self._group.me.controls = xxh3_64_hexdigest(self._encoded())
        self.changed.set()

    def _encoded(self) -> bytes:
        return messages.encode(_Orders(list(self._orders.values())))

    async def _save(self, orders: list[ControlOrder]) -> None:
        encoded = msgspec.json.encode(_Orders(orders))
        await self._disk.change(partial(self._disk.directory.save, CONTROLS, encoded))


def _key(order: ControlOrder) -> tuple[str, str, str]:
    return order.policy, order.name, order.of


def _rank(order: ControlOrder) -> tuple[object, ...]:
    return order.stamp, order.cell, _key(order), repr(order.value)
