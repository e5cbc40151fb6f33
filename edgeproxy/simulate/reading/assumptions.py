"""Counts the rows about which something had to be assumed, for the report."""

from collections import Counter

from edgeproxy.simulate.reading.extents import Extents, Integers
from edgeproxy.simulate.reading.rows import Rows

_WITHOUT = {
    ("method",): "There is no method column, so every request was taken for a GET",
    ("status",): "There is no status column, so every answer was taken for a 200",
    ("method", "status"): "There is no method or status column, so every line was taken for a GET "
    "that was answered 200",
}


def tally_assumptions(rows: Rows, statuses: Integers, extents: Extents, sliced: bool) -> None:
    tally = rows.findings.tally
    for guess, count in Counter(filter(None, rows.columns.get("guess", ()))).items():
        tally(guess, count)
    if absent := tuple(role for role in ("method", "status") if role not in rows.columns):
        tally(_WITHOUT[absent], len(rows))
    host = rows.layout.names.get("host", "").lower()
    if host in ("host", "hostname") and rows.layout.format in ("csv", "jsonl"):
        tally(
            f"The column `{host}` was read as the URL's host; if it names the machine that logged "
            "the line, add --column host=",
            len(rows),
        )
    if rows.layout.format == "haproxy":
        tally("HAProxy's times have no zone, so they were read as UTC", len(rows))
    if rows.layout.counts_headers:
        tally(
            "The log's byte counts include headers, so sizes are a little high",
            int((extents.whole < 0).sum()),
        )
    unplaced = int(extents.lacks_offset.sum())
    if sliced:
        tally(
            "A 206 that does not say which bytes it held was taken to start at the first slice, "
            "which overstates hits",
            unplaced,
        )
    else:
        tally(
            "A 206 that does not say which bytes it held was charged as the whole object; "
            "log $sent_http_content_range or its like, and add --slice",
            unplaced,
        )
        tally(
            "A request for a range was charged as the whole object; --slice charges its slices",
            int(((statuses == 206) | (extents.start > 0)).sum()) - unplaced,
        )
    tally("A 304 was charged as a request for its object", int((statuses == 304).sum()))
