"""The JSON of /api/v1/group, /map and /explain. Add fields with defaults, never change one."""

from msgspec import Struct

from edgeproxy.observe.status import CellSummary


class Share(Struct, kw_only=True):
    """The totals of some requests. Times are to the first byte, and None if there was none."""

    requests: int
    bytes: int
    mean_seconds: float | None
    p50_seconds: float | None
    p99_seconds: float | None


class Traffic(Struct, kw_only=True):
    seconds: float
    """How far back these figures go."""
    requests_per_second: float
    total: Share
    sources: dict[str, Share]
    """The shares of own, sibling and origin. The total has the errors too."""
    errors: int
    origin_bytes: int
    """All that was read from origins, for siblings, read-ahead, plans and prefetches too."""


class Bytes(Struct, kw_only=True):
    """Body bytes sent to viewers, and read from origins. Siblings exchange these too."""

    sent_bytes: int
    origin_bytes: int


class Timeline(Struct, kw_only=True):
    step_seconds: float
    requests: dict[str, list[int]]
    """The requests from each source in each step, the oldest first."""


class LinkView(Struct, kw_only=True):
    """The link to an origin and its mirrors, with the best figures that any cell has."""

    origin: str
    bandwidth_bytes_per_second: float | None
    is_measured: bool
    round_trip_seconds: float | None
    away_for: list[str]
    """The cells that none of its origins answers."""


class Use(Struct, kw_only=True):
    bytes: int
    bytes_per_second: float
    share_of_bandwidth: float | None


class Waits(Struct, kw_only=True):
    """The origin requests that viewers waited for. Times include the body."""

    requests: int
    mean_seconds: float | None
    p50_seconds: float | None
    p99_seconds: float | None


class ReadAhead(Struct, kw_only=True):
    """Segments fetched before any viewer asked, since each cell's start."""

    fetched_bytes: int
    used_bytes: int
    wasted_bytes: int
    waiting_bytes: int
    lately_used_bytes: int
    """What was used in the time that `traffic` covers."""


class BackhaulView(Struct, kw_only=True):
    """Use and waits cover the same time as the `traffic` beside it."""

    links: list[LinkView]
    bandwidth_bytes_per_second: float | None
    """That of the fastest link, of which the shares are taken."""
    total: Use
    classes: dict[str, Use]
    waits: Waits
    read_ahead: ReadAhead


class CellView(Struct, kw_only=True):
    cell: CellSummary
    problems: list[str] = []
    traffic: Traffic | None = None
    loop_lag_seconds: float | None = None
    """The loop's longest lag in the time that `traffic` covers."""
    backhaul: BackhaulView | None = None


class GroupView(Struct, kw_only=True):
    traffic: Traffic
    timeline: Timeline
    cells: list[CellView]
    backhaul: BackhaulView | None = None
    warnings: list[str] = []
    """What the policy warns of, in the plan that this cell follows."""
    since_start: Bytes | None = None
    """Summed from each cell's start. None if one of them is of the first release."""


class MappedItem(Struct, kw_only=True):
    key: str
    """The item's key, with tokens redacted."""
    explain: str | None
    """The query for /api/v1/explain, unless the key had a token."""
    requests: int
    bytes: int
    holders: list[str]
    spread: str


class ItemMap(Struct, kw_only=True):
    cells: list[str]
    """The cells that answered."""
    most_wanted: list[MappedItem]
    sample: list[MappedItem]
    """An even sample of the other items that were asked for."""


class Copy(Struct, kw_only=True):
    variant: str
    status: int
    bytes: int | None
    slices: int
    slices_held: int
    age_seconds: float
    lifetime_seconds: float
    fresh: bool
    planned: bool
    cache_control: str
    joinable: bool | None = None
    """Whether slices from different fetches may be joined. The first release does not say."""
    sliceable: bool | None = None
    """Whether the origin also takes ranges."""


class ResourceStatus(Struct, kw_only=True):
    """What one cell knows of a resource."""

    name: str
    answered: bool = True
    copies: list[Copy] = []
    reason: str | None = None
    """The reason for the last thing that happened to it here, if the cell remembers."""
    why: str = ""
    origin_status: int | None = None
    seconds_ago: float | None = None
    validator_advised: str | None = None
    """The `validator` under which the versions that it has seen would be one file."""
    is_growing: bool = False


class Explanation(Struct, kw_only=True):
    key: str
    route: str
    home: str
    verdict: str
    notes: list[str]
    cells: list[ResourceStatus]
