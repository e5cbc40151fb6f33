"""What siblings want of the backhaul, which the cells of a group are taken to share.

A cell asks only while it has work of a lower class for a slow link, so a miss costs no message.

Backing off on delay is not enough. Delay tells of a viewer only after the viewer has waited, and
homes that share a link would all back off from each other.
"""

import asyncio
from collections.abc import Mapping
from operator import attrgetter
from time import perf_counter
from typing import Annotated

from msgspec import Meta, Struct

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.transfer import Claim
from edgeproxy.group import messages
from edgeproxy.group.members import SIBLING_FAILURES, Group
from edgeproxy.group.messages import FarLink, LinkFigures
from edgeproxy.group.sibling import Sibling

SECONDS_A_SIBLING, SHORTEST_INTERVAL = 0.01, 0.035
"""So a cell asks a hundred times a second at most, however large its group."""
ANSWER_SECONDS = 0.03
"""How long work waits for the answers, before it goes ahead without."""
MAX_CLAIMS, MAX_SIBLINGS_TOLD, TELLING_SECONDS = 64, 32, 60
_NOTHING = messages.encode(None)


class ClaimsReport(Struct):
    claims: Annotated[list[Claim], Meta(max_length=MAX_CLAIMS)]
    bandwidths: dict[str, Annotated[float, Meta(ge=1, le=1e15)]]
    """What the cell has lately measured, by origin."""
    throughput: Annotated[float, Meta(ge=0, le=1e15)]


def report_of(claims: list[Claim], links: Mapping[str, OriginLink]) -> bytes:
    largest = sorted(claims, key=attrgetter("size"), reverse=True)[:MAX_CLAIMS]
    now = perf_counter()
    measured = {name: rate for name, each in links.items() if (rate := each.lately_measured(now))}
    throughput = sum(each.throughput.at(now) for each in links.values() if each.is_slow)
    return messages.encode(ClaimsReport(largest, measured, throughput))


class SiblingClaims:
    def __init__(self, group: Group, links: Mapping[str, OriginLink]) -> None:
        self._group, self._links = group, links
        self._reports: dict[str, tuple[float, ClaimsReport]] = {}
        self._asking: dict[str, asyncio.Task[None]] = {}
        self._asked_at = self._asking_since = 0.0
        self._told = ExpiringSet(TELLING_SECONDS, perf_counter)

    @property
    def _interval(self) -> float:
        return max(len(self._group.live) * SECONDS_A_SIBLING, SHORTEST_INTERVAL)

    def refresh(self, now: float) -> None:
        """Asks all again, if it is time."""
        if not self._group.live or now - self._asked_at < self._interval:
            return
        if not self._is_recent(self._asked_at, now):
            self._asking_since = now
        self._asked_at = now
        self._reports = {n: each for n, each in self._reports.items() if n in self._group.live}
        for name, sibling in self._group.live.items():
            if sibling.revision >= messages.SCHEDULING and name not in self._asking:
                self._asking[name] = asyncio.create_task(self._ask(name, sibling))

    def are_known(self, now: float) -> bool:
        if not self._group.live:
            return True
        has_answers = not self._asking or now - self._asking_since > ANSWER_SECONDS
        return has_answers and self._is_recent(self._asked_at, now)

    def claims(self, now: float) -> list[Claim]:
        return [
            Claim(max(each.ready_in - (now - at), 0), each.size, each.priority, each.age + now - at)
            for at, report in self._reports.values()
            if self._is_recent(at, now)
            for each in report.claims
        ]

    def throughput(self, now: float) -> float:
        return sum(
            each.throughput for at, each in self._reports.values() if self._is_recent(at, now)
        )

    def tell_of_far_link(self, origin: str, link: OriginLink) -> None:
        """Has siblings connect too, since the viewer's next request may have another home."""
        siblings = self._group.askable.values()
        if not 0 < len(siblings) <= MAX_SIBLINGS_TOLD or origin in self._told:
            return
        self._told.add(origin)
        news = FarLink(origin, LinkFigures(link.bandwidth, link.round_trip))
        self._group.notify(siblings, messages.FAR_LINK, messages.encode(news))

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()

    def _is_recent(self, moment: float, now: float) -> bool:
        return now - moment < 4 * self._interval

    async def _ask(self, name: str, sibling: Sibling) -> None:
        try:
            report = messages.decode(await sibling.call(messages.CLAIMS, _NOTHING), ClaimsReport)
        except SIBLING_FAILURES as error:
            self._group.note_failure(sibling, error)
        else:
            self._reports[name] = (now := perf_counter()), report
            for origin, link in self._links.items():
                theirs = (each.bandwidths.get(origin, 0) for _, each in self._reports.values())
                link.note_siblings(max(theirs), now, are_using_it=bool(report.claims))
        finally:
            del self._asking[name]
