"""Gathers rows from any number of files, then writes them out as one trace."""

from typing import BinaryIO

import numpy as np

from edgeproxy.errors import UserError
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.simulate.reading.assumptions import tally_assumptions
from edgeproxy.simulate.reading.extents import Extents, Integers, read_extents
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.items import MAX_SLICES_A_ROW, SlicedItems, WholeItems
from edgeproxy.simulate.reading.objects import Objects
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.ordering import RECORD, RecordFile
from edgeproxy.simulate.reading.rows import RowFilter, Rows
from edgeproxy.simulate.reading.selection import select_requests
from edgeproxy.simulate.reading.times import Times
from edgeproxy.simulate.reading.urls import Urls, split_request_lines
from edgeproxy.simulate.reading.viewers import Viewers
from edgeproxy.simulate.trace import Trace


class TraceBuilder:
    def __init__(self, options: ReadOptions, findings: Findings, scratch: BinaryIO) -> None:
        self._sliced = options.slice
        self._findings = findings
        self._records = RecordFile(scratch)
        self._times = Times(options.date_order, findings)
        self._urls = Urls(options.ignore_query)
        self._objects = Objects()
        self._viewers = Viewers(findings)
        self._formats: dict[str, None] = {}
        self._first_file: dict[bool, str] = {}
        """The first file with times, under True, and the first without, under False."""

    def begin_file(self, name: str) -> None:
        self._findings.begin_file(name)
        self._times.begin_file()

    def add(self, rows: Rows) -> None:
        self._formats[rows.layout.format] = None
        self._check_times_are_everywhere_or_nowhere(rows)
        split_request_lines(rows)
        row_filter = RowFilter(rows)
        statuses = select_requests(rows, row_filter)
        records = np.zeros(len(rows), RECORD)
        if "time" in rows.columns:
            records["time"], records["days_if_month_first"] = self._times.read(rows)
            row_filter.drop(np.isnan(records["time"]), Reason.BAD_TIME)
        extents = read_extents(rows, statuses, row_filter)

        kept = row_filter.kept
        if not kept.any():
            return
        if not kept.all():
            rows, records, statuses = rows.only(kept), records.compress(kept), statuses[kept]
            extents = Extents._make(column[kept] for column in extents)
        self._findings.lines_judged += len(rows)
        urls = self._urls.read(rows)
        records["object"] = self._objects.add(urls, extents, statuses == 206, rows)
        self._viewers.read(rows, records)
        if self._sliced:
            records["first_slice"], records["last_slice"] = _slices(extents, rows)
        tally_assumptions(rows, statuses, extents, self._sliced)
        self._records.append(records)

    def _check_times_are_everywhere_or_nowhere(self, rows: Rows) -> None:
        files = self._first_file
        files.setdefault("time" in rows.columns, self._findings.file)
        if len(files) > 1:
            raise UserError(
                f"{files[True]} has times and {files[False]} has none, so they cannot be merged; "
                "name the column with --column time=NAME, or keep the order with --column time="
            )

    def finish(self, spool: BinaryIO) -> Trace:
        findings = self._findings
        object_urls, object_sizes = self._objects.finish(findings)
        if not (object_sizes >= 0).any():
            raise findings.nothing_usable()
        month_first, cells = self._times.finish(), self._viewers.finish()
        has_times = True in self._first_file
        if not has_times:
            findings.note("There is no time column, so requests keep the order of their lines.")
        items = (SlicedItems if self._sliced else WholeItems)(object_urls, object_sizes)
        row_count = request_count = 0
        for records in self._records.in_time_order(month_first):
            records = records.compress(object_sizes[records["object"]] >= 0)
            for requests in items.requests(records, self._viewers.of(records, row_count)):
                if not has_times:
                    requests["time"] = np.arange(request_count, request_count + len(requests))
                spool.write(requests.tobytes())
                request_count += len(requests)
            row_count += len(records)
        spool.flush()
        urls, slice_indexes, sizes = items.finish()
        return Trace(
            urls=urls,
            slice_indexes=slice_indexes,
            sizes=sizes,
            cells=cells,
            request_count=request_count,
            spool=spool,
            has_times=has_times,
            formats=list(self._formats),
            skipped=findings.skipped,
            notes=findings.notes,
        )


def _slices(extents: Extents, rows: Rows) -> tuple[Integers, Integers]:
    """Returns each row's first and last slice. One with no body still needed one for its head."""
    first = extents.start // SLICE_BYTES
    last = np.maximum((extents.stop - 1) // SLICE_BYTES, first)
    if (too_long := last - first >= MAX_SLICES_A_ROW).any():
        raise UserError(
            f"{rows.place(int(too_long.argmax()))}: the request covers over {MAX_SLICES_A_ROW:,} "
            "slices, which is the limit; remove the line, or leave out --slice"
        )
    return first, last
