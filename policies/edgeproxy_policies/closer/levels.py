"""Gives quality levels their own delays (Section 5.7), where the proxy measures one for all."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import translate

import msgspec
import numpy as np

from edgeproxy.plugin import Duration, Problem
from edgeproxy_policies.checks import require_not_negative


class Level(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    path: str
    """A pattern for its paths, in which * stands for anything, as in */1080p/*."""
    scale: float = 1.0
    """Its delays are this many times the group's."""
    sibling_delay: Duration | None = None
    """Instead of the group's."""
    origin_delay: Duration | None = None
    """Instead of the group's."""

    def __post_init__(self) -> None:
        if not self.path.startswith(("/", "*")):
            raise ValueError(f"path must begin with / or *, not {self.path!r}")
        require_not_negative(scale=self.scale)


def with_delays_of(levels: Sequence[Level], problem: Problem) -> Problem:
    """The problem with each item's delays set by the first level that matches it."""
    paths = [key.partition(" ")[0].partition("?")[0] for key in problem.keys]
    sibling, origin = problem.sibling_delay.copy(), problem.origin_delay.copy()
    for level in reversed(levels):
        matches = re.compile(translate(level.path)).match
        items = np.flatnonzero(list(map(bool, map(matches, paths))))
        for delays, usual, own in (
            (sibling, problem.sibling_delay, level.sibling_delay),
            (origin, problem.origin_delay, level.origin_delay),
        ):
            delays[items] = level.scale * (usual[items] if own is None else own)
    return replace(problem, sibling_delay=sibling, origin_delay=origin)
