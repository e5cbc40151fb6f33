"""What one viewing was like, worked out from the frames that the page showed."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple

from msgspec import Struct

from bench.viewers.site import FRAMES_A_SECOND, LADDER

FRAME_SECONDS = 1 / FRAMES_A_SECOND
REFRESH_SECONDS = 1 / 60
SHORTEST_STALL = 0.25
"""A frame that is less late than this is put down to the machine."""


class Frame(NamedTuple):
    shown: float
    """Seconds after the click."""
    position: float
    height: int
    number: int
    """Of the frames shown so far. A busy page does not hear of each."""


class Figures(Struct):
    """The defaults are those of a viewing that failed."""

    start: float = inf
    seek: float = inf
    stalls: float = inf
    stalled: float = inf
    bitrate: float = 0
    """Of the video, in Mbit/s."""
    origin: float = inf
    """In MB."""
    busy: float = 0
    """The machine's share of time meanwhile."""
    error: str = ""
    requests: Sequence[Any] = ()
    """The player's: the path, when it was sent, first answered and complete, and its bytes."""


class Viewing(Struct):
    profile: str
    player: str
    contender: str
    round: int
    warm: bool
    figures: Figures


def _began(frames: Sequence[Frame]) -> float:
    """The page reports from the second frame on, which shows that the first was not a still."""
    return max(frames[0].shown - FRAME_SECONDS, REFRESH_SECONDS)


def figures_of(started: Sequence[Frame], sought: Sequence[Frame]) -> Figures:
    steps = [*pairwise(started), *pairwise(sought)]
    delays = [b.shown - a.shown - (b.number - a.number) * FRAME_SECONDS for a, b in steps]
    stalls = [delay for delay in delays if delay >= SHORTEST_STALL]
    played = [(b.position - a.position, LADDER[a.height] / 1000) for a, b in steps]
    return Figures(
        start=_began(started),
        seek=_began(sought),
        stalls=len(stalls),
        stalled=sum(stalls),
        bitrate=sum(span * rate for span, rate in played) / sum(span for span, _ in played),
    )
