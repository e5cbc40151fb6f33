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
from edgeproxy_policies.robr.titles import MAX_LAYERS, TitlePatterns, known_titles

_FEW_ITEMS = 2000
_GAIN_AMONG_MANY = 0.001
"""The default `min_gain` with many items, or most turns would go on gains that nobody notices."""


@dataclass(frozen=True, kw_only=True)
class Robr:
    """Fewest bytes from the origin, where a viewer reaches only the cells nearby."""

    sites: dict[str, Site] = field(default_factory=dict)
    """Where each cell stands, by its name. With no sites, all cells overlap."""
    sites_file: TextFile | None = None
    """The same as CSV, with the columns name, x and y (or lat and lon), and radius."""
    radius: float = 700.0
    """Metres of coverage, for a site that gives none."""
    reach: Literal["auto", "neighbours", "discs"] = "auto"
    """What a viewer is planned to reach: its cell and that cell's neighbours, as it does live, or
    the paper's discs that cover it. With auto, neighbours if demand is measured by cell."""
    pattern: str | list[str] = field(default_factory=list)
    """Paths with layers, such as /vod/{title}/{layer}/*. Any other object is one layer."""
    find_titles: bool = True
    """With no pattern, a trend or mdc takes titles and renditions from what the cells know."""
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
        if not self.pattern and (self.layers or (self.needed and self.coding != "mdc")):
            raise ValueError('layers, and needed unless coding = "mdc", need a pattern')
        if self.coding == "mdc" and not (self.pattern or self.find_titles):
            raise ValueError('coding = "mdc" needs a pattern, or find_titles = true')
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
        one_a_request = game.demand if self._has_alternatives else game.lowest_demand
        requests = one_a_request.total_rate.sum() or 1
        neighbours = [len(problem.cells) - 1] * len(problem.cells)
        if self._discs:
            neighbours = overlaps(self._discs_of(problem)).sum(axis=1).tolist()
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

    @property
    def _uses_segments(self) -> bool:
        # Where renditions are asked for as measured, each is worth the same whatever its title.
        fits = self.coding == "mdc" or self.quality != "measured"
        return fits and self.find_titles and not self.pattern

    @property
    def _has_alternatives(self) -> bool:
        """Whether titles consist of ordinary renditions, of which a viewer needs just one."""
        return self._uses_segments and self.coding != "mdc"

    def _discs_of(self, problem: Problem) -> FloatArray:
        if missing := [cell for cell in problem.cells if cell not in self._discs]:
            source = self.sites_file.path if self.sites_file else "sites"
            raise ValueError(f"{source}: the cell {missing[0]!r} has no site")
        return np.array([self._discs[cell] for cell in problem.cells])

    def _coverage(self, problem: Problem) -> Coverage:
        if not self._discs:
            return Coverage.all_overlapping(len(problem.cells))
        is_measured = self.quality == "measured" and problem.demand is not None
        if self.reach == "neighbours" or (self.reach == "auto" and is_measured):
            return Coverage.of_neighbours(self._discs_of(problem))
        return Coverage.of_discs(self._discs_of(problem))

    def _game(self, problem: Problem) -> Game:
        coverage, mdc = self._coverage(problem), self.coding == "mdc"
        titles = known_titles(problem) if self._uses_segments else self._patterns.find(problem.keys)
        chunks = Chunks.arrange(problem, titles, interchangeable=mdc)
        if self.quality == "measured":
            wanted = demand.measured(problem, chunks, coverage, interchangeable=mdc)
        elif self._has_alternatives:
            wanted = demand.by_trend_among_renditions(problem, chunks, coverage, self.quality)
        else:
            needed = self.needed or range(1, max(chunks.layer_count, 1) + 1)
            wanted = demand.by_trend(problem, chunks, coverage, self.quality, needed)
        size = problem.size[chunks.items]
        return Game(coverage=coverage, chunks=chunks, demand=wanted, size=size, interchangeable=mdc)
