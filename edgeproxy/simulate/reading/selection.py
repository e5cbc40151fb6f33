"""Decides which lines are viewers' requests that a cache could have answered."""

import re

import numpy as np
from numpy.typing import NDArray

from edgeproxy.simulate.reading.findings import Reason
from edgeproxy.simulate.reading.rows import ABSENT, Rows, Sieve, each_distinct

_UNCACHEABLE = frozenset(
    (
        *("pass", "preflight", "bypass", "dynamic", "pipe", "synth"),
        *("functiongeneratedresponse", "lambdageneratedresponse"),
    )
)
_STATUS = re.compile(r"([0-9]{1,3})(?:[.,]0+| \D*)?")
_UNREADABLE = -1


def select_requests(rows: Rows, sieve: Sieve) -> NDArray[np.int64]:
    """Returns the statuses."""
    columns = rows.columns
    if "source" in columns:
        sieve.drop(each_distinct(columns["source"], _is_not_eyeball), Reason.NOT_A_VIEWER)
    if rows.layout.format == "squid":
        sieve.drop(each_distinct(columns["outcome"], _is_sibling_query), Reason.NOT_A_VIEWER)
    if "method" in columns:
        sieve.drop(each_distinct(columns["method"], _is_not_get), Reason.METHOD)
    statuses = np.full(len(rows), 200)
    if "status" in columns:
        statuses = each_distinct(columns["status"], _status)
        unwanted = ~np.isin(statuses, (200, 206, 304))
        sieve.drop(statuses == _UNREADABLE, Reason.BAD_STATUS)
        sieve.drop(statuses >= 400, Reason.ERROR)
        sieve.drop(unwanted & (statuses >= 300), Reason.REDIRECT)
        sieve.drop(unwanted, Reason.STATUS)
    if "outcome" in columns:
        sieve.drop(each_distinct(columns["outcome"], _is_uncacheable), Reason.UNCACHEABLE)
    for role, reason in (("key", Reason.NO_KEY), ("cell", Reason.NO_CELL)):
        if role in columns and not all(columns[role]):
            sieve.drop(np.array([not value for value in columns[role]]), reason)
    return statuses


def _is_not_eyeball(source: str) -> bool:
    return source.lower() not in ("eyeball", "")


def _is_sibling_query(outcome: str) -> bool:
    return outcome.startswith("UDP_")


def _is_not_get(method: str) -> bool:
    return method.upper() != "GET"


def _is_uncacheable(outcome: str) -> bool:
    return outcome.lower() in _UNCACHEABLE


def _status(text: str) -> int:
    found = _STATUS.fullmatch(text)
    return int(found[1]) if found else 0 if text in ABSENT else _UNREADABLE
