"""Reads plain CSV into a trace."""

import csv
import sys
import tempfile
import zlib
from collections.abc import Callable, Sequence

import numpy as np

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.trace import REQUEST, Trace


def read_trace(
    paths: Sequence[str],
    options: ReadOptions,
    progress: Callable[[int, int | None], None] = lambda done, total: None,
) -> Trace:
    items: dict[str, int] = {}
    sizes: dict[str, int] = {}
    rows = []
    for path in paths:
        try:
            with sys.stdin if path == "-" else open(path) as file:
                for row in csv.DictReader(file):
                    key = row["key"]
                    sizes[key] = max(sizes.get(key, 0), int(row["size"]))
                    viewer = zlib.crc32(row["client"].encode())
                    rows.append((float(row["time"]), items.setdefault(key, len(items)), viewer))
        except (OSError, KeyError, ValueError) as error:
            raise UserError(f"cannot read {path}: {error}") from None
    requests = np.array(rows, REQUEST)
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    spool.write(requests[np.argsort(requests["time"], kind="stable")].tobytes())
    return Trace(
        urls=list(items),
        slice_indexes=[0] * len(items),
        sizes=list(sizes.values()),
        cells=[],
        request_count=len(rows),
        spool=spool,
        formats=["csv"],
    )
