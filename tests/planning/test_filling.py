"""Plans move copies between siblings, and take from the origin only within window and budget."""

import pytest

from edgeproxy.config.fill_windows import DAY_SECONDS, parse_windows
from edgeproxy.errors import UserError
from edgeproxy.group import messages
from edgeproxy.local_time import local_seconds
from edgeproxy.placement.allowance import FillAllowance, next_opening
from edgeproxy.placement.plan import Plan
from edgeproxy.planning import fill_window, telling
from edgeproxy.proxy import hits, short_fetches
from edgeproxy.rules.keys import ItemName
from tests.support.cells import config_from, path_at_home, until
from tests.support.origin import content

HOUR = 3600
NIGHT = "02:00-06:00"
LASTING = {"Cache-Control": "max-age=999999"}


@pytest.fixture
def evening(clock, monkeypatch):
    monkeypatch.setattr(fill_window, "CHECK_SECONDS", 0.01)
    clock.advance((20 * HOUR - local_seconds(clock())) % DAY_SECONDS)


async def give(cell, paths, sources=b"", size=1000, version=1):
    each = {"holders": b"\0", "sources": sources, "sizes": size}
    lists = {name: [value] * len(paths) for name, value in each.items()}
    keys, cells = [path.encode() for path in paths], [cell.name, *cell.group.live]
    await cell.follower.adopt(
        messages.encode(Plan(version=version, cells=cells, keys=keys, **lists))
    )


def test_a_window_may_span_midnight_and_the_budget_is_for_a_day():
    allowance = FillAllowance(windows := parse_windows("22:30-1:00, 12:00 - 13:00"), 100)
    assert list(map(str, windows)) == ["22:30-01:00", "12:00-13:00"]
    hours = (0.9, 1, 12, 22.4, 22.5)
    assert [allowance.left(hour * HOUR) for hour in hours] == [100, 0, 100, 0, 100]
    allowance.spend(70, 23 * HOUR)
    assert [allowance.left(hour * HOUR) for hour in (23.5, 24.5)] == [30, 100]
    assert next_opening(windows, 22.5 * HOUR) == 36 * HOUR
    assert str(*parse_windows("00:00-24:00")) == "00:00-24:00"


@pytest.mark.parametrize("text", ["2-6", "02:00", "02:00-02:00", "24:00-01:00", "01:00-24:01", "a"])
def test_a_bad_window_is_named(text):
    with pytest.raises(UserError, match=f"fill.window.*{text}"):
        config_from(["--origin", "http://127.0.0.1:1", "--fill-window", text])


async def test_by_default_a_planned_item_comes_from_a_sibling_or_at_its_first_request(
    origin, cells
):
    a, b = await cells.group(2, policy="lru-sharded")
    shared, cold = path_at_home(b, "/shared"), path_at_home(b, "/cold")
    origin.file(None, content(1000))
    await b.get(shared)
    await give(a, [cold, shared], sources=b"\1")
    await until(lambda: a.store.holds(ItemName(shared.encode())))
    assert [each.target for each in origin.requests] == [shared]
    assert await a.outcomes(cold, cold) == ["origin", "hit"]


async def test_the_origin_is_asked_when_the_window_opens_and_within_the_budget(
    origin, cells, clock, evening
):
    cell = await cells.start(fill_window=NIGHT, fill_budget=2500)
    origin.file(None, content(1000), LASTING)
    await give(cell, ["/a", "/b", "/c"])
    await cell.get("/viewer")
    assert len(origin.requests) == 1
    for hours, held in ((7, 3), (24, 4)):
        clock.advance(hours * HOUR)
        await until(lambda held=held: len(cell.store) == held)
        await cell.settled()
        assert len(origin.requests) == held


async def test_a_cell_that_is_confined_to_its_plan_gets_what_it_rents(origin, cells):
    group = await cells.group(3, policy="stackelberg", set=["price=1e-9", "rho=0"])
    origin.file(None)
    paths = [f"/{number}" for number in range(9)]
    await group[0].outcomes(*paths)
    await group[0].rounds.plan_now()
    assert (len(group[0].current_plan.plan.keys), len(origin.requests)) == (9, 9)
    assert await group[1].outcomes(*paths) == ["origin"] * 9
    assert "origin" not in await group[2].outcomes(*paths)
    assert len(origin.requests) == 18


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
async def test_the_rest_of_a_watched_title_comes_by_night(
    origin, cells, clock, evening, monkeypatch, size
):
    # These viewers are far quicker than real ones, and no cell may miss their requests.
    monkeypatch.setattr(hits, "TRACKED_A_SECOND", 10**9)
    monkeypatch.setattr(short_fetches, "TRACKED_A_SECOND", 10**9)
    monkeypatch.setattr(telling, "TELL_EVERY_SECONDS", 0.02)
    group = await cells.group(size, fill_window=NIGHT)
    origin.file(None, content(1000), LASTING)
    for viewer in range(36):
        # All but the low rendition's second half is seen.
        for position in range(40):
            rendition = "low" if position < 20 and (viewer + position // 2) % 2 else "high"
            path = f"/film/{rendition}/{position}.ts"
            await group[viewer % size].get(path, {"User-Agent": str(viewer)})
    seen = {each.target for each in origin.requests}
    unseen = {f"/film/low/{position}.ts" for position in range(20, 40)}
    assert not seen & unseen
    clock.advance(7 * HOUR)
    await until(lambda: unseen <= {each.target for each in origin.requests})
    for cell in group:
        await cell.settled()
    assert len(origin.requests) == len(seen) + len(unseen)
    assert "origin" not in await group[0].outcomes(*unseen)
