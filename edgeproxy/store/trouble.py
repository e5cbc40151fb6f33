"""What is wrong with the disk just now. Each spell of trouble is logged once."""

import errno
import logging
from enum import StrEnum
from time import monotonic

from edgeproxy.errors import OUT_OF_DESCRIPTORS
from edgeproxy.observe.stats import Stats

log = logging.getLogger(__name__)

LAPSE_SECONDS = 3
"""How long trouble must not have been met for it to be over."""
QUIET_SECONDS = 60
"""How long after a warning a new spell of the same trouble gets none."""


class Cause(StrEnum):
    """The cause of a disk's trouble. The values are labels of a metric: add, never change."""

    SPACE = "space"
    INODES = "inodes"
    QUOTA = "quota"
    READ_ONLY = "read-only"
    DESCRIPTORS = "descriptors"
    IO = "io"


_CAUSES: dict[int | None, Cause] = {
    errno.ENOSPC: Cause.SPACE,
    errno.EDQUOT: Cause.QUOTA,
    **dict.fromkeys((errno.EROFS, errno.EACCES, errno.EPERM), Cause.READ_ONLY),
    **dict.fromkeys(OUT_OF_DESCRIPTORS, Cause.DESCRIPTORS),
}


def cause_of(error: OSError) -> Cause:
    return _CAUSES.get(error.errno, Cause.IO)


class Troubles:
    def __init__(self, stats: Stats) -> None:
        self.words: dict[Cause, str] = {}
        self._gauges = stats.disk_trouble
        self._gauges.update(dict.fromkeys(Cause, False))
        self._began: dict[Cause, float] = {}
        self._met: dict[Cause, float] = {}
        self._warned: dict[Cause, float] = {}

    def note(self, cause: Cause, words: str) -> None:
        self._met[cause] = now = monotonic()
        self.words[cause], self._gauges[cause] = words, True
        if cause not in self._began:
            self._began[cause] = now
            if cause not in self._warned or now - self._warned[cause] >= QUIET_SECONDS:
                self._warned[cause] = now
                log.warning("%s", words)

    def began_within(self, cause: Cause, seconds: float) -> bool:
        return cause in self._began and monotonic() - self._began[cause] < seconds

    def let_lapse(self) -> None:
        now = monotonic()
        for cause in [each for each, met in self._met.items() if now - met > LAPSE_SECONDS]:
            del self._met[cause], self.words[cause]
            self._gauges[cause] = False
            if self._began.pop(cause) == self._warned[cause]:
                log.info("the disk's trouble (%s) is over", cause)
