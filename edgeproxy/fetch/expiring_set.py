"""A bounded set whose members are forgotten after a while."""

from collections import OrderedDict
from collections.abc import Callable, Hashable

MAX_MEMBERS = 50_000


class ExpiringSet:
    """A set of hashes, so use it where a false member costs no more than a miss."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self._seconds = seconds
        self._clock = clock
        self._added: OrderedDict[int, float] = OrderedDict()

    def __contains__(self, member: Hashable) -> bool:
        added = self._added.get(hash(member))
        return added is not None and 0 <= self._clock() - added < self._seconds

    def add(self, member: Hashable) -> None:
        number = hash(member)
        self._added[number] = self._clock()
        self._added.move_to_end(number)
        if len(self._added) > MAX_MEMBERS:
            self._added.popitem(last=False)

    def renew(self, member: Hashable, seconds: float) -> bool:
        """Adds it unless that was done within so many seconds, and says whether it did."""
        added = self._added.get(hash(member))
        if is_due := added is None or not 0 <= self._clock() - added < seconds:
            self.add(member)
        return is_due

    def discard(self, member: Hashable) -> None:
        self._added.pop(hash(member), None)
