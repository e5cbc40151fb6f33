"""Each kind of generated trace has the property that it is named for."""

import zlib
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest

from edgeproxy.simulate.generating.workload import KINDS
from tests.support.processes import refusal
from tests.support.traces import generated


def favourites(rows, count=10):
    return {key for key, _ in Counter(row.key for row in rows).most_common(count)}


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_gives_one_trace_in_time_order_with_one_size_a_key(run, kind):
    first, again, other = (
        run("generate", kind, "--requests=2000", f"--seed={n}") for n in (1, 1, 2)
    )
    assert first == again != other
    header, *rows = (line.split(",") for line in first[1].splitlines())
    assert (header, len(rows)) == (["time", "client", "key", "size"], 2000)
    assert all(float(one[0]) <= float(next[0]) for one, next in pairwise(rows))
    assert len({(row[2], row[3]) for row in rows}) == len({row[2] for row in rows})


@pytest.mark.parametrize("exponent", [0.6, 1.1])
def test_popularity_follows_zipf(exponent):
    counts = Counter(row.key for row in generated(requests=50_000, titles=500, zipf=exponent))
    top = [count for _, count in counts.most_common(50)]
    slope = np.polyfit(np.log(np.arange(1, 51)), np.log(top), 1)[0]
    assert -slope == pytest.approx(exponent, abs=0.05)


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_correlation_is_the_chance_of_a_repeat(rho):
    rows = generated(requests=25_000, correlation=rho)
    assert np.mean([a.key == b.key for a, b in pairwise(rows)]) == pytest.approx(rho, abs=0.02)


def test_drift_replaces_the_favourites():
    steady, drifting = (generated(kind, requests=30_000) for kind in ("zipf", "drift"))
    assert len(favourites(steady[:5000]) & favourites(steady[-5000:])) >= 8
    assert not favourites(drifting[:5000]) & favourites(drifting[-5000:])


def test_a_crowd_is_sudden_and_brief():
    rows = generated("flash-crowd", requests=30_000, crowds=1)
    [key] = favourites(rows, 1)
    is_crowd = np.array([row.key == key for row in rows])
    start = is_crowd.argmax()
    assert is_crowd[start : start + 300].mean() == pytest.approx(0.5, abs=0.1)
    assert is_crowd[-2000:].mean() < 0.01


def test_regions_have_their_own_favourites():
    by_region = defaultdict(list)
    for row in generated("regional", requests=20_000, regions=4, regional=1):
        by_region[zlib.crc32(row.client.encode()) % 4].append(row)
    assert len(set.union(*(favourites(rows, 3) for rows in by_region.values()))) == 12


def test_sessions_play_in_order_switch_a_rung_at_a_time_and_are_abandoned():
    ladder, last, asked = ["400k", "800k", "1600k", "3200k", "6000k"], {}, Counter()
    for row in generated("sessions", requests=30_000, abandon=0.1):
        title, *rest = row.key.split("/")[2:]
        if rest == ["master.m3u8"]:
            last[row.client] = title, None, -1
            continue
        rung, segment = ladder.index(rest[0]), int(rest[1].removesuffix(".m4s"))
        was_title, was_rung, was_segment = last[row.client]
        assert (title, segment) == (was_title, was_segment + 1)
        assert was_rung is None or abs(rung - was_rung) <= 1
        last[row.client] = title, rung, segment
        asked.update([segment, rest[0]])
    assert asked[10] / asked[0] == pytest.approx(0.9**10, abs=0.05)
    assert all(asked[rung] for rung in ladder)


@pytest.mark.parametrize(
    ("flag", "named"),
    [("--correlation=2", "0 to 1"), ("--zipf=nan", "--zipf"), ("--min-size=1TB", "--max-size")],
)
def test_a_bad_flag_is_named(run, flag, named):
    assert named in refusal(*run("generate", flag))
