"""The cells of a group or a fleet, their health and their recent traffic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from msgspec import Struct

from edgeproxy.admin.status.backhaul import BackhaulHealth, backhaul_of
from edgeproxy.admin.status.queries import ask_live
from edgeproxy.admin.status.traffic import Period, TrafficRecorder, timeline_of, traffic_of
from edgeproxy.admin.status.views import BackhaulView, Bytes, CellView, GroupView
from edgeproxy.fleet.registry import Registry, RegistryError
from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.group.sibling import Sibling
from edgeproxy.observe.status import CellStatus, CellSummary, FleetStatus, summary_of
from edgeproxy.server.parsing import HttpError

MAX_PROBLEMS = 10
NOTABLE_LAG_SECONDS = 0.5


class CellHealth(Struct, kw_only=True):
    """One cell's health and traffic. Siblings exchange these: add fields only with defaults."""

    summary: CellSummary
    problems: list[str]
    window: Period
    timeline: dict[str, list[int]]
    longest_lag: float
    backhaul: BackhaulHealth | None = None
    since_start: Bytes | None = None


@dataclass(eq=False, repr=False)
class Overview:
    _group: Group
    _registry: Registry | None
    _address: str
    _status: Callable[[], CellStatus]
    _recorder: TrafficRecorder

    async def answer_health(self, _: bytes) -> bytes:
        return messages.encode(self._health())

    async def view(self) -> GroupView:
        answers = await ask_live(self._group, messages.HEALTH, b"", CellHealth)
        own = self._health()
        cells = [_view(own, self._address)] + [
            _view(answers[each], str(each.address))
            if each in answers
            else _unheard(each, own.summary.group)
            for each in self._group.siblings
        ]
        heard = [own, *answers.values()]
        return GroupView(
            traffic=traffic_of([each.window for each in heard]),
            timeline=timeline_of([each.timeline for each in heard]),
            cells=sorted(cells, key=lambda each: each.cell.name),
            backhaul=_backhaul(*heard),
            warnings=self._status().plan.warnings,
            since_start=_since_start(heard),
        )

    async def fleet_status(self) -> FleetStatus:
        """The cells of the fleet, which with no registry is this group. Raises HttpError."""
        if self._registry is not None:
            try:
                return FleetStatus(str(self._registry.url), await self._registry.cells())
            except RegistryError as error:
                raise HttpError(503, str(error)) from None
        own, siblings = summary_of(self._status()), self._group.siblings
        own.address = self._address
        answers = await ask_live(self._group, messages.SUMMARY, b"", CellSummary)
        cells = {each: CellSummary(group=own.group, name=each.label, up=False) for each in siblings}
        cells |= answers
        for sibling, cell in cells.items():
            cell.address = str(sibling.address)
        return FleetStatus(None, sorted([own, *cells.values()], key=lambda cell: cell.name))

    def _health(self) -> CellHealth:
        status, recorder = self._status(), self._recorder
        window = recorder.window()
        return CellHealth(
            summary=summary_of(status),
            problems=list(_problems(status, window, recorder.longest_lag))[:MAX_PROBLEMS],
            window=window,
            timeline=recorder.timeline(),
            longest_lag=recorder.longest_lag,
            backhaul=BackhaulHealth.of(status.links, recorder.stats),
            since_start=Bytes(
                sent_bytes=sum(each.bytes for each in status.outcomes.values()),
                origin_bytes=status.origin_bytes,
            ),
        )


def _view(health: CellHealth, address: str) -> CellView:
    health.summary.address = address
    return CellView(
        cell=health.summary,
        problems=health.problems,
        traffic=traffic_of([health.window]),
        loop_lag_seconds=health.longest_lag,
        backhaul=_backhaul(health) if health.backhaul else None,
    )


def _backhaul(*cells: CellHealth) -> BackhaulView:
    return backhaul_of({each.summary.name: (each.window, each.backhaul) for each in cells})


def _since_start(cells: list[CellHealth]) -> Bytes | None:
    told = [each.since_start for each in cells if each.since_start]
    if len(told) < len(cells):
        return None  # What the others fetched for their siblings would pass for a saving.
    return Bytes(
        sent_bytes=sum(each.sent_bytes for each in told),
        origin_bytes=sum(each.origin_bytes for each in told),
    )


def _unheard(sibling: Sibling, group: str) -> CellView:
    cell = CellSummary(group=group, name=sibling.label, address=str(sibling.address), up=sibling.up)
    why = "gives no figures; it may be of an older release" if sibling.up else sibling.trouble
    return CellView(cell=cell, problems=[why or "has not answered yet"])


def _problems(status: CellStatus, window: Period, lag: float) -> Iterator[str]:
    if not status.ready:
        yield "is starting or stopping"
    if status.cut_off:
        yield "is out of touch with most of its group"
    if status.registry is not None and not status.registry.up:
        yield "cannot reach the registry"
    yield from (f"has trouble with its disk: {each}" for each in status.store.troubles)
    if window.store_errors:
        yield f"has had disk errors ({window.store_errors:,})"
    if window.plan_failures:
        yield "has failed to make a plan; its log says why"
    if lag >= NOTABLE_LAG_SECONDS:
        yield f"has stalled for {lag:.1f} s"
    failing = (each.url for route in status.routes for each in route.origins if not each.up)
    away = (each.origin for each in status.links if each.away)
    for url in dict.fromkeys([*away, *failing]):
        yield f"had no answer from {url}"
