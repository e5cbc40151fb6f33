"""Turns a moment into the time that a clock on the wall shows."""

import time


def local_seconds(moment: float) -> float:
    """Seconds since the epoch, moved so that each local midnight is a whole number of days."""
    try:
        return moment + time.localtime(moment).tm_gmtoff
    except (OverflowError, OSError, ValueError):
        return moment
