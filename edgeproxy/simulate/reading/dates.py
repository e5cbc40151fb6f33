"""Parses dates and times as logs, programs and spreadsheets spell them."""

import math
import re
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

DAY_SECONDS = 86_400

_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], start=1)
    for length in (3, 4, None)
}
_FILLERS = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_COMMON_LOG = re.compile(
    r"(\d\d/[A-Za-z]{3}/\d{4}):([01]\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)( [+-]\d{4})?", re.ASCII
)
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    rf"\s*(?P<zone>(?:{'|'.join(_ZONE_HOURS)})\b)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*[a-z]{3,4}$)?)?"
)
_ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9}+)?Z?\n)*+", re.ASCII)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_UNREADABLE = (math.nan, math.nan)


def parse_moment(text: str) -> tuple[float, float]:
    """Parses a time into seconds since 1970, day first and month first: NaN for no such date.

    A time with no zone is in UTC, and one with no date is on 1 January 1970.
    """
    if text[4:5] == "-":
        try:
            parsed = datetime.fromisoformat(text)
            seconds = (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            return _parse_any(text)
        return seconds, seconds
    if common := _COMMON_LOG.fullmatch(text):
        day, hour, minute, second, zone = common.groups("")
        seconds = _midnight(day, zone) + int(hour) * 3600 + int(minute) * 60 + float(second)
        return seconds, seconds
    return _parse_any(text)


def iso_seconds(texts: list[str]) -> NDArray[np.float64] | None:
    """Parses a whole column of times quickly. None unless each is in ISO 8601 and in UTC."""
    lines = "\n".join(texts) + "\n"
    if not _ISO_LINES.fullmatch(lines) or lines.count("\n") != len(texts):
        return None
    try:
        moments = np.array(lines.replace("Z", "").splitlines(), "datetime64[us]")
    except ValueError:
        return None
    return moments.astype(np.int64) / 1e6


def is_time_of_day(text: str) -> bool:
    return ":" in text[1:3]


@lru_cache(64)
def _midnight(day: str, zone: str) -> float:
    return _parse_any(f"{day} 00:00{zone}")[0]


def _parse_any(text: str) -> tuple[float, float]:
    if len(text) > 100:
        return _UNREADABLE
    text = text.lower()
    clock = _CLOCK.search(text)
    if clock is None:
        return _parse_date(text)
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = int(clock["hours"] or 0) * 60 + int(clock["minutes"] or 0)
    offset = _ZONE_HOURS.get(clock["zone"], 0) * 60 + (-offset if clock["sign"] == "-" else offset)
    seconds = (hour * 60 + int(clock["minute"]) - offset) * 60
    fraction = float((clock["second"] or "0").replace(",", "."))
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    day_first, month_first = _parse_date(rest) if rest else (0.0, 0.0)
    return day_first + seconds + fraction, month_first + seconds + fraction


@lru_cache(256)
def _parse_date(text: str) -> tuple[float, float]:
    words = [word for word in re.findall(r"[a-z]+", text) if not _FILLERS.fullmatch(word)]
    numbers = re.findall(r"[0-9]+", text)
    if not words and len(numbers) == 1 and len(digits := numbers[0]) == 8:
        numbers = [digits[:4], digits[4:6], digits[6:]]
    if len(words) == 1 and words[0] in _MONTHS and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        seconds = _seconds(year, _MONTHS[words[0]], int(day))
        return seconds, seconds
    if words or len(numbers) != 3:
        return _UNREADABLE
    if len(numbers[0]) == 4:
        seconds = _seconds(numbers[0], int(numbers[1]), int(numbers[2]))
        return seconds, seconds
    first, second, year = int(numbers[0]), int(numbers[1]), numbers[2]
    return _seconds(year, second, first), _seconds(year, first, second)


def _seconds(year: str, month: int, day: int) -> float:
    if len(year) not in (2, 4):
        return math.nan
    # As POSIX reads a year of two digits.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return float((date(century + int(year), month, day).toordinal() - _EPOCH_DAY) * DAY_SECONDS)
    except (ValueError, OverflowError):
        return math.nan
