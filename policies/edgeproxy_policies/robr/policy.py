"""The `robr` policy: its options, and the game that they set up."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Literal

import numpy as np

from edgeproxy.plugin import FloatArray, Limits, Placement, Problem, Result, TextFile
from edgeproxy_policies.checks import require_between
from edgeproxy_policies.reading import by_cell, held_now
from edgeproxy_policies.robr import demand
from edgeproxy_policies.robr.coverage import Coverage, overlaps
from edgeproxy_policies.robr.demand import Chunks
from edgeproxy_policies.robr.dynamics import Play, play
from edgeproxy_policies.robr.responses import Game
from edgeproxy_policies.robr.sites import Site, discs_of, read_sites, require_radius
from edgeproxy_policies.robr.titles import MAX_LAYERS, TitlePatterns

_FEW_ITEMS = 2000
_GAIN_AMONG_MANY = 0.001
"""The default `min_gain` with many items, or most turns would go on gains that nobody notices."""


@dataclass(frozen=True, kw_only=True)
class Robr:
    """Fewest bytes from the origin, where a viewer reaches only the cells that cover it."""

    sites: dict[str, Site] = field(default_factory=dict)
    """Where each cell stands, by its name. With no sites, all cells overlap."""
    sites_file: TextFile | None = None
    """The same as CSV, with the columns name, x and y (or lat and lon), and radius."""
    radius: float = 700.0
    """Metres of coverage, for a site that gives none."""
    pattern: str | list[str] = field(default_factory=list)
    """Paths with layers, such as /vod/{title}/{layer}/*. Any other object is one layer."""
    layers: list[str] = field(default_factory=list)
    """What stands for {layer}, lowest first. Unset, any number does."""
    coding: Literal["layered", "mdc"] = "layered"
    """Whether each layer builds on those below, or any description will do for any other."""
    quality: Literal["measured", "uniform", "linear", "inverse"] = "measured"
    """Demand by region: from each cell's requests, or by one of the paper's trends."""
    needed: list[int] = field(default_factory=list)
    """For a trend: how many layers or descriptions each quality takes. Unset, 1, 2, 3 and so on."""
    min_gain: float | None = None
    """A cell changes only to raise its saving by more than this fraction. Unset, 0 for up to 2,000
    items and 0.001 for more."""
    max_rounds: int = 50
    """Stop after this many turns a cell, even short of an equilibrium."""

    def __post_init__(self) -> None:
        require_radius(self.radius)
        require_between(0, 1, min_gain=self.min_gain)
        require_between(1, 10_000, max_rounds=self.max_rounds)
        if self.sites and self.sites_file:
            raise ValueError("both sites and sites_file are set; keep one of them")
        if self.needed != sorted(set(self.needed).intersection(range(1, MAX_LAYERS + 1))):
            raise ValueError(f"needed must rise from 1 to at most {MAX_LAYERS}, as in [3, 5, 8]")
        if self.needed and self.quality == "measured":
            raise ValueError(
                'needed applies only to a trend: set quality = "uniform", or remove it'
            )
        if not self.pattern and (self.layers or self.needed or self.coding == "mdc"):
            raise ValueError('layers, needed and coding = "mdc" need a pattern')
        # Bad sites and patterns are refused now, not at the first plan.
        _ = self._discs, self._patterns

    def first_limits(self) -> Limits:
        if not self._discs:
            return Limits()
        rows = zip(self._discs, overlaps(np.array(list(self._discs.values()))), strict=True)
        return Limits(siblings={name: list(compress(self._discs, row)) for name, row in rows})

    def plan(self, problem: Problem) -> Result:
        game, played = self.play(problem)
        chunks, coverage = game.chunks, game.coverage
        requests = game.lowest_demand.total_rate.sum() or 1
        neighbours = [len(coverage.neighbours_of(cell)) for cell in range(len(problem.cells))]
        return Result(
            placement=Placement.from_cells([chunks.items[row] for row in played.rows]),
            report={
                "residual_bytes_per_request": played.residuals[-1] / requests,
                "uncached_bytes_per_request": played.uncached / requests,
                "iterations": len(played.residuals) - 1,
                "changes": played.changes,
                "converged": played.converged,
                "regions": len(coverage.area),
                "layers": chunks.layer_count,
                "neighbours": by_cell(problem, neighbours),
            },
            # Of every site, so that a cell which missed this period still asks its neighbours.
            limits=self.first_limits(),
        )

    def play(self, problem: Problem) -> tuple[Game, Play]:
        game = self._game(problem)
        chunk_of = np.argsort(game.chunks.items)
        usual_gain = _GAIN_AMONG_MANY if len(problem.keys) > _FEW_ITEMS else 0
        return game, play(
            game,
            problem.capacity.tolist(),
            [chunk_of[held_now(problem, cell)] for cell in range(len(problem.cells))],
            seed=problem.seed,
            min_gain=usual_gain if self.min_gain is None else self.min_gain,
            max_rounds=self.max_rounds,
        )

    @cached_property
    def _discs(self) -> dict[str, FloatArray]:
        sites = read_sites(self.sites_file) if self.sites_file else self.sites
        return dict(zip(sites, discs_of(sites, self.radius), strict=True))

    @cached_property
    def _patterns(self) -> TitlePatterns:
        patterns = [self.pattern] if isinstance(self.pattern, str) else self.pattern
        return TitlePatterns(patterns, self.layers)

    def _coverage(self, problem: Problem) -> Coverage:
        if not self._discs:
            return Coverage.all_overlapping(len(problem.cells))
        if missing := [cell for cell in problem.cells if cell not in self._discs]:
            source = self.sites_file.path if self.sites_file else "sites"
            raise ValueError(f"{source}: the cell {missing[0]!r} has no site")
        return Coverage.of_discs(np.array([self._discs[cell] for cell in problem.cells]))

    def _game(self, problem: Problem) -> Game:
        coverage, mdc = self._coverage(problem), self.coding == "mdc"
        chunks = Chunks.arrange(problem, self._patterns.find(problem.keys), interchangeable=mdc)
        if self.quality == "measured":
            wanted = demand.measured(problem, chunks, coverage, interchangeable=mdc)
        else:
            needed = self.needed or range(1, max(chunks.layer_count, 1) + 1)
            wanted = demand.by_trend(problem, chunks, coverage, self.quality, needed)
        size = problem.size[chunks.items]
        return Game(coverage=coverage, chunks=chunks, demand=wanted, size=size, interchangeable=mdc)
