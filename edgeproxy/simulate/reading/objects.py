"""The distinct objects of a trace, and the best that its lines say about their sizes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.extents import UNKNOWN, Extents
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.rows import Rows

MAX_ITEMS = 10_000_000
MAX_URL_CHARACTERS = 2_000_000_000
"""The limit on the length of all the distinct URLs together."""

_WHOLE, _LEAST, _SEEN_IN_FULL = range(3)
_TOTALS = ("Total", "TOTAL", "total", "Grand Total")


@dataclass(slots=True)
class _Unsized:
    file: str
    line_number: int
    lines: int = 0


class _Numbering(dict[str, int]):
    characters = 0

    def __missing__(self, url: str) -> int:
        self.characters += len(url)
        number = self[url] = len(self)
        return number


class Objects:
    def __init__(self) -> None:
        self._numbers = _Numbering()
        self._facts = np.full((3, 1024), UNKNOWN)
        self._unsized: dict[int, _Unsized] = {}
        """The 304s for objects whose size no line has given yet."""

    def add(
        self, urls: list[str], extents: Extents, is_206: NDArray[np.bool_], rows: Rows
    ) -> NDArray[np.intp]:
        """Records what the rows say about sizes, and returns each row's object number."""
        objects = np.fromiter(map(self._numbers.__getitem__, urls), np.intp, len(urls))
        if len(self._numbers) > MAX_ITEMS or self._numbers.characters > MAX_URL_CHARACTERS:
            raise UserError(
                f"{rows.place(-1)}: over the limit of {MAX_ITEMS:,} distinct objects, or "
                f"{MAX_URL_CHARACTERS:,} characters in their URLs; give a shorter log, or add "
                "--ignore-query if queries hold tokens"
            )
        while len(self._numbers) > self._facts.shape[1]:
            self._facts = np.hstack([self._facts, np.full_like(self._facts, UNKNOWN)])
        facts = self._facts
        np.maximum.at(facts[_WHOLE], objects, extents.whole)
        np.maximum.at(facts[_LEAST], objects, extents.least)
        facts[_SEEN_IN_FULL, objects[~is_206 & (extents.least >= 0)]] = True
        unsized = (facts[_WHOLE, objects] < 0) & (facts[_LEAST, objects] < 0)
        for index in np.flatnonzero(unsized).tolist():
            first = _Unsized(rows.findings.file, rows.numbers[index])
            self._unsized.setdefault(int(objects[index]), first).lines += 1
        return objects

    def finish(self, findings: Findings) -> tuple[list[str], NDArray[np.int64]]:
        """Returns each object's URL and size, which may be `UNKNOWN`."""
        urls = list(self._numbers)
        if total := next((name for name in _TOTALS if name in self._numbers), None):
            findings.note(f"{total!r} was read as a key; if that row sums the others, remove it.")
        self._numbers.clear()
        whole, least, seen_in_full = self._facts[:, : len(urls)]
        sizes = np.where(whole >= 0, whole, least)
        for number, first in self._unsized.items():
            if sizes[number] < 0:
                place = f"{first.file}, line {first.line_number}"
                findings.skip_at(Reason.UNSIZED, place, f"GET {urls[number]} 304", first.lines)
        if in_part := np.count_nonzero((whole < 0) & (least >= 0) & (seen_in_full < 0)):
            findings.note(
                f"Only parts were logged for {in_part:,} of the objects, so their sizes are "
                "the largest seen and may be too small."
            )
        return urls, sizes
