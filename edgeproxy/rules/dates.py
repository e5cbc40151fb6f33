"""HTTP dates (RFC 9110 section 5.6.7). `email.utils` accepts much that a cache must refuse."""

import re
from datetime import UTC, datetime
from email.utils import formatdate

from edgeproxy.rules.parse_cache import ParseCache

_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rb"(?P<month>%b)" % b"|".join(_MONTHS)
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_FORMS = [
    re.compile(form % {b"month": _MONTH, b"time": _TIME})
    for form in (
        rb"[a-z]{3}, (?P<day>\d\d) %(month)b (?P<year>\d{4}) %(time)b gmt",
        rb"[a-z]{3,6}day, (?P<day>\d\d)-%(month)b-(?P<year>\d\d) %(time)b gmt",
        rb"[a-z]{3} %(month)b (?P<day>[ \d]\d) %(time)b (?P<year>\d{4})",
    )
]


def parse_date(value: bytes | None, now: float) -> float | None:
    return _IN_THE_USUAL_FORM[value] or _parse(value, _FORMS, now) if value else None


def _parse(value: bytes, forms: list[re.Pattern[bytes]], now: float) -> float | None:
    """Parse a date in one of these forms, or return None. Only a two-digit year needs `now`."""
    match = next((found for form in forms if (found := form.fullmatch(value.lower()))), None)
    if match is None:
        return None
    year = int(match["year"])
    if len(match["year"]) == 2:
        latest = datetime.fromtimestamp(now, UTC).year + 50
        year = latest - (latest - year) % 100
    month = _MONTHS.index(match["month"]) + 1
    day, hour, minute, second = map(int, match.group("day", "hour", "minute", "second"))
    try:
        return datetime(year, month, day, hour, minute, min(second, 59), tzinfo=UTC).timestamp()
    except ValueError:
        return None


_IN_THE_USUAL_FORM = ParseCache[bytes, float | None](lambda value: _parse(value, _FORMS[:1], 0))


def format_date(moment: float) -> bytes:
    return formatdate(moment, usegmt=True).encode()


def clock_offset(date: float, age: int, sent_at: float, answered_at: float) -> int:
    """How many seconds Date shows the origin's clock to be ahead: 0 if it may be right.

    A cache on the way may have kept Date, which is then old by Age, or have renewed it.
    """
    if date > answered_at + 1:
        return round(date - answered_at)
    return round(date + age - sent_at) if date + age < sent_at - 2 else 0
