"""The parameters of a generated trace, and the named presets of them."""

from dataclasses import dataclass
from typing import NamedTuple


class Row(NamedTuple):
    time: float
    client: str
    key: str
    size: int


@dataclass(frozen=True, kw_only=True)
class Workload:
    requests: int = 200_000
    titles: int = 10_000
    zipf: float = 0.8
    correlation: float = 0.0
    """The chance that a choice repeats the one before it."""
    drift: float = 0.0
    """How often, over the trace, each rank passes to a new title."""
    crowds: int = 0
    crowd_share: float = 0.5
    regional: float = 0.0
    """The part of the choices that follow the region's own ranking."""
    regions: int = 8
    sessions: bool = False
    viewers: int = 1000
    abandon: float = 0.05
    """The chance of leaving after a segment."""
    min_size: int = 1_000_000
    max_size: int = 20_000_000
    seed: int = 0


KINDS = {
    "zipf": Workload(),
    "correlated": Workload(correlation=0.5),
    "drift": Workload(drift=5),
    "flash-crowd": Workload(crowds=20),
    "regional": Workload(regional=0.7),
    "sessions": Workload(sessions=True, titles=500, viewers=200),
}
