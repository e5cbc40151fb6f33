"""Which cells hold the items that viewers have lately asked for."""

from heapq import nlargest, nsmallest
from typing import Annotated
from urllib.parse import quote_from_bytes

from msgspec import Meta, Struct
from xxhash import xxh3_64_intdigest

from edgeproxy.admin.status.queries import ask_live
from edgeproxy.admin.status.views import ItemMap, MappedItem
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.observe.redaction import Redactor
from edgeproxy.pacing import paced
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.plan import spread_of
from edgeproxy.rules.keys import items_in
from edgeproxy.store.store import Store

BAND_ITEMS = 120
"""How many of the most wanted are shown, and how many of the rest."""
KEYS_BETWEEN_PAUSES = 1000


class Keys(Struct):
    keys: Annotated[list[bytes], Meta(max_length=10_000)]


class ItemStatus(Struct, array_like=True):
    """One item's demand and presence at one cell. Siblings exchange these: fields need defaults."""

    requests: int
    size: int
    held: bool


class ItemMapper:
    def __init__(self, group: Group, store: Store, demand: DemandCounter, redact: Redactor) -> None:
        self._group, self._store, self._demand, self._redact = group, store, demand, redact

    async def answer_wanted(self, _: bytes) -> bytes:
        return messages.encode(await self._wanted())

    async def answer_item_statuses(self, message: bytes) -> bytes:
        return messages.encode(self._item_statuses(messages.decode(message, Keys).keys))

    async def draw(self) -> ItemMap:
        """Makes the map: each cell names some items, then each is asked about those chosen."""
        group, named = self._group, await self._wanted()
        for theirs in (await ask_live(group, messages.WANTED, b"", dict[bytes, int])).values():
            for key, requests in theirs.items():
                named[key] = named.get(key, 0) + requests
        top = nlargest(BAND_ITEMS, named, key=named.__getitem__)
        keys = top + nsmallest(BAND_ITEMS, named.keys() - top, key=xxh3_64_intdigest)

        asking = messages.encode(Keys(keys))
        answers = await ask_live(group, messages.ITEM_STATUSES, asking, list[ItemStatus])
        by_cell = {each.label: row for each, row in answers.items() if len(row) == len(keys)}
        by_cell = dict(sorted({**by_cell, group.me.name: self._item_statuses(keys)}.items()))
        items = [
            self._item(key, dict(zip(by_cell, column, strict=True)))
            for key, *column in zip(keys, *by_cell.values(), strict=True)
        ]
        return ItemMap(
            cells=list(by_cell),
            most_wanted=sorted(items[: len(top)], key=_rank),
            sample=sorted(items[len(top) :], key=_rank),
        )

    async def _wanted(self) -> dict[bytes, int]:
        """The most wanted items, and those with the lowest hashes: a sample common to all."""
        keys, lately = self._demand.recent_keys(), self._demand.lately
        top: list[bytes] = []
        sample: list[bytes] = []
        async for batch in paced(keys, KEYS_BETWEEN_PAUSES):
            top = nlargest(BAND_ITEMS, {*top, *batch}, key=lambda key: (lately(key)[0], key))
            sample = nsmallest(2 * BAND_ITEMS, {*sample, *batch}, key=xxh3_64_intdigest)
        return {key: lately(key)[0] for key in top + sample}

    def _item_statuses(self, keys: list[bytes]) -> list[ItemStatus]:
        try:
            held = [all(map(self._store.holds, items_in(key))) for key in keys]
        except ValueError:
            raise messages.MalformedMessage("sent a malformed key") from None
        pairs = zip(keys, held, strict=True)
        return [ItemStatus(*self._demand.lately(key), is_held) for key, is_held in pairs]

    def _item(self, key: bytes, by_cell: dict[str, ItemStatus]) -> MappedItem:
        resource, space, rest = key.partition(b" ")
        shown = self._redact(resource)
        holders = [name for name, each in by_cell.items() if each.held]
        return MappedItem(
            key=(shown + space + self._redact(rest)).decode(errors="backslashreplace"),
            explain=f"key={quote_from_bytes(resource)}" if shown == resource else None,
            requests=sum(each.requests for each in by_cell.values()),
            bytes=max(each.size for each in by_cell.values()),
            holders=holders,
            spread=spread_of(len(holders), len(by_cell)),
        )


def _rank(item: MappedItem) -> tuple[int, str]:
    return -item.requests, item.key
