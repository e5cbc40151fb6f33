"""Reads the time column, and settles what single values leave open: the unit and the date order."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.dates import DAY_SECONDS, is_time_of_day, iso_seconds, parse_moment
from edgeproxy.simulate.reading.findings import Findings, example
from edgeproxy.simulate.reading.numbers import (
    are_digits,
    could_be_either,
    parse_number,
    whole_numbers,
)
from edgeproxy.simulate.reading.rows import Rows, each_distinct

Floats = NDArray[np.float64]

MAX_SECONDS = 1e11
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_COMPACT_DATES = (1970e10, 2200e10)
"""The range of numbers that are read as a date and time, as in 20240131235959."""
_SPREADSHEET_DAYS = (36_526, 73_051)
"""The range of a spreadsheet's day numbers for the years 2000 to 2099."""


class Times:
    def __init__(self, date_order: str | None, findings: Findings) -> None:
        self._given_order = date_order
        self._findings = findings
        self._first_showing: dict[str, str] = {}
        """The first date that is dmy, the first that is mdy and the first that is either."""
        self._unnamed_unit: float | None = None
        self._numbers_span = (math.inf, -math.inf)

    def begin_file(self) -> None:
        self._unnamed_unit = None

    def read(self, rows: Rows) -> tuple[Floats, Floats]:
        """Returns each row's seconds, or NaN, and the days to add if the month comes first."""
        texts = rows.columns["time"]
        if "date" in rows.columns:
            pairs = zip(rows.columns["date"], texts, strict=True)
            texts = [f"{day} {time}" if is_time_of_day(time) else time for day, time in pairs]
        shifts = np.zeros(len(texts))
        if (numbers := _plain_numbers(texts)) is not None:
            seconds = self._scaled(numbers, rows)
        elif (in_utc := iso_seconds(texts)) is not None:
            seconds = in_utc
        else:
            seconds, shifts = self._spelled(texts, rows)
        if "elapsed" in rows.columns:
            seconds = _started(seconds, rows)
        seconds[~(np.abs(seconds) < MAX_SECONDS)] = math.nan
        return seconds, shifts

    def finish(self) -> bool:
        """Returns whether the month comes first, in the dates that could be either."""
        least, most = self._numbers_span
        if _SPREADSHEET_DAYS[0] <= least <= most < _SPREADSHEET_DAYS[1]:
            self._findings.note(
                f"Times such as {least:.10g} were read as seconds; if they are a spreadsheet's "
                "days, format them as dates and save the file again."
            )
        showing = self._first_showing
        if showing.keys() == {"either"}:
            raise UserError(
                f"{showing['either']} could have the day or the month first, and no other date "
                "settles it; add --date-order dmy or --date-order mdy"
            )
        return "either" in showing and "mdy" in showing

    def _spelled(self, texts: list[str], rows: Rows) -> tuple[Floats, Floats]:
        parsed = each_distinct(texts, partial(self._parse, decimal_comma=rows.layout.decimal_comma))
        day_first, month_first, numbers = parsed.T
        if self._given_order:
            seconds = day_first if self._given_order == "dmy" else month_first
            shifts = np.zeros(len(texts))
        else:
            shifts = np.nan_to_num(np.rint((month_first - day_first) / DAY_SECONDS))
            self._witness("either", shifts != 0, texts, rows)
            self._witness("dmy", np.isnan(month_first) & ~np.isnan(day_first), texts, rows)
            self._witness("mdy", np.isnan(day_first) & ~np.isnan(month_first), texts, rows)
            seconds = np.where(np.isnan(day_first), month_first, day_first)
        return np.where(np.isnan(numbers), seconds, self._scaled(numbers, rows)), shifts

    def _parse(self, text: str, decimal_comma: bool) -> tuple[float, float, float]:
        """Parses a value as a day-first date, as a month-first date, and as a number."""
        if ":" in text:
            if is_time_of_day(text) and text[-4:].strip(" :.0123456789APMapm") == "":
                self._note_no_date(text)
            return (*parse_moment(text), math.nan)
        number = parse_number(text, decimal_comma and "." not in text)
        if math.isnan(number):
            return (*parse_moment(text), math.nan)
        if "," in text and could_be_either(text):
            self._findings.note(f"The time {text} was read as {number:g}.", topic="comma in time")
        return math.nan, math.nan, number

    def _note_no_date(self, text: str) -> None:
        if parse_moment(text)[0] < DAY_SECONDS:
            self._findings.note(
                f"Times such as {example(text)} have no date, so all were put on one day.",
                topic="no date",
            )

    def _witness(self, order: str, shown: NDArray[np.bool_], texts: list[str], rows: Rows) -> None:
        showing = self._first_showing
        if order not in showing and shown.any():
            first = int(shown.argmax())
            showing[order] = f"{rows.place(first)}: {example(texts[first])}"
            if showing.keys() >= {"dmy", "mdy"}:
                raise UserError(
                    f"{showing['dmy']} has the day first, but {showing['mdy']} has the month "
                    "first; write dates one way, or choose with --date-order"
                )

    def _scaled(self, numbers: Floats, rows: Rows) -> Floats:
        finite = numbers[np.isfinite(numbers)]
        if not len(finite):
            return np.full(len(numbers), math.nan)
        numbers = np.where(np.isfinite(numbers), numbers, math.nan)
        if named := _PER_SECOND.get(rows.layout.unit("time")):
            return _in_seconds(numbers, named)
        if self._unnamed_unit is None:
            # One unit for the file, since a unit for each value could reorder a count from zero.
            self._unnamed_unit = _unit_for(float(np.sort(finite)[len(finite) // 2]))
        if self._unnamed_unit == 0:
            return each_distinct([f"{number:.0f}" for number in numbers], _compact_date)
        if self._unnamed_unit == 1:
            least, most = self._numbers_span
            self._numbers_span = (min(least, finite.min()), max(most, finite.max()))
            return numbers
        seconds = _in_seconds(numbers, self._unnamed_unit)
        return np.where(seconds < MAX_SECONDS / 1e4, math.nan, seconds)


def _plain_numbers(texts: list[str]) -> Floats | None:
    if texts[0].isdigit() and (whole := whole_numbers(texts)) is not None:
        return np.where(whole < np.iinfo(np.int64).max, whole, math.nan)
    try:
        return np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return None


def _unit_for(typical: float) -> float:
    """Guesses the units in a second from a typical time since 1970. 0 means a compact date."""
    if _COMPACT_DATES[0] <= typical < _COMPACT_DATES[1]:
        return 0
    return next((unit for unit in (1, 1e3, 1e6) if typical < MAX_SECONDS * unit), 1e9)


def _in_seconds(numbers: Floats, per_second: float) -> Floats:
    """Converts to seconds, to the microsecond: beyond that, floats of today's dates are noise."""
    return np.rint(numbers / 1e3) / 1e6 if per_second == 1e9 else numbers / per_second


def _compact_date(digits: str) -> float:
    return parse_moment(f"{digits[:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:]}")[0]


def _duration(text: str) -> float:
    number = parse_number(text, decimal_comma=text.count(",") == 1)
    return number if 0 < number < MAX_SECONDS else 0.0


def _started(ended: Floats, rows: Rows) -> Floats:
    texts = rows.columns["elapsed"]
    taken: Floats = each_distinct(texts, _duration)
    if rows.layout.format == "squid":
        return (np.rint(ended * 1e3) - taken) / 1e3
    if are_digits(texts):
        # CloudFront writes three decimals. These are another server's, and may be milliseconds.
        return ended
    # CloudFront's clock has whole seconds, and fractions would only shuffle the lines of one.
    return ended - np.floor(taken)
