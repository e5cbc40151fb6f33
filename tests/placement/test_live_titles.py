"""Real cells find out what is watched, and tell each other."""

import pytest

from edgeproxy.group import messages
from edgeproxy.placement.plan import Report
from edgeproxy.planning import telling
from edgeproxy.rules.keys import ItemName
from tests.support.cells import until
from tests.support.origin import FRESH
from tests.support.viewing import multivariant, publish, watch


def audience_of(cell):
    return cell.store.eviction.keeper._video.audience


def segments_held(cell):
    histories = cell.store.eviction.keeper._history.by_key.values()
    return [each.segment for each in histories if each.slot]


@pytest.mark.parametrize("headers", [FRESH, FRESH | {"Vary": "Origin"}], ids=["plain", "varying"])
async def test_every_cell_hears_of_each_request_once(origin, cells, monkeypatch, headers):
    monkeypatch.setattr(telling, "TELL_EVERY_SECONDS", 0.02)
    group = await cells.group(3)
    origin.file(None, headers=headers)
    await group[0].outcomes(*(f"/first/{number}.ts" for number in range(12)))
    await until(lambda: len({audience_of(cell).now for cell in group}) == 1)
    before = audience_of(group[0]).now
    for viewer in "ab":  # The second has hits.
        paths = (f"/film/{number}.ts" for number in range(30))
        await group[0].outcomes(*paths, headers={"User-Agent": viewer})
    await until(lambda: {audience_of(cell).now for cell in group} == {before + 60})
    title = group[0].cache.tracker.segment_of(ItemName(b"/film/0.ts")).title
    for cell in group[1:]:
        known = [each for each in segments_held(cell) if each and each.title == title]
        assert len(known) == sum(cell.group.homes.is_here(b"/film/%d.ts" % n, 0) for n in range(30))
    report = messages.decode(await group[0].follower.report(100), Report)
    assert dict(zip(report.keys, report.segments, strict=True))[report.keys[-1]].position == 29


async def test_manifests_place_the_segments_whose_names_say_nothing(origin, cell):
    low, high = publish(origin, "/t/low"), publish(origin, "/t/high")
    origin.file("/t/all.m3u8", multivariant({"low/index.m3u8": 8000, "high/index.m3u8": 9000}))
    await watch(cell, "/t/all.m3u8", "/t/low/index.m3u8", "/t/high/index.m3u8", *low[:3], *high[3:])
    found = sorted(filter(None, segments_held(cell)), key=lambda each: each.position)
    assert [each.position for each in found] == list(range(8))
    assert (len({each.title for each in found}), len({each.rendition for each in found})) == (1, 2)
    [title] = audience_of(cell).titles.values()
    assert title.viewings == 1
    assert cell.cache.tracker.manifests.moved(low[0].encode(), 7) == low[7].encode()


async def test_a_sibling_of_the_first_release_is_told_nothing(origin, cells, monkeypatch):
    monkeypatch.setattr(messages, "REVISION", 0)
    a, b = await cells.group(2)
    origin.file(None)
    assert set(await a.outcomes(*(f"/film/{number}.ts" for number in range(30)))) == {"origin"}
    assert audience_of(a).now > 15 > audience_of(b).now == 0


async def test_a_keeper_that_fails_on_video_costs_no_response(origin, cell):
    origin.file(None)
    cell.store.eviction.keeper.watch = None
    assert set(await cell.outcomes(*(f"/film/{number}.ts" for number in range(30)))) == {"origin"}
    assert cell.stats.keeper_failures == 1
