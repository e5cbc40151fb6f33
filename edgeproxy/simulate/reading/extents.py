"""Reads what each row says about its object's size, and about which bytes of it were sent."""

import math
import re
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.findings import Reason
from edgeproxy.simulate.reading.numbers import could_be_either, parse_number, whole_numbers
from edgeproxy.simulate.reading.rows import ABSENT, RowFilter, Rows, each_distinct
from edgeproxy.units import parse_size

Integers = NDArray[np.int64]

MAX_OBJECT_BYTES = 1 << 40
UNKNOWN = -1
_BAD = -2
_AMBIGUOUS = -3

_WITH_UNIT = re.compile(r"(.*\d)\s*([kmgt]i?b?|b|bytes?)", re.IGNORECASE)
_RANGE = re.compile(
    r"(?:bytes(=| ))?\s*(\d{1,13})-(\d{1,19})?(?:/(?:(\d{1,13})|\*))?|\[(\d{1,13}), ?(\d{1,13})\]"
)
_NO_OFFSET = re.compile(r"(?:bytes=)?(?:-\d+|[\d -]+,[\d ,-]+)|bytes \*/\d+")


class Extents(NamedTuple):
    whole: Integers
    """The object's size, or `UNKNOWN`."""
    least: Integers
    """A lower bound on the object's size, or `UNKNOWN` for a 304."""
    start: Integers
    stop: Integers
    lacks_offset: NDArray[np.bool_]
    """Whether the row is a 206 that does not say which part it was."""


def read_extents(rows: Rows, statuses: Integers, row_filter: RowFilter) -> Extents:
    size, sent, length = (_sizes(rows, role, row_filter) for role in ("size", "bytes", "length"))
    first, last, total, answered = _ranges(rows, statuses == 206, row_filter)
    unchanged = statuses == 304
    is_partial = (statuses == 206) | (first >= 0)

    # A 304's own length is that of its empty body, or of its head.
    size[unchanged & (size == 0)] = UNKNOWN
    sent[unchanged] = length[unchanged] = UNKNOWN
    whole = np.where(total >= 0, total, size)
    whole = np.where((whole < 0) & ~is_partial, length, whole)

    start = np.maximum(first, 0)
    limits = np.stack([sent, length, np.where(last >= 0, last + 1 - start, UNKNOWN)])
    count = np.where(limits >= 0, limits, MAX_OBJECT_BYTES).min(axis=0)
    is_counted = (limits >= 0).any(axis=0)
    stop = np.where(is_counted, start + count, np.maximum(whole, start))
    least = np.where(is_counted, np.maximum(stop, np.where(answered, last + 1, 0)), whole)
    least = np.where(length >= 0, np.maximum(least, start + length), least)
    stop[unchanged] = 0

    row_filter.drop((whole < 0) & (least < 0) & ~unchanged, Reason.BAD_SIZE)
    starts_past_end = (first >= whole) & (whole >= 0)
    row_filter.drop(starts_past_end | (least > MAX_OBJECT_BYTES), Reason.BAD_RANGE)
    return Extents(whole, least, start, stop, is_partial & (first < 0))


def _sizes(rows: Rows, role: str, row_filter: RowFilter) -> Integers:
    texts = rows.columns.get(role)
    if texts is None:
        return np.full(len(rows), UNKNOWN)
    unit = rows.layout.unit(role) if _WITH_UNIT.fullmatch("1" + rows.layout.unit(role)) else ""
    sizes = whole_numbers(texts) if unit in ("", "b", "bytes") else None
    if sizes is None:
        parse = partial(_parse_size, unit=unit, decimal_comma=rows.layout.decimal_comma)
        sizes = each_distinct(texts, parse)
    if (ambiguous := (sizes == _AMBIGUOUS) & row_filter.kept).any():
        first = int(ambiguous.argmax())
        raise UserError(
            f"{rows.place(first)}: the size {texts[first]} could have a decimal mark or a "
            "thousands separator; write sizes as whole bytes, with no separators"
        )
    bad = (sizes < UNKNOWN) | (sizes > MAX_OBJECT_BYTES)
    row_filter.drop(bad, Reason.BAD_SIZE)
    return np.where(bad, UNKNOWN, sizes)


def _parse_size(text: str, unit: str, decimal_comma: bool) -> int:
    if text in ABSENT:
        return UNKNOWN
    if spelled := _WITH_UNIT.fullmatch(text[:60]):
        text, unit = spelled.groups()
    factor = 1 if unit.lower() in ("", "b", "byte", "bytes") else parse_size("1" + unit)
    if could_be_either(text):
        mark_is_decimal = ("," in text) == decimal_comma
        # Bytes have no fractions, and larger units are seldom counted in thousands.
        if mark_is_decimal == (factor == 1) or (factor == 1 and "." in text):
            return _AMBIGUOUS
    size = parse_number(text, decimal_comma) * factor
    if not 0 <= size <= MAX_OBJECT_BYTES or (factor == 1 and size != math.floor(size)):
        return _BAD
    return round(size)


def _ranges(
    rows: Rows, is_206: NDArray[np.bool_], row_filter: RowFilter
) -> tuple[Integers, Integers, Integers, NDArray[np.bool_]]:
    """Returns each row's first and last byte, object size, and whether that range was answered."""
    columns = rows.columns
    texts = columns.get("range")
    if texts is None and "range_start" in columns:
        pairs = zip(columns["range_start"], columns.get("range_end", [""] * len(rows)), strict=True)
        texts = [
            "" if first in ABSENT else f"{first}-{'' if last in ABSENT else last}"
            for first, last in pairs
        ]
    ranges = np.full((len(rows), 4), UNKNOWN)
    if texts is not None and any(texts):
        # A server may answer a request for a range with the whole object.
        applies = is_206 if "status" in columns else slice(None)
        ranges[applies] = each_distinct(texts, _parse_range)[applies]
        row_filter.drop(ranges[:, 0] == _BAD, Reason.BAD_RANGE)
    first, last, total, answered = ranges.T
    return first, last, total, answered > 0


def _parse_range(text: str) -> tuple[int, int, int, int]:
    found = _RANGE.fullmatch(text)
    if found is None:
        is_valid = text in ABSENT or bool(_NO_OFFSET.fullmatch(text))
        return UNKNOWN if is_valid else _BAD, UNKNOWN, UNKNOWN, False
    first, total = int(found[2] or found[5]), int(found[4] or UNKNOWN)
    last = min(int(found[3] or found[6] or UNKNOWN), MAX_OBJECT_BYTES)
    is_valid = not 0 <= last < first and total <= MAX_OBJECT_BYTES
    return first if is_valid else _BAD, last, total, found[1] != "="
