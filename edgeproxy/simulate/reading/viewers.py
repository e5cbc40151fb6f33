"""Records where each request arrived: at a named cell, or from a client."""

import re
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError, printable
from edgeproxy.simulate.reading.findings import Findings
from edgeproxy.simulate.reading.rows import Rows, each_distinct

MAX_CELLS = 1024
MAX_CELL_NAME_CHARACTERS = 256

_AFTER_AN_ADDRESS = re.compile(
    r"(\d{1,3}(?:\.\d{1,3}){3})[:,].*|\[([\da-fA-F:.]++)\]:\d+|([\da-fA-F]*+:[\da-fA-F:.]++),.*"
)
_PORT_OR_LIST = re.compile(r",|:(?<=\]:)|:(?<=\.\d:)|:(?<=\.\d\d:)|:(?<=\.\d\d\d:)")
_NO_CLIENT = [zlib.crc32(b""), zlib.crc32(b"-")]


class Viewers:
    """Records each row's cell and client, since only the end shows whether cells can be used."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._cells: dict[str, int] = {}
        self._file_without_cells: str | None = None
        self._some_clients: set[int] = set()
        self._anonymous = 0
        self._places: NDArray[np.intp] | None = None

    def read(self, rows: Rows, records: NDArray[Any]) -> None:
        if "client" in rows.columns:
            encoded = map(str.encode, _addresses(rows.columns["client"]))
            records["client"] = np.fromiter(map(zlib.crc32, encoded), np.uint32, len(rows))
        clients = records["client"][~np.isin(records["client"], _NO_CLIENT)]
        self._anonymous += len(rows) - len(clients)
        if len(clients) and len(self._some_clients) < 2:
            self._some_clients |= {int(clients.min()), int(clients.max())}
        if "cell" in rows.columns:
            records["cell"] = each_distinct(
                rows.columns["cell"], lambda name: self._cell(name, rows)
            )
        else:
            self._file_without_cells = self._file_without_cells or self._findings.file

    def _cell(self, name: str, rows: Rows) -> int:
        number = self._cells.setdefault(name, len(self._cells))
        if number >= MAX_CELLS or len(name) > MAX_CELL_NAME_CHARACTERS:
            raise UserError(
                f"{rows.place(rows.columns['cell'].index(name))}: over the limit of {MAX_CELLS:,} "
                f"cells, or {MAX_CELL_NAME_CHARACTERS} characters in a name; to spread requests "
                f"by that column instead, add --column client={rows.layout.names['cell']}"
            )
        return number

    def finish(self) -> list[str]:
        """Returns the cells' names, or none if requests are to be spread by client."""
        note = self._findings.note
        if len(self._cells) > 1 and not self._file_without_cells:
            names = sorted(self._cells, key=_natural_order)
            self._places = np.argsort([self._cells[name] for name in names])
            return list(map(printable, names))
        if self._cells and self._file_without_cells:
            note(
                f"{self._file_without_cells} names no cells, so all requests were spread by client."
            )
        elif self._cells and self._some_clients:
            note("Every line names the same cell, so requests were spread by client.")
        if not self._some_clients:
            note(
                "The trace tells neither clients nor cells apart, so requests were spread evenly, "
                "the same way on every run; --column client=NAME names a column of clients."
            )
        elif self._anonymous:
            note(f"Requests with no client ({self._anonymous:,}) were spread evenly.")
        elif len(self._some_clients) == 1:
            note("Every request has the same client, so all arrive at one cell.")
        return []

    def of(self, records: NDArray[Any], first_position: int) -> NDArray[Any]:
        """Returns the trace's `viewer` field, for records that are in their final order."""
        if self._places is not None:
            return np.take(self._places, np.asarray(records["cell"], np.intp))
        clients: NDArray[np.uint32] = records["client"]
        if not self._anonymous:
            return clients
        positions = np.arange(first_position, first_position + len(records), dtype=np.uint64)
        return np.where(np.isin(clients, _NO_CLIENT), _scrambled(positions), clients)


def _addresses(clients: list[str]) -> list[str]:
    """Drops ports and the proxies of a forwarded list, which would make one viewer several."""
    text = "\n".join(clients)
    if not (("," in text or ":" in text) and _PORT_OR_LIST.search(text)):
        return clients
    return [
        found[found.lastindex or 0] if (found := _AFTER_AN_ADDRESS.fullmatch(client)) else client
        for client in clients
    ]


def _scrambled(numbers: NDArray[np.uint64]) -> NDArray[np.uint32]:
    """Hashes the numbers, since round robin would tie objects to cells when a trace repeats."""
    for _ in range(2):
        numbers = (numbers ^ (numbers >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return (numbers >> np.uint64(32)).astype(np.uint32)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name
