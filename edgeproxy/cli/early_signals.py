"""Keeps a reload or a log rotation from killing a cell that is still starting."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_FATAL_UNLESS_HANDLED = (signal.SIGHUP, signal.SIGUSR1)


@contextmanager
def held() -> Iterator[None]:
    """The signals wait until `deliver` is called."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _FATAL_UNLESS_HANDLED)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def deliver() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _FATAL_UNLESS_HANDLED)
