"""How fast bytes have lately arrived."""

from math import exp

from msgspec import Struct


class Throughput(Struct, gc=False):
    """Bytes a second, idle moments included. An arrival counts 1/e as much after `seconds`."""

    seconds: float
    last_arrival: float = 0.0
    _rate: float = 0.0

    def at(self, now: float) -> float:
        return self._rate * exp((self.last_arrival - now) / self.seconds)

    def add(self, size: int, now: float) -> None:
        self._rate, self.last_arrival = self.at(now) + size / self.seconds, now
