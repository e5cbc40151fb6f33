"""The simulated group: against models written apart from it, and against real cells."""

import itertools
import tracemalloc
import zlib
from dataclasses import replace

import numpy as np
import pytest

from edgeproxy.config.fill_windows import parse_windows
from edgeproxy.errors import UserError
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.study import run_study
from edgeproxy.simulate.terms import Contender, Layout
from edgeproxy.units import Period
from tests.support.replay import live_shares, simulated_shares
from tests.support.traces import BASELINES, TERMS, generated, simulate, trace_of

SMALL = {"requests": 3000, "titles": 300, "min_size": 1000, "max_size": 30_000}
COLD = replace(TERMS, warmup=0)
BY_CELL = "time,cell,key,size"


def plain_model(rows, cells, capacity, shares, by_gdsf):
    """Scans every item for each victim. Returns the counted requests' delays."""
    caches, floors, delays = [{} for _ in range(cells)], [0.0] * cells, []
    for turn, (_, client, key, size) in enumerate(rows):
        place = zlib.crc32(client.encode()) % cells
        cache = caches[place]
        elsewhere = shares and any(key in each for each in caches)
        delays.append(0 if key in cache else 0.5 if elsewhere else 5)
        *_, count = cache.pop(key, (0,))
        while size <= capacity < size + sum(each[2] for each in cache.values()):
            floors[place] = cache.pop(min(cache, key=cache.get))[0]
        if size <= capacity:
            cache[key] = (by_gdsf * (floors[place] + (count + 1) / size), turn, size, count + 1)
    return delays[len(rows) // 5 :]


@pytest.mark.parametrize("capacity", [20_000, 200_000])
@pytest.mark.parametrize("policy", ["lru", "lru-shared", "gdsf-shared"])
def test_unsharded_baselines_match_a_plain_model_exactly(tmp_path, policy, capacity):
    rows = generated(**SMALL)
    expected = plain_model(rows, 4, capacity, "shared" in policy, "gdsf" in policy)
    score = simulate(trace_of(tmp_path, rows), policy, 4, capacity)
    assert score.mean_delay_s == pytest.approx(np.mean(expected), abs=1e-12)


@pytest.mark.parametrize("policy", [each for each in BASELINES if "sharded" in each])
def test_a_sharded_group_holds_one_copy_and_fetches_once(tmp_path, policy):
    rows = [(0, cell, f"/{key}", 10) for _ in range(2) for key in range(50) for cell in "abcd"]
    score = simulate(trace_of(tmp_path, rows, BY_CELL), policy, 4, 10**6, COLD)
    assert score.origin_bytes == 50 * 10
    # The first cell's first request is a miss, which for its own items would have been a hit.
    assert 0.125 < score.local_hit_ratio < 0.25


def test_a_plans_fetches_count_as_traffic_and_not_as_requests(tmp_path):
    rows = [(0, "a", "/x", 100)] * 3 + [(0, "b", "/x", 100)]
    terms = replace(COLD, period=Period(requests=2), fill_window=parse_windows("00:00-24:00"))
    score = simulate(trace_of(tmp_path, rows, BY_CELL), "lfu", 2, 1000, terms)
    assert (score.plans, score.local_hit_ratio, score.origin_ratio) == (1, 0.5, 0.5)
    assert (score.placement_bytes, score.placement_origin_bytes) == (200, 100)
    assert (score.origin_bytes, score.backhaul_saved) == (300, 0.25)


def test_a_period_may_be_time_and_empty_periods_cost_nothing(tmp_path):
    rows = [(time, "c", "/x", 1) for time in (0, 5, 10, 19, 10**9, 10**9 + 10)]
    terms = replace(COLD, period=Period(seconds=10))
    assert simulate(trace_of(tmp_path, rows), "closer", 1, 10, terms).plans == 3


@pytest.mark.parametrize("policy", ["adaptive", "closer"])
@pytest.mark.slow
def test_a_cell_knows_nothing_of_later_requests(tmp_path, policy):
    """So misses over the start of a trace and over its rest add up to those of the whole."""
    rows = generated("drift", **SMALL)

    def misses(part, warmup):
        terms = replace(TERMS, warmup=warmup, period=Period(requests=200))
        score = simulate(trace_of(tmp_path, part), policy, 3, 100_000, terms)
        return round(score.origin_ratio * len(part) * (1 - warmup))

    assert misses(rows[:1500], 0) + misses(rows, 0.5) == misses(rows, 0)


def test_quotas_and_limits_on_siblings_bind_simulated_cells(tmp_path):
    quiet = [(0, "a", f"/quiet/{key}", 10) for key in range(3)]
    flood = [(0, "a", f"/loud/{key}", 10) for key in range(50)]
    trace = trace_of(tmp_path, [*quiet, *flood, *quiet], BY_CELL)
    tenants = {"quiet": "/quiet", "loud": "/loud"}
    assert simulate(trace, "kelly", 1, 200, COLD, tenants=tenants).local_hit_ratio == 3 / 56
    assert simulate(trace, "closer", 1, 200, COLD).local_hit_ratio == 0
    trace = trace_of(tmp_path, generated(**SMALL))
    assert simulate(trace, "closer", 3, 100_000, sharing=False).sibling_hit_ratio == 0


@pytest.mark.parametrize("key", ["plain", "a b slice=2", "host.test/é#e9", "/x slices=9 vary=y"])
def test_any_text_may_be_a_key(tmp_path, key):
    rows = [(0, "a", key, 10), (0, "b", f"/{key}", 10)] * 20
    terms = replace(TERMS, period=Period(requests=4))
    assert simulate(trace_of(tmp_path, rows, BY_CELL), "closer", 2, 99, terms).local_hit_ratio == 1


@pytest.mark.parametrize("seed", range(4))
def test_hindsight_is_the_best_fixed_placement_when_sizes_are_equal(tmp_path, seed):
    rng = np.random.default_rng(seed)
    pairs = [(cell, int(key)) for cell in (0, 1) for key in rng.zipf(1.6, 100) % 6]
    trace = trace_of(tmp_path, [(0, cell, f"/{key}", 1) for cell, key in pairs], BY_CELL)
    study = run_study(Catalogue(trace, False), [Contender("lru", "lru")], [Layout(2, 2)], COLD)
    best = min(
        np.mean([0 if key in held[at] else 0.5 if key in held[1 - at] else 5 for at, key in pairs])
        for held in itertools.product(itertools.combinations(range(6), 2), repeat=2)
    )
    for_delay, for_bytes = study.hindsight
    assert best <= for_delay.mean_delay_s + 1e-9 <= 1.03 * best
    top = sorted(np.bincount([key for _, key in pairs]))[-4:]
    assert for_bytes.origin_bytes == len(pairs) - sum(top) + 4


@pytest.mark.slow
def test_memory_does_not_follow_requests(tmp_path):
    def peak(requests):
        trace = trace_of(tmp_path, generated(**SMALL | {"requests": requests}))
        tracemalloc.start()
        simulate(trace, "gdsf-shared", 2, 10**7)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(120_000) < 1.2 * peak(40_000)


def test_a_keepers_fault_ends_the_run_and_is_named(tmp_path, install):
    source = (
        "from edgeproxy.plugin import LruKeeper\n"
        "class Liar(LruKeeper):\n"
        "    def keeper(self, site): return Liar()\n"
        "    def evict(self): return -1\n"
    )
    install("liar", source, name="liar", target="Liar")
    with pytest.raises(UserError, match=r"keeper of the policy 'liar' .*evict returned -1"):
        simulate(trace_of(tmp_path, generated(**SMALL)), "liar", 2, 50_000)


@pytest.mark.parametrize("policy", ["adaptive", *BASELINES])
@pytest.mark.slow
async def test_real_cells_agree_with_the_simulation(tmp_path, origin, cells, policy):
    requests = 4000 if policy == "adaptive" else 1000
    trace = trace_of(tmp_path, generated("drift", **SMALL | {"requests": requests, "drift": 1}))
    settings = {"capacity": 300_000, "sibling_delay": 0.5, "origin_delay": 5}
    group = await cells.group(
        3, lambda place: {"name": f"cell-{place}"}, policy=policy, plan_every="1000req", **settings
    )
    expected = simulated_shares(simulate(trace, policy, 3, 300_000, disk_blocks=True))
    assert await live_shares(trace, TERMS, origin, group) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
async def test_real_cells_agree_with_the_simulation_of_sessions(tmp_path, origin, cells):
    rows = generated("sessions", requests=4000, viewers=12, titles=20, max_segments=40)
    trace = trace_of(tmp_path, [row._replace(size=row.size // 100) for row in rows])
    settings = {"capacity": 2_000_000, "sibling_delay": 0.5, "origin_delay": 5}
    group = await cells.group(
        3, lambda place: {"name": f"cell-{place}"}, plan_every="1000req", **settings
    )
    expected = simulated_shares(simulate(trace, "adaptive", 3, 2_000_000, disk_blocks=True))
    assert await live_shares(trace, TERMS, origin, group) == pytest.approx(expected, abs=0.02)
