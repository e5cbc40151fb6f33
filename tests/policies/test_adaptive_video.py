"""`adaptive` values a segment by its title, and by the viewers who are behind it."""

from dataclasses import replace

import pytest

from edgeproxy.config.fill_windows import parse_windows
from edgeproxy.plugin import Segment, Site, VideoKeeper
from edgeproxy_policies.adaptive import Adaptive, audience
from edgeproxy_policies.adaptive.audience import Audience
from edgeproxy_policies.adaptive.segments import by_falling_rate, outlook
from tests.support.traces import TERMS, generated, simulate, trace_of


def at(title, position, rendition=1):
    return Segment(title=title, rendition=rendition, position=position)


def experienced():
    """Title 0 is begun five times as often as 1 to 5, and most viewers leave before the end."""
    watched = Audience(100)
    for batch in range(30):
        titles = [0] * 5 + [1, 2, 3, 4, 5]
        for position in range(40):
            for seat, title in enumerate(titles):
                if position < 4 * (1 + (seat + batch) % 10):
                    watched.watch(
                        batch * 10 + seat, at(title, position, 1 + (batch % 4 == 0)), True
                    )
    for position in range(600):
        watched.watch(-1 - position % 5, at(99, position // 5), True)
    return watched


def rate(watched, segment):
    return outlook(watched, segment)[0]


def test_a_segment_is_worth_more_in_a_popular_title_early_and_in_a_common_rendition():
    watched = experienced()
    usual = rate(watched, at(1, 10))
    assert rate(watched, at(0, 10)) > 2 * usual
    assert rate(watched, at(1, 35)) < usual / 2
    assert rate(watched, at(1, 10, rendition=2)) < usual / 2
    assert rate(watched, at(404, 10)) < usual / 1000


def test_it_gains_as_a_viewer_nears_and_loses_once_that_has_passed_or_left():
    watched, wanted = experienced(), at(1, 20)
    rates = []
    for position in range(21):
        watched.watch(1000, at(1, position), True)
        watched.watch(1001, at(2, min(position, 15)), True) if position <= 15 else None
        rates.append(rate(watched, wanted))
    assert rates[18] > 2 * rates[8] > 4 * rates[20]
    near = rate(watched, at(2, 17))
    for position in range(600, 1200):
        watched.watch(-1 - position % 5, at(99, position // 5), True)
    assert rate(watched, at(2, 17)) < near / 10


@pytest.mark.parametrize("first", [40, 1_700_000_000])
def test_a_live_stream_is_kept_only_for_those_who_are_behind(first):
    watched = experienced()
    for step in range(100):
        for viewer in range(step // 10 + 1):
            watched.watch(2000 + viewer, at(7, first + step), True)
    watched.watch(2000, at(7, first + 100), True)
    assert rate(watched, at(7, first + 100)) > 1000 * rate(watched, at(7, first + 50))


def test_wishes_begin_with_the_best_and_name_only_what_must_exist():
    wishes = list(by_falling_rate(experienced()))
    assert wishes[0][0].title == 0
    assert len({segment for segment, _ in wishes}) == len(wishes) > 400
    assert max(segment.position for segment, _ in wishes if segment.title != 99) == 39


def test_a_flood_of_titles_and_viewers_stays_within_the_bounds(monkeypatch):
    monkeypatch.setattr(audience, "MAX_VIEWERS", 100)
    watched = Audience(50)
    for number in range(20_000):
        watched.watch(number, at(number % 977, number * 7919 % 10**6, number), False)
    assert len(watched.titles) == 50
    assert len(watched._watching) <= 100 + audience.SWEEP_EVERY
    assert max(map(len, watched.habits._counts)) <= 256


def test_the_option_restores_counting_by_url():
    keepers = (Adaptive(titles=each).keeper(Site(capacity=1)) for each in (True, False))
    assert [isinstance(each, VideoKeeper) for each in keepers] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sessions", "clips", "lectures", "episodes"])
def test_it_takes_less_from_the_origin_than_the_best_ordinary_caches(tmp_path, kind):
    lengths = {"min_segments": 30, "max_segments": 80} if kind in ("lectures", "episodes") else {}
    trace = trace_of(tmp_path, generated(kind, requests=20_000, viewers=40, titles=100, **lengths))
    layout = 3, sum(trace.sizes) // 30
    ordinary = [simulate(trace, each, *layout) for each in ("s3fifo-sharded", "lru-sharded")]
    ours = simulate(trace, "adaptive", *layout)
    assert ours.origin_bytes < 0.98 * min(each.origin_bytes for each in ordinary)


@pytest.mark.slow
def test_a_fill_by_night_spares_the_evening_and_keeps_to_its_budget(tmp_path):
    rows = generated("days", requests=12_000, viewers=30, titles=30)
    trace = trace_of(tmp_path, rows)
    nightly = replace(TERMS, fill_window=parse_windows("03:00-06:00"))
    plain, filled, frugal = (
        simulate(trace, "adaptive", 2, sum(trace.sizes), terms)
        for terms in (TERMS, nightly, replace(nightly, fill_budget=10**7))
    )
    evening = slice(18, 24)
    assert sum(filled.origin_bytes_by_hour[evening]) < 0.9 * sum(
        plain.origin_bytes_by_hour[evening]
    )
    assert sum(filled.origin_bytes_by_hour) == filled.origin_bytes
    assert plain.placement_origin_bytes == 0
    assert 0 < frugal.placement_origin_bytes <= 2 * 10**7 * (rows[-1].time // 86400 + 1)


def test_with_a_bandwidth_a_large_item_is_worth_its_time(tmp_path):
    small = [(0, "c", f"/small/{number}", 1000) for number in range(100)]
    trace = trace_of(tmp_path, [*small, *[(0, "c", "/large", 100_000)] * 3] * 30)
    terms = replace(TERMS, origin_delay=0.2, sibling_delay=0.01)
    free, costly = (
        simulate(trace, "adaptive", 1, 100_000, replace(terms, origin_bandwidth=rate))
        for rate in (None, 1000)
    )
    assert costly.origin_bytes < free.origin_bytes / 2
    assert costly.mean_delay_s == pytest.approx(
        0.2 * costly.origin_ratio + costly.origin_bytes / 1000 / (24 * 103)
    )
