"""Holds each response to what the manual promises of purges and of faults in a group."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from bench.chaos.site import Asset, body_of
from tests.support.wire import Response

WRONG, SHORT = "wrong bodies", "short bodies that looked whole"
FAILED, PURGED = "failures at healthy cells", "purged content served"
MUST_BE_ZERO = (WRONG, SHORT, FAILED, PURGED)
GOOD = "right and whole"
AT_FAULTY_CELL = "failures at a cell that was down or frozen"
FROM_ORIGIN = "failures of the origin or its link, passed on"
CHANGED = "bodies cut because the file had changed"
WITHIN_BOUND = "old copies from a cell that a purge reported as unreached, within the bound"
SMALLER_SIDE = "old copies after a purge that reached under half of the cells, and said so"
NO_ORIGIN = "stale copies while the origin failed, after a soft purge or one that a partition hid"
PASSING_ON_SECONDS = 3
"""How long a failure of the origin may take to reach a viewer: a sibling timeout, and a little."""
MAX_EXAMPLES = 8


class Asked(NamedTuple):
    cell: int
    asset: Asset
    variant: str
    first_byte: int | None
    last_byte: int | None
    at: float


@dataclass
class Purged:
    returned_at: float
    reached_half: bool
    deadlines: list[float]
    """For each cell: from when on no request may get an older version."""
    versions: dict[Asset, int] = field(default_factory=dict)
    soft: bool = False

    def allows_stale(self, cell: int) -> bool:
        return self.soft or self.deadlines[cell] > self.returned_at


class Judge:
    def __init__(self, cells: int) -> None:
        self.verdicts: Counter[str] = Counter()
        self.outcomes: Counter[str] = Counter()
        self.checked_bytes = 0
        self.examples: list[str] = []
        self.faulty_until = [-inf] * cells
        self._purges: defaultdict[Asset, list[Purged]] = defaultdict(list)

    def note_purge(self, purged: Purged) -> None:
        for asset in purged.versions:
            self._purges[asset].append(purged)

    def note(self, verdict: str, details: str) -> None:
        self.verdicts[verdict] += 1
        if verdict in MUST_BE_ZERO and self.verdicts[verdict] <= MAX_EXAMPLES:
            self.examples.append(f"{verdict}: {details}")

    def judge(self, asked: Asked, response: Response | None) -> None:
        """None stands for no response at all."""
        verdict, details = self._verdict(asked, response), ""
        if response is not None:
            self.outcomes[response.outcome] += 1
            self.checked_bytes += len(response.body)
        if verdict in MUST_BE_ZERO:
            got = response and (response.status, response.cut, len(response.body), response.headers)
            details = f"{asked}, {got}"
        self.note(verdict, details)

    def _verdict(self, asked: Asked, response: Response | None) -> str:
        if response is None or response.status not in (200, 206):
            return self._failure(asked, response)
        claimed = response.headers.get("x-version", "")
        expected = _expected(asked, response, int(claimed)) if claimed.isdigit() else None
        if expected is None or not expected.startswith(body := response.body):
            return WRONG
        if len(body) < len(expected) and not response.cut:
            return SHORT
        version = int(claimed)
        overtaken = [
            each for each in self._purges[asked.asset] if each.versions[asked.asset] > version
        ]
        if due := [each for each in overtaken if asked.at > each.deadlines[asked.cell]]:
            is_last_resort = response.outcome == "stale" and _origin_failed(asked)
            is_allowed = all(each.allows_stale(asked.cell) for each in due)
            return NO_ORIGIN if is_last_resort and is_allowed else PURGED
        if response.cut:
            return CHANGED if version < asked.asset.version else self._failure(asked, response)
        missed = [each for each in overtaken if asked.at > each.returned_at]
        if any(each.reached_half for each in missed):
            return WITHIN_BOUND
        return SMALLER_SIDE if missed else GOOD

    def _failure(self, asked: Asked, response: Response | None) -> str:
        if asked.at < self.faulty_until[asked.cell]:
            return AT_FAULTY_CELL
        return FROM_ORIGIN if response is not None and _origin_failed(asked) else FAILED


def _origin_failed(asked: Asked) -> bool:
    return asked.asset.failed_at > asked.at - PASSING_ON_SECONDS


def _expected(asked: Asked, response: Response, version: int) -> bytes | None:
    """None if the head is wrong already."""
    expected = whole = body_of(asked.asset, version, asked.variant)
    if response.status == 206:
        if asked.first_byte is None or asked.last_byte is None:
            return None
        expected = whole[asked.first_byte : asked.last_byte + 1]
        stated = re.findall(r"\d+", response.headers.get("content-range", ""))
        last = asked.first_byte + len(expected) - 1
        if list(map(int, stated)) != [asked.first_byte, last, len(whole)]:
            return None
    return expected
