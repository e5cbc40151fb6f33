"""A batch of lines cut into columns: what every format is turned into."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeproxy.simulate.reading.columns import Columns
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.messages import is_message

ABSENT = frozenset(("", "-", "null", "NULL", "None", "NA", "N/A", "n/a", "#N/A", "\\N"))
SAMPLE_LINES = 16


@dataclass
class Rows:
    layout: Columns
    numbers: Sequence[int]
    lines: Sequence[str]
    columns: dict[str, list[str]]
    """Each column's trimmed values, by role. `guess` says what was guessed about a row."""
    findings: Findings

    def __len__(self) -> int:
        return len(self.numbers)

    def place(self, index: int) -> str:
        return self.findings.place(self.numbers[index])

    def only(self, wanted: NDArray[np.bool_]) -> "Rows":
        flags = wanted.tolist()
        columns = {role: list(compress(values, flags)) for role, values in self.columns.items()}
        numbers, lines = list(compress(self.numbers, flags)), list(compress(self.lines, flags))
        return Rows(self.layout, numbers, lines, columns, self.findings)


class RowFilter:
    """Drops unwanted rows, and counts each under the first reason that applies to it."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.kept = np.ones(len(rows), bool)

    def drop(self, unwanted: NDArray[np.bool_], reason: Reason) -> None:
        unwanted = unwanted & self.kept
        if unwanted.any():
            rows, first = self._rows, int(unwanted.argmax())
            rows.findings.skip(reason, rows.numbers[first], rows.lines[first], int(unwanted.sum()))
            self.kept &= ~unwanted


def each_distinct(values: Sequence[str], convert: Callable[[str], Any]) -> NDArray[Any]:
    """Converts the values, at the cost of one call for each distinct one."""
    if values[0] == values[-1] and values.count(values[0]) == len(values):
        return np.array([convert(values[0])]).repeat(len(values), axis=0)
    places = {value: place for place, value in enumerate(dict.fromkeys(values))}
    converted = np.array(list(map(convert, places)))
    return converted[np.fromiter(map(places.__getitem__, values), np.intp, len(values))]


def trimmed(values: Iterable[str]) -> list[str]:
    return list(map(str.strip, values))


def is_blank_or_comment(line: str) -> bool:
    return line.lstrip()[:1] in ("", "#")


def skip_unread(number: int, line: str, findings: Findings) -> None:
    """Counts a line that is not in its file's format."""
    if not is_blank_or_comment(line):
        findings.skip(Reason.MESSAGE if is_message(line) else Reason.MISSHAPEN, number, line)


def sample(lines: Sequence[str]) -> list[str]:
    """Returns a few lines from all over a batch, and its last."""
    return [*lines[: -1 : len(lines) // SAMPLE_LINES or 1], *lines[-1:]]
