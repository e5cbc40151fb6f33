"""What the status page and `edgeproxy status` both say of the backhaul."""

from edgeproxy.admin.status.views import BackhaulView, LinkView, ReadAhead, Use, Waits
from edgeproxy.admin.status.words import NOTHING, Rows, delay, percent, some_cells
from edgeproxy.units import counted, format_size

CLASSES = {
    "viewer": "Viewers",
    "read_ahead": "Read-ahead",
    "background": "Background",
    "unclassified": "Older cells",
}
AWAY_ADVICE = (
    "What the group holds is still served, past its lifetime too where that is allowed; other "
    "requests fail. Check the link and the origin, and do not purge until it is back. To keep a "
    "library playable for days, see docs/recipes/poor-link.md in the manual."
)


def bit_rate(bytes_per_second: float | None) -> str:
    if bytes_per_second is None:
        return NOTHING
    return f"{format_size(bytes_per_second * 8).removesuffix('B')}bit/s"


def away_notices(backhaul: BackhaulView) -> list[str]:
    return [
        f"The origin {each.origin} is away: it does not answer {some_cells(each.away_for)}."
        for each in backhaul.links
        if each.away_for
    ]


def link_rows(backhaul: BackhaulView) -> Rows:
    return [("Link to", "Bandwidth", "Round trip")] + [
        (
            f"{each.origin} (away)" if each.away_for else each.origin,
            _bandwidth(each),
            delay(each.round_trip_seconds),
        )
        for each in backhaul.links
    ]


def _bandwidth(link: LinkView) -> str:
    if link.bandwidth_bytes_per_second is None:
        return "not measured yet"
    how = "measured" if link.is_measured else "set"
    return f"{bit_rate(link.bandwidth_bytes_per_second)}, {how}"


def classes_of(backhaul: BackhaulView) -> dict[str, Use]:
    """In the order of urgency, and less any that only a later release knows."""
    return {name: backhaul.classes[name] for name in CLASSES if name in backhaul.classes}


def use_rows(backhaul: BackhaulView) -> Rows:
    labelled = [(CLASSES[name], use) for name, use in classes_of(backhaul).items()]
    return [("Used for", "Fetched", "Rate", "Of link")] + [
        (label, format_size(use.bytes), bit_rate(use.bytes_per_second), _share(use))
        for label, use in [*labelled, ("All", backhaul.total)]
    ]


def _share(use: Use) -> str:
    return NOTHING if use.share_of_bandwidth is None else percent(use.share_of_bandwidth, 1)


def load(backhaul: BackhaulView) -> str:
    rate, bandwidth = bit_rate(backhaul.total.bytes_per_second), backhaul.bandwidth_bytes_per_second
    return f"{rate} of {bit_rate(bandwidth)}" if bandwidth else rate


def facts(backhaul: BackhaulView) -> Rows:
    return [("Viewers' waits", _waits(backhaul.waits)), *_read_ahead(backhaul.read_ahead)]


def _waits(waits: Waits) -> str:
    if not waits.requests:
        return "none lately"
    return (
        f"median {delay(waits.p50_seconds)}, p99 {delay(waits.p99_seconds)}, "
        f"over {counted(waits.requests, 'origin request')}"
    )


def _read_ahead(read: ReadAhead) -> Rows:
    if not read.fetched_bytes:
        return [("Read ahead", "nothing yet")]
    fates = {"Used": read.used_bytes, "Wasted": read.wasted_bytes, "Waiting": read.waiting_bytes}
    return [("Read ahead", f"{format_size(read.fetched_bytes)} since the cells started")] + [
        (fate, f"{format_size(size)} ({percent(size, read.fetched_bytes)})")
        for fate, size in fates.items()
    ]
