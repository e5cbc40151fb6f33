"""Makes the policy's process give way to the cell, should the two share a core."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

NICENESS = 5
TURN_SECONDS = 0.0005


@contextmanager
def in_short_turns() -> Iterator[None]:
    """Keeps turns short: the kernel ends one only at its tick, or when some thread wakes."""
    is_done = False

    def keep_waking() -> None:
        while not is_done:
            time.sleep(TURN_SECONDS)

    sys.setswitchinterval(TURN_SECONDS)
    threading.Thread(target=keep_waking, daemon=True).start()
    try:
        yield
    finally:
        is_done = True
