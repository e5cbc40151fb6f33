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
    seek: float = 0.0
    switch: float = 0.05
    """The chance of stepping down a rendition after a segment."""
    min_segments: int = 15
    max_segments: int = 150
    segment_seconds: float = 4.0
    pause: float = 10.0
    """The mean time between a viewer's sessions, at the busiest hour."""
    rhythm: float = 0.0
    urls: str = "folders"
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
    "clips": Workload(
        sessions=True,
        titles=8000,
        viewers=300,
        zipf=0.9,
        drift=2,
        abandon=0.15,
        min_segments=3,
        max_segments=20,
        segment_seconds=2,
        pause=1,
        urls="streams",
    ),
    "lectures": Workload(
        sessions=True,
        titles=60,
        viewers=150,
        zipf=0.6,
        abandon=0.006,
        seek=0.02,
        switch=0.01,
        min_segments=400,
        max_segments=900,
        segment_seconds=6,
        pause=60,
        urls="names",
    ),
    "episodes": Workload(
        sessions=True,
        titles=150,
        viewers=250,
        zipf=1,
        drift=0.5,
        abandon=0.015,
        seek=0.005,
        switch=0.15,
        min_segments=200,
        max_segments=400,
        urls="times",
    ),
    "days": Workload(
        sessions=True,
        titles=300,
        viewers=300,
        drift=0.3,
        abandon=0.03,
        pause=7200,
        rhythm=2,
        urls="queries",
    ),
}
