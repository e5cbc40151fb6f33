"""The last thing that happened to each recent resource, for an operator who asks why."""

from collections import OrderedDict
from time import monotonic
from typing import NamedTuple

from edgeproxy.rules.reasons import Reason
from edgeproxy.store.index import SLICE_BITS, VARIANT_BITS

MAX_RESOURCES = 20_000
_ITEM_BITS = SLICE_BITS + VARIANT_BITS


class Event(NamedTuple):
    reason: Reason
    status: int | None
    """The status of the origin's response, if that decided."""
    seconds_ago: float


class RecentEvents:
    """The latest event of each resource, for which the id of any of its items stands."""

    def __init__(self) -> None:
        self._latest: OrderedDict[int, tuple[Reason, int | None, float]] = OrderedDict()

    def note(self, item_id: int, reason: Reason, status: int | None = None) -> None:
        latest, resource = self._latest, item_id >> _ITEM_BITS
        latest[resource] = reason, status, monotonic()
        latest.move_to_end(resource)
        if len(latest) > MAX_RESOURCES:
            latest.popitem(last=False)

    def of(self, item_id: int) -> Event | None:
        noted = self._latest.get(item_id >> _ITEM_BITS)
        return None if noted is None else Event(noted[0], noted[1], monotonic() - noted[2])
