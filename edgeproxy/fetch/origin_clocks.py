"""Notices an origin whose clock is wrong. Ages count from Date, so that spoils short lifetimes."""

from edgeproxy.observe.logs import Warnings
from edgeproxy.routing.origins import Origin
from edgeproxy.rules.dates import clock_offset, parse_date
from edgeproxy.rules.directives import parse_seconds
from edgeproxy.rules.fields import Fields

NOTABLE_SECONDS = 5
QUIET_SECONDS = 600


def clock_trouble(origin: Origin) -> str | None:
    offset = origin.clock_offset or 0
    if abs(offset) < NOTABLE_SECONDS:
        return None
    way, effect = "ahead of", "its Expires dates last too long for viewers"
    if offset < 0:
        way, effect = "behind", "shorter lifetimes are over on arrival"
    return (
        f"clock of the origin {origin.url} is {abs(offset):.0f} s {way} this cell's, so {effect}; "
        "set both clocks by NTP, or give a forced lifetime in [[route.lifetime]]"
    )


class OriginClocks:
    def __init__(self) -> None:
        self._warnings = Warnings(__name__, QUIET_SECONDS)
        self._latest: tuple[Origin, bytes | None] | None = None

    def check(self, origin: Origin, response: Fields, sent_at: float, now: float) -> None:
        stated = response.by_name.get(b"date")
        if (origin, stated) == self._latest:
            return
        self._latest = origin, stated
        if (date := parse_date(stated, now)) is not None:
            age = parse_seconds(response.get(b"age")) or 0
            origin.clock_offset = clock_offset(date, age, sent_at, now)
            if trouble := clock_trouble(origin):
                self._warnings.warn("the %s", trouble)
