"""Bounds how often optional work is done, so that a flood of requests pays little for it."""

BURST_SECONDS = 0.25


class Ration:
    def __init__(self, a_second: float) -> None:
        self._cost = 1 / a_second
        self.open_from = 0.0
        """The time from which there is some again."""

    def take(self, now: float, count: int = 1) -> bool:
        if now < self.open_from:
            return False
        self.open_from = max(self.open_from, now - BURST_SECONDS) + count * self._cost
        return True
