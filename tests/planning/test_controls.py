"""Tenants' bids, set through the admin API."""

import pytest

from edgeproxy.group import messages
from edgeproxy.store.directory import CONTROLS
from tests.support.cells import joined, until

BLOCK = 4096
TOML = "policy = 'kelly'\n[policy_options.tenants]\nfilms = '/films'\nnews = {path = '/news'%s}"
NEWS = "controls/bid/news"

pytestmark = pytest.mark.slow


async def share(cell):
    [news] = (each for each in cell.follower.enforcer.status() if each.name == "news")
    return round(news.quota_bytes / cell.store.capacity, 2)


async def has_share(cell, wanted):
    async def check():
        return await share(cell) == wanted

    await until(check, seconds=15)


async def test_a_bid_is_set_changed_and_handed_back_at_any_cell(origin, cells):
    origin.file(None)
    a, b = await cells.group(2, toml=TOML % "", capacity=100 * BLOCK)
    status, news = await b.api("PUT", NEWS, {"value": 10})
    assert (status, news["in_force"], news["unreached"]) == (200, True, [])
    assert news["figures"]["share"] == pytest.approx(0.25)
    assert await share(a) == await share(b) == 0.25

    await a.outcomes("/news/1", "/films/1", "/films/2")
    await a.rounds.plan_now()
    _, news = await b.api("PUT", NEWS, {"value": 20})
    price = await b.metric("plan_figure", figure="price")
    assert news["figures"]["payment"] == pytest.approx(20 * price) and price > 0
    assert await share(b) == 0.5
    assert b.current_plan.plan.keys

    status, news = await a.api("DELETE", NEWS)
    assert (status, news["value"]) == (200, None)
    assert news["figures"]["bid"] != pytest.approx(20)


async def test_a_bid_outlasts_restarts_a_change_of_planner_and_a_cell_that_was_away(cells):
    a, b = await cells.group(2, toml=TOML % "")
    await a.api("PUT", NEWS, {"value": 10})
    await a.stop()
    await until(lambda: b.group.is_planner)
    status, news = await b.api("PUT", NEWS, {"value": 20})
    assert (status, news["unreached"]) == (200, ["a"])
    await a.__aenter__()
    await joined(a, b)
    await until(lambda: a.group.me.controls == b.group.me.controls)
    await b.stop()
    await a.restart()
    await has_share(a, 0.5)
    await a.reload_with(TOML % ", max_bid = 4")
    await has_share(a, 0.1)


async def test_bad_orders_change_nothing(cells):
    cell = await cells.start(toml=TOML % ", min_bid = 1")
    for route, order, expected, words in (
        (NEWS, {"value": 101}, 400, "the bid of 'news' must be from 1 to 100"),
        (NEWS, {"value": 0}, 400, "from 1 to 100"),
        (NEWS, {"value": "5"}, 400, "value"),
        (NEWS, {"value": float("nan")}, 400, "not a valid order"),
        (NEWS, {"bid": 5}, 400, "bid"),
        ("controls/bid/new", {"value": 5}, 404, "bid/news"),
    ):
        status, answer = await cell.api("PUT", route, order)
        assert status == expected and words in answer["error"], answer
    assert (await cell.api("PUT", NEWS, {"value": 5}, {"Origin": "http://a.test"}))[0] == 403
    (cell.config.cache_dir / f"{CONTROLS}.new").mkdir()
    assert (await cell.api("PUT", NEWS, {"value": 5}))[0] == 507
    _, listed = await cell.api("GET", "controls")
    assert {each["of"]: each["value"] for each in listed["controls"]} == {
        "films": None,
        "news": None,
    }


async def test_a_planner_that_does_not_know_controls_stays_up(cells, monkeypatch):
    monkeypatch.setattr("edgeproxy.admin.control_routes.PLAN_WAIT_SECONDS", 0)
    a, b = await cells.group(2, toml=TOML % "")
    monkeypatch.setattr(messages, "CONTROLS", "unknown-to-the-port")
    status, news = await b.api("PUT", NEWS, {"value": 10})
    assert (status, news["in_force"], news["unreached"]) == (202, False, ["a"])
    assert a.name in b.group.live
