"""Decides which lines are viewers' requests that a cache could have answered."""

import re

import numpy as np
from numpy.typing import NDArray

from edgeproxy.simulate.reading.findings import Reason
from edgeproxy.simulate.reading.numbers import parse_number
from edgeproxy.simulate.reading.rows import ABSENT, RowFilter, Rows, each_distinct

_UNCACHEABLE = frozenset(
    (
        *("pass", "preflight", "bypass", "dynamic", "pipe", "synth", "private_nostore"),
        *("functiongeneratedresponse", "lambdageneratedresponse"),
    )
)
_STATUS = re.compile(r"([0-9]{1,3})(?:[.,]0+| \D*)?")
_UNREADABLE = -1


def select_requests(rows: Rows, row_filter: RowFilter) -> NDArray[np.int64]:
    """Drops the rows that are not cacheable requests from viewers. Returns every row's status."""
    columns = rows.columns
    if "source" in columns:
        row_filter.drop(each_distinct(columns["source"], _is_not_eyeball), Reason.NOT_A_VIEWER)
    if "at_edge" in columns:
        row_filter.drop(each_distinct(columns["at_edge"], _is_false), Reason.NOT_A_VIEWER)
    if rows.layout.format == "squid":
        row_filter.drop(each_distinct(columns["outcome"], _is_sibling_query), Reason.NOT_A_VIEWER)
    if "method" in columns:
        row_filter.drop(each_distinct(columns["method"], _is_not_get), Reason.METHOD)
    if "resource" in columns:
        row_filter.drop(each_distinct(columns["resource"], "OBJECT".__ne__), Reason.NOT_AN_OBJECT)
    statuses = np.full(len(rows), 200)
    if "status" in columns:
        statuses = each_distinct(columns["status"], _status)
        unwanted = ~np.isin(statuses, (200, 206, 304))
        row_filter.drop(statuses == _UNREADABLE, Reason.BAD_STATUS)
        row_filter.drop(statuses >= 400, Reason.ERROR)
        row_filter.drop(unwanted & (statuses >= 300), Reason.REDIRECT)
        row_filter.drop(unwanted, Reason.STATUS)
    if "outcome" in columns:
        row_filter.drop(each_distinct(columns["outcome"], _is_uncacheable), Reason.UNCACHEABLE)
    for role, reason in (("key", Reason.NO_KEY), ("cell", Reason.NO_CELL)):
        if role in columns and not all(columns[role]):
            row_filter.drop(np.array([not value for value in columns[role]]), reason)
    return statuses


def _is_not_eyeball(source: str) -> bool:
    return source.lower() not in ("eyeball", "")


def _is_false(at_edge: str) -> bool:
    return at_edge.lower() in ("false", "0")


def _is_sibling_query(outcome: str) -> bool:
    return outcome.startswith("UDP_")


def _is_not_get(method: str) -> bool:
    return method.upper() != "GET"


def _is_uncacheable(outcome: str) -> bool:
    return outcome.lower() in _UNCACHEABLE


def _status(text: str) -> int:
    found = _STATUS.fullmatch(text)
    if found or text in ABSENT:
        return int(found[1]) if found else 0
    number = parse_number(text, decimal_comma="," in text)
    return int(number) if number in range(100, 1000) else _UNREADABLE
