"""Log lines on standard error."""

import logging
import time

QUIET_SECONDS = 5


def start_logging(level: str) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("edgeproxy").setLevel(level.upper())


class Warnings:
    """A logger for trouble that recurs with every request: each kind is logged now and then."""

    def __init__(self, logger: str, quiet_seconds: float = QUIET_SECONDS) -> None:
        self._quiet_seconds = quiet_seconds
        self._log = logging.getLogger(logger)
        self._quiet_until: dict[str, float] = {}

    def warn(self, template: str, *values: object) -> None:
        now = time.monotonic()
        if now >= self._quiet_until.get(template, now):
            self._quiet_until[template] = now + self._quiet_seconds
            self._log.warning(template, *values)
