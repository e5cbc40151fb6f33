from itertools import product

import numpy as np
import pytest

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Segment
from edgeproxy_policies import jit
from edgeproxy_policies.robr import responses
from edgeproxy_policies.robr.coverage import Coverage
from edgeproxy_policies.robr.demand import quality_mix
from edgeproxy_policies.robr.titles import PLAIN, TitlePatterns, known_titles
from tests.policies.papers import ROBR_TERMS, video_problem
from tests.policies.problems import all_subsets, by_cell, contents, copies, make_problem, zipf
from tests.support.traces import generated, simulate, trace_of

PATTERN = "/{title}/{layer}"


def plan(problem, **options):
    """Every plan here must also be final: given it, no cell changes."""
    policy = load_policy("robr", options)
    result = policy.plan(problem)
    result.check(problem)
    again = policy.plan(problem.replaced(previous=result.placement, seed=problem.seed + 1))
    assert result.report["converged"]
    assert contents(again.placement) == contents(result.placement)
    assert again.report["residual_bytes_per_request"] == pytest.approx(
        result.report["residual_bytes_per_request"], abs=1e-6
    )
    return result


def as_sites(discs):
    fields = ("x", "y", "radius")
    return {f"cell-{at}": dict(zip(fields, disc, strict=True)) for at, disc in enumerate(discs)}


def residual(held, coverage, requests, sizes, needed=None):
    """Eq. 6, or with `needed` Eq. 12. `requests` is by region, title and quality."""
    total = 0
    for region, (title, size) in product(range(len(coverage.area)), enumerate(sizes)):
        missing = ~held[coverage.covers[region], title].any(axis=0)
        for quality, rate in enumerate(requests[region, title]):
            if needed:
                total += rate * size[0] * max(0, needed[quality] - (~missing).sum())
            else:
                total += rate * (size * missing)[: quality + 1].sum()
    return total


def most_one_cell_could_gain(result, problem, *game):
    """By brute force, as a part of the residual. The report must agree with the equations too."""
    sizes = game[2]
    held = np.zeros((len(problem.cells), sizes.size), bool)
    for cell, row in enumerate(contents(result.placement)):
        held[cell, list(row)] = True
    now = residual(held.reshape(-1, *sizes.shape), *game)
    assert result.report["residual_bytes_per_request"] == pytest.approx(now / game[1].sum())
    least, subsets = now, all_subsets(sizes.size)
    for cell, room in enumerate(problem.capacity):
        free = room - subsets @ sizes.ravel()
        is_full = (subsets | (sizes.ravel() > free[:, None])).all(axis=1)
        for subset in subsets[(free >= 0) & is_full]:
            other = held.copy()
            other[cell] = subset
            least = min(least, residual(other.reshape(-1, *sizes.shape), *game))
    return (now - least) / (now or 1)


def random_network(rng, sizes):
    discs = np.column_stack([rng.uniform(0, 1000, (4, 2)), rng.uniform(300, 600, 4)])
    keys = [f"/t{title}/{layer}" for title, layer in np.ndindex(sizes.shape)]
    capacity = (rng.uniform(0.1, 0.4, 4) * sizes.sum()).astype(int)
    return Coverage.of_discs(discs), as_sites(discs.tolist()), keys, capacity


@pytest.mark.parametrize(
    ("coding", "empty", "best"), [("layered", 494.72, 287.895), ("mdc", 495.663, 288.295)]
)
def test_known_residuals_for_one_cell(coding, empty, best):
    report = plan(video_problem(coding, 1), **ROBR_TERMS[coding], quality="uniform").report
    assert report["uncached_bytes_per_request"] / 1e6 == pytest.approx(empty, abs=1e-3)
    assert report["residual_bytes_per_request"] / 1e6 == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("trend", ["uniform", "linear", "inverse"])
@pytest.mark.parametrize("seed", range(5))
def test_layers_end_in_a_nash_equilibrium(seed, trend):
    rng = np.random.default_rng(seed)
    sizes, popularity = rng.integers(1, 50, (3, 3)), zipf(3, 1)
    coverage, sites, keys, capacity = random_network(rng, sizes)
    problem = make_problem(capacity, sizes.ravel(), np.repeat(popularity, 3), keys=keys, seed=seed)
    result = plan(problem, sites=sites, pattern=PATTERN, quality=trend)
    requests = np.einsum("s,j,qs->sjq", coverage.area, popularity, quality_mix(coverage, trend, 3))
    assert most_one_cell_could_gain(result, problem, coverage, requests, sizes) < 1e-9


@pytest.mark.parametrize("coding", ["layered", "mdc"])
@pytest.mark.parametrize("seed", range(8))
def test_an_equilibrium_on_each_cells_measured_demand(seed, coding):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 50, (3, 3)) if coding == "layered" else np.full((3, 3), 7)
    coverage, sites, keys, capacity = random_network(rng, sizes)
    viewers = rng.exponential(1, (4, 3, 3))
    rates = np.cumsum(viewers[..., ::-1], axis=2)[..., ::-1].reshape(4, 9)
    problem = make_problem(capacity, sizes.ravel(), keys=keys, **by_cell(rates))
    result = plan(problem, sites=sites, pattern=PATTERN, coding=coding, reach="discs")
    spread = coverage.covers * (coverage.area / coverage.covers.sum(axis=1))[:, None]
    requests = np.einsum("sc,cjq->sjq", spread / spread.sum(axis=0), viewers)
    needed = [1, 2, 3] if coding == "mdc" else None
    gain = most_one_cell_could_gain(result, problem, coverage, requests, sizes, needed)
    # Among several regions, picking descriptions one by one is not always best.
    assert gain < (0.02 if needed else 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_descriptions_end_in_a_nash_equilibrium_where_all_overlap(seed):
    rng = np.random.default_rng(seed)
    sizes, popularity = np.full((2, 5), 3), zipf(2, rng.uniform(0, 2))
    keys = [f"/t{title}/{layer}" for title, layer in np.ndindex(sizes.shape)]
    problem = make_problem(rng.integers(0, 10, 3), sizes.ravel(), popularity.repeat(5), keys=keys)
    result = plan(problem, pattern=PATTERN, coding="mdc", quality="uniform", needed=[1, 2, 5])
    game = Coverage.all_overlapping(3), np.outer(popularity, [1 / 3] * 3)[None], sizes, [1, 2, 5]
    assert most_one_cell_could_gain(result, problem, *game) < 1e-9


def test_compiled_and_plain_picks_agree(monkeypatch):
    sites = as_sites([(0, 0, 500), (400, 0, 500), (0, 500, 600)])
    residuals = []
    for threshold in (0, 10**12):
        monkeypatch.setattr(jit, "COMPILE_ABOVE", threshold)
        rng = np.random.default_rng(0)
        keys = [f"/t{title}/{layer}" for title, layer in np.ndindex(30, 4)]
        demand = by_cell(rng.exponential(1, (3, 120)))
        problem = make_problem([300] * 3, rng.integers(5, 20, 120), keys=keys, **demand)
        report = plan(problem, sites=sites, pattern=PATTERN, coding="mdc").report
        residuals.append(report["residual_bytes_per_request"])
    assert residuals[0] == pytest.approx(residuals[1])


@pytest.mark.parametrize("sure_part", [0.5, 3], ids=["a good guess", "too hopeful a guess"])
@pytest.mark.parametrize("seed", range(3))
def test_the_short_cut_for_many_titles_changes_no_pick(monkeypatch, seed, sure_part):
    rng = np.random.default_rng(seed)
    keys = [f"/t{title}/{layer}" for title, layer in np.ndindex(150, 3)]
    demand = by_cell(rng.exponential(1, (3, 450)))
    problem = make_problem([900, 1500, 2000], rng.integers(0, 20, 450), keys=keys, **demand)
    sites = as_sites([(0, 0, 500), (400, 0, 500), (0, 500, 600)])
    policy = load_policy("robr", {"sites": sites, "pattern": PATTERN, "coding": "mdc"})
    in_strict_order = contents(policy.plan(problem).placement)
    monkeypatch.setattr(responses, "_MANY_TITLES", 0)
    monkeypatch.setattr(responses, "_SURE_PART", sure_part)
    assert contents(policy.plan(problem).placement) == in_strict_order


@pytest.mark.parametrize("options", [{}, {"pattern": "/item/{layer}", "coding": "mdc"}])
def test_with_no_sites_all_overlap_and_nothing_is_held_twice(options):
    problem = make_problem([1] * 70, [1] * 80, zipf(80, 1))
    result = plan(problem, **options)
    assert copies(problem, result.placement) == [1] * 70 + [0] * 10
    assert result.limits.siblings is None


def test_a_cell_heeds_and_asks_only_its_neighbours():
    sites = as_sites([(0, 0, 500), (10, 0, 500), (1010, 0, 500)])
    result = plan(make_problem([2, 2, 2], [1] * 6, zipf(6, 0.5)), sites=sites)
    first, second, far = contents(result.placement)
    assert (first | second, far) == ({0, 1, 2, 3}, {0, 1})
    assert result.limits.siblings == {"cell-0": ("cell-1",), "cell-1": ("cell-0",), "cell-2": ()}


def test_a_cell_with_no_site_is_named():
    with pytest.raises(ValueError, match="sites: the cell 'cell-1' has no site"):
        plan(make_problem([2, 2], [1], [1]), sites=as_sites([(0, 0, 500)]))


def test_it_says_so_when_it_stops_short():
    policy = load_policy("robr", {"max_rounds": 1})
    report = policy.plan(make_problem([2, 2], [1] * 6, zipf(6, 1))).report
    assert (report["iterations"], report["converged"]) == (2, 0)


@pytest.mark.parametrize(
    "discs",
    [
        *(np.random.default_rng(seed).uniform(1, 4, (7, 3)) for seed in range(3)),
        pytest.param([(0, 0, 1), (0, 0, 1), (0, 0, 2)], id="the same place"),
        pytest.param([(0, 0, 1), (2, 0, 1), (1, 0, 2)], id="touching"),
        pytest.param([(1, 0, 1), (0, 1, 1), (-1, 0, 1), (0, -1, 1)], id="through one point"),
    ],
)
def test_regions_have_the_areas_that_a_fine_grid_gives(discs):
    discs = np.array(discs, float)
    low, high = (discs[:, :2].T - discs[:, 2]).min(), (discs[:, :2].T + discs[:, 2]).max()
    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.linspace(low, high, 700)] * 2))
    bits = 1 << np.arange(len(discs))
    inside = np.hypot(x - discs[:, 0], y - discs[:, 1]) < discs[:, 2]
    counts = np.bincount(inside @ bits, minlength=2 ** len(discs))[1:]
    coverage = Coverage.of_discs(discs + np.array([5e6, 4e5, 0]))
    exact = np.bincount(coverage.covers @ bits, coverage.area, 2 ** len(discs))[1:]
    assert exact == pytest.approx(counts / counts.sum(), abs=1e-3)


def test_the_trends_are_those_of_equation_26():
    coverage = Coverage(np.array([[1, 0, 0], [1, 1, 1]], bool), np.array([0.5, 0.5]))
    rising = (1 + 0.1 * np.arange(5)) / 6
    assert pytest.approx(np.array([rising[::-1], rising])) == quality_mix(coverage, "linear", 5).T
    assert pytest.approx(np.array([rising, rising[::-1]])) == quality_mix(coverage, "inverse", 5).T


def test_patterns_find_the_layers_of_each_stretch_of_video():
    patterns = TitlePatterns(["/vod/{title}/{layer}p/*", "/one/*_{layer}.mp4"], [])
    keys = {
        "/vod/a/1080p/x/1.m4s": ("a1", 2),
        "/vod/a/240p/x/1.m4s": ("a1", 0),
        "/vod/a/240p/x/2.m4s": ("a2", 0),
        "/vod/b/240p/x/1.m4s": ("b1", 0),
        "/one/film_2_720.mp4?v=1 slice=3": ("film", 1),
        "/one/film_2_240.mp4?v=1 slice=3": ("film", 0),
        "/vod/a/index.m3u8": ("index", PLAIN),
        "/other/vod/a/240p/x/1.m4s": ("other", PLAIN),
    }
    found = patterns.find(list(keys))
    titles, layers = zip(*keys.values(), strict=True)
    assert found.layer.tolist() == list(layers)
    assert len({*zip(titles, found.title, strict=True)}) == len({*titles}) == len({*found.title})


def test_layers_may_have_names():
    found = TitlePatterns([PATTERN], ["base", "hd"]).find(["/a/hd", "/a/base", "/a/4"])
    assert found.layer.tolist() == [1, 0, PLAIN]


@pytest.mark.parametrize("seed", range(8))
def test_an_equilibrium_on_what_live_cells_reach(seed):
    rng = np.random.default_rng(seed)
    sizes, rates = rng.integers(1, 50, (9, 1)), rng.exponential(1, (4, 9))
    _, sites, keys, capacity = random_network(rng, sizes)
    problem = make_problem(capacity, sizes.ravel(), keys=keys, **by_cell(rates))
    result = plan(problem, sites=sites)
    asks = result.limits.siblings
    reach = [[other in (cell, *asks[cell]) for other in problem.cells] for cell in problem.cells]
    game = Coverage(np.array(reach), np.ones(4)), rates[..., None], sizes
    assert most_one_cell_could_gain(result, problem, *game) < 1e-9


def test_sites_cost_nothing_where_every_cell_can_ask_every_other(tmp_path):
    trace = trace_of(tmp_path, generated(requests=8000, titles=1000, min_size=9, max_size=9))
    sites = as_sites([(0, 0, 500), (700, 0, 500), (0, 700, 500), (700, 700, 500)])
    no_sites, live, discs = (
        simulate(trace, "robr", 4, 9 * 60, **options).origin_ratio
        for options in ({}, {"sites": sites}, {"sites": sites, "reach": "discs"})
    )
    assert live == pytest.approx(no_sites, abs=0.005)
    assert discs > live + 0.04


def segments(*places):
    return [each and Segment(title=each[0], rendition=each[1], position=each[2]) for each in places]


def test_known_renditions_are_ranked_by_size_within_their_title():
    keys = ["/hd/0", "/hd/0 slice=1", "/sd/0", "/sd/1", "/sd/0?again", "/other", "/list"]
    known = segments((1, 5, 0), (1, 5, 0), (1, 9, 0), (1, 9, 1), (1, 9, 0), (2, 5, 0), None)
    found = known_titles(
        make_problem([1], [8, 8, 9, 9, 9, 1, 1], [1] * 7, keys=keys, segments=known)
    )
    assert found.layer.tolist() == [1, 1, 0, 0, PLAIN, 0, PLAIN]
    assert found.title[0] == found.title[2]
    assert len(set(found.title)) == 6


def test_under_a_trend_a_viewer_needs_one_known_rendition_and_not_those_below():
    problem = make_problem([0], [10, 30], [4, 0], segments=segments((1, 1, 0), (1, 2, 0)))
    trend, unaware, measured = (
        plan(problem, **options).report["uncached_bytes_per_request"]
        for options in ({"quality": "uniform"}, {"quality": "uniform", "find_titles": False}, {})
    )
    assert (trend, unaware, measured) == pytest.approx((20, 10, 10))


def test_known_descriptions_are_placed_as_those_of_a_pattern():
    places = list(np.ndindex(6, 3))
    known = segments(*((title, description, 0) for title, description in places))
    keys = [f"/t{title}/{description}" for title, description in places]
    problem = make_problem([4, 3], [1] * 18, zipf(6, 1).repeat(3), keys=keys, segments=known)
    terms = {"coding": "mdc", "quality": "uniform", "needed": [1, 3]}
    found, matched = plan(problem, **terms), plan(problem, **terms, pattern=PATTERN)
    assert (contents(found.placement), found.report) == (
        contents(matched.placement),
        matched.report,
    )
