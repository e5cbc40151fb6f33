"""Cherkasova's Greedy-Dual-Size-Frequency, with a cost of 1 for every miss."""

from heapq import heappop, heappush, heapreplace

_Queued = tuple[float, int, int]
"""An entry of the heap: a priority, a turn that breaks ties by age, and a key."""


class _Held:
    __slots__ = ("priority", "queued_turn", "requests", "size", "turn")

    def __init__(self, size: int, inflation: float, turn: int) -> None:
        self.size = size
        self.requests = 1
        self.priority = inflation + 1 / size
        self.turn = self.queued_turn = turn


class Gdsf:
    """A GDSF keeper. Priorities only rise, so the heap learns of a hit when the item is on top."""

    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}
        self._queue: list[_Queued] = []
        self._inflation = 0.0
        self._turn = 0

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        held = self._held.get(key)
        if held is not None:
            self._turn = held.turn = self._turn + 1
            held.requests += 1
            held.priority = self._inflation + held.requests / held.size

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        return True

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        self._turn += 1
        held = self._held[key] = _Held(size or 1, self._inflation, self._turn)
        heappush(self._queue, (held.priority, held.turn, key))

    def evict(self) -> int:
        while True:
            priority, turn, key = self._queue[0]
            held = self._held.get(key)
            if held is None or held.queued_turn != turn:
                heappop(self._queue)
            elif held.turn != turn:
                held.queued_turn = held.turn
                heapreplace(self._queue, (held.priority, held.turn, key))
            else:
                heappop(self._queue)
                del self._held[key]
                self._inflation = priority
                return key

    def remove(self, key: int, /) -> None:
        del self._held[key]
        if len(self._queue) > 2 * len(self._held):
            self._queue = sorted(filter(self._is_current, self._queue))

    def _is_current(self, queued: _Queued) -> bool:
        held = self._held.get(queued[2])
        return held is not None and held.queued_turn == queued[1]
