"""A simulation's inputs: the shared parameters, the policies to compare and the group's layout."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from edgeproxy.config import Config
from edgeproxy.config.fill_windows import Window
from edgeproxy.units import Period

PERIODS_A_TRACE = 50
SHORTEST_PERIOD, LONGEST_PERIOD = 1000, 100_000


def default_period(request_count: int) -> Period:
    """Picks a planning period in requests, since traces' clocks differ by orders of magnitude."""
    requests = request_count // PERIODS_A_TRACE
    return Period(requests=min(max(requests, SHORTEST_PERIOD), LONGEST_PERIOD))


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The parameters that are the same for all runs of a simulation."""

    period: Period
    sibling_delay: float = 0.5
    origin_delay: float = 5.0
    warmup: float = 0.2
    smoothing: float = Config.smoothing
    demand_items: int = Config.demand_items
    origin_bandwidth: int | None = None
    """Bytes a second. With none, size costs no time."""
    fill_window: tuple[Window, ...] = ()
    fill_budget: int | None = None

    def warmup_requests(self, request_count: int) -> int:
        # 0.29 * 100 is a little less than 29.
        return min(int(request_count * self.warmup + 1e-6), request_count - 1)


@dataclass(frozen=True)
class Contender:
    label: str
    name: str
    options: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    cells: int
    capacity: int
