"""What cells say of their backhaul, put together for one of them or for the group."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec import Struct

from edgeproxy.admin.status.traffic import STEP_SECONDS, Flow, Period, summed_up
from edgeproxy.admin.status.views import BackhaulView, LinkView, ReadAhead, Use, Waits
from edgeproxy.observe.stats import Stats
from edgeproxy.observe.status import LinkStatus

MAX_LINKS = 20
UNCLASSIFIED = "unclassified"


class BackhaulHealth(Struct, kw_only=True):
    """What a period does not hold. Siblings exchange these: add fields only with defaults."""

    links: list[LinkStatus]
    read_ahead_bytes: dict[str, int]
    """Totals since the start, because a segment's fate may come long after its fetch."""

    @classmethod
    def of(cls, links: Sequence[LinkStatus], stats: Stats) -> "BackhaulHealth":
        notable = sorted(links, key=lambda each: (not each.away, -_bandwidth(each)))
        return cls(links=notable[:MAX_LINKS], read_ahead_bytes=dict(stats.read_ahead_bytes))


def backhaul_of(cells: Mapping[str, tuple[Period, BackhaulHealth | None]]) -> BackhaulView:
    """The backhaul of some cells, by name. One of the first release has only its period."""
    periods = [period for period, _ in cells.values()]
    told = {name: health for name, (_, health) in cells.items() if health is not None}
    links = _links(told)
    # Origins, and cells too, are taken to lie behind one link, which is as fast as the best seen.
    bandwidth = max(map(_bandwidth, links), default=0) or None
    by_class = [each.backhaul_bytes or {UNCLASSIFIED: each.origin_bytes} for each in periods]

    def use(sizes: list[int]) -> Use:
        seconds = (max(each.seconds, STEP_SECONDS) for each in periods)
        rate = sum(size / length for size, length in zip(sizes, seconds, strict=True))
        share = rate / bandwidth if bandwidth else None
        return Use(bytes=sum(sizes), bytes_per_second=rate, share_of_bandwidth=share)

    names = dict.fromkeys(name for each in by_class for name in each)
    return BackhaulView(
        links=links,
        bandwidth_bytes_per_second=bandwidth,
        total=use([sum(each.values()) for each in by_class]),
        classes={name: use([each.get(name, 0) for each in by_class]) for name in names},
        waits=_waits(periods),
        read_ahead=_read_ahead(list(told.values()), periods),
    )


def _bandwidth(link: LinkStatus | LinkView) -> float:
    return link.bandwidth_bytes_per_second or 0


def _links(cells: Mapping[str, BackhaulHealth]) -> list[LinkView]:
    by_origin: defaultdict[str, dict[str, LinkStatus]] = defaultdict(dict)
    for name in sorted(cells):
        for link in cells[name].links:
            by_origin[link.origin][name] = link
    return [_link(by_origin[origin]) for origin in sorted(by_origin)]


def _link(seen: Mapping[str, LinkStatus]) -> LinkView:
    # The best figures, since cells that share a link make each other's worse.
    fastest = max(seen.values(), key=_bandwidth)
    round_trips = (each.round_trip_seconds for each in seen.values())
    return LinkView(
        origin=fastest.origin,
        bandwidth_bytes_per_second=fastest.bandwidth_bytes_per_second,
        is_measured=fastest.is_measured,
        round_trip_seconds=min(filter(None, round_trips), default=None),
        away_for=[name for name, link in seen.items() if link.away],
    )


def _waits(periods: Sequence[Period]) -> Waits:
    waits = summed_up(Flow.of(each.backhaul_waits for each in periods if each.backhaul_waits))
    return Waits(
        requests=waits.requests,
        mean_seconds=waits.mean_seconds,
        p50_seconds=waits.p50_seconds,
        p99_seconds=waits.p99_seconds,
    )


def _read_ahead(cells: Sequence[BackhaulHealth], periods: Sequence[Period]) -> ReadAhead:
    fetched, used, wasted = (
        sum(each.read_ahead_bytes.get(name, 0) for each in cells)
        for name in ("fetched", "used", "wasted")
    )
    return ReadAhead(
        fetched_bytes=fetched,
        used_bytes=used,
        wasted_bytes=wasted,
        waiting_bytes=max(fetched - used - wasted, 0),
        lately_used_bytes=sum(each.read_ahead_used_bytes for each in periods),
    )
