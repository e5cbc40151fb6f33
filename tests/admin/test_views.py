"""The group's traffic, its health and its map, as JSON and in a terminal."""

import json
import re
import time

import pytest

from edgeproxy.admin.status import item_map, traffic, words
from edgeproxy.admin.status.queries import ask_live
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from tests.support.cells import until
from tests.support.origin import content


@pytest.fixture
async def group(origin, cells):
    """Four paths, each less wanted and held by one cell fewer than the last."""
    origin.file(None, b"12345")
    a, b, c = group = await cells.group(3, policy="lru-shared")
    for path, askers in {"/3": (a, b, c, c), "/2": (a, b, b), "/1": (c, c), "/0": (b,)}.items():
        for cell in askers:
            await cell.get(path)
            await cell.settled()
    await a.order("purge", urls=["/0"])
    return group


async def test_traffic_is_summed_over_the_group(group):
    _, view = await group[1].api("GET", "group")
    traffic = view["traffic"]
    counts = {source: each["requests"] for source, each in traffic["sources"].items()}
    assert counts == {"own": 3, "sibling": 3, "origin": 4}
    assert (traffic["total"]["bytes"], traffic["origin_bytes"]) == (50, 20)
    assert [each["traffic"]["total"]["requests"] for each in view["cells"]] == [2, 4, 4]
    assert [each["problems"] for each in view["cells"]] == [[], [], []]
    assert view["since_start"] == {"sent_bytes": 50, "origin_bytes": 20}


async def test_a_cell_of_the_first_release_leaves_the_whole_saving_unknown(group, monkeypatch):
    async def without_totals(*question):
        answers = await ask_live(*question)
        next(iter(answers.values())).since_start = None
        return answers

    monkeypatch.setattr("edgeproxy.admin.status.overview.ask_live", without_totals)
    assert (await group[0].api("GET", "group"))[1]["since_start"] is None
    page = (await group[0].admin("/")).body.decode()
    assert "Origin traffic saved" in page and "Saved since" not in page


async def test_the_map_shows_who_holds_what(group):
    _, drawn = await group[0].api("GET", "map")
    assert [
        (each["key"], each["requests"], "".join(each["holders"]), each["spread"])
        for each in drawn["most_wanted"]
    ] == [
        ("/3", 4, "abc", "everywhere"),
        ("/2", 3, "ab", "several"),
        ("/1", 2, "c", "once"),
        ("/0", 1, "", "nowhere"),
    ]


async def test_the_terminal_shows_the_same(group, command):
    admin = f"--admin={group[0].admin_address}"
    status, output, _ = await command("status", admin)
    assert status == 0
    for expected in ("saved: 60%", "  #+o.\n", "1 everywhere", "Own cell       30%", "a, b"):
        assert expected in output
    shown = json.loads((await command("status", admin, "--json"))[1])
    assert (len(shown["group"]["cells"]), len(shown["map"]["most_wanted"])) == (3, 4)
    assert (await command("status", "/0", admin))[1].startswith("Held nowhere: it was purged.\n")
    assert json.loads((await command("status", "/a b%41&c", admin, "--json"))[1])["key"] == (
        "/a%20b%41&c"
    )
    status, _, errors = await command("status", "film", admin)
    assert (status, "is not a path" in errors) == (2, True)


async def test_a_cold_viewing_by_ranges_is_mostly_hits_and_saves_nothing(origin, cell, command):
    async def view():
        for start in range(0, 4 * 2**20, 2**17):
            await cell.get("/film", headers={"Range": f"bytes={start}-{start + 2**17 - 1}"})
            await cell.settled()
        return (await command("status", f"--admin={cell.admin_address}"))[1]

    origin.file("/film", content(4 * 2**20))
    printed = await view()
    assert await cell.metric("requests_total", outcome="hit") >= 28
    assert printed.split("\n\n")[1] == (
        "Origin traffic saved: 0% (4.2 MB fetched for 4.2 MB sent).\n"
        "Saved since the start: 0% (4.2 MB fetched for 4.2 MB sent)."
    )
    assert "of the hits were fetched ahead" in printed
    page = (await cell.admin("/")).body.decode()
    assert re.findall("<strong>(.*?)<", page)[:2] == ["0%", "0%"]

    for _ in range(traffic.WINDOW_STEPS):
        cell.recorder.end_step()
    printed = await view()
    assert "Origin traffic saved: 100%" in printed
    assert "Saved since the start: 50%" in printed
    assert "fetched ahead" not in printed


def test_a_saving_just_below_nothing_has_no_sign():
    assert [words.percent(part, 1000) for part in (-1, -20)] == ["0%", "-2%"]


async def test_routes_have_plain_names_for_people_and_their_own_in_json(origin, cells, command):
    toml = "[[route]]\npath = '/vod'\n[[route]]\nname = 'tv'\npath = '/tv'\n[[route]]"
    cell = await cells.start(toml=toml)
    for path, shown, name in (
        ("/a", "default", "*/"),
        ("/vod", "/vod", "*/vod"),
        ("/tv", "tv", "tv"),
    ):
        page = (await cell.admin(f"/?url={path}")).body.decode()
        assert f"(route: {shown})" in page and f"<dt>Route</dt><dd>{shown}</dd>" in page
        assert "*/" not in page.partition("<main>")[2]
        printed = (await command("status", path, f"--admin={cell.admin_address}"))[1]
        assert f"Route  {shown}\n" in printed
        assert (await cell.api("GET", f"explain?url={path}"))[1]["route"] == name
        assert await cell.metric("origin_up", route=name, origin=origin.url) == 1


async def test_the_map_is_bounded_hides_tokens_and_outlasts_a_period(origin, cell, monkeypatch):
    monkeypatch.setattr(item_map, "BAND_ITEMS", 3)
    monkeypatch.setattr(item_map, "KEYS_BETWEEN_PAUSES", 7)
    origin.file(None)
    hot = ["/v?token=hunter2"] * 4 + ["/b"] * 3 + ["/c"] * 2
    await cell.outcomes(*hot, *(f"/cold-{number}" for number in range(30)))
    for _ in range(2):
        await cell.follower.report(100)
    _, drawn = await cell.api("GET", "map")
    assert [(each["key"], each["explain"]) for each in drawn["most_wanted"]] == [
        ("/v?token=REDACTED", None),
        ("/b", "key=/b"),
        ("/c", "key=/c"),
    ]
    assert [each["key"][:5] for each in drawn["sample"]] == ["/cold"] * 3
    assert b"hunter2" not in (await cell.admin("/")).body


def test_a_quiet_cell_remembers_more_periods_than_a_busy_one():
    counter = DemandCounter(10_000)
    for period in range(30):
        counter.count(b"/always", 5)
        counter.count(b"/%d" % period, 5)
        counter.take()
    assert [counter.lately(key)[0] for key in (b"/always", b"/9", b"/10")] == [20, 0, 1]
    for number in range(600):
        counter.count(b"/busy-%d" % number, 5)
    counter.take()
    assert (len(counter.recent_keys()), counter.lately(b"/always")) == (600, (0, 0))


async def test_trouble_is_named(origin, cells, command):
    a, b = await cells.group(2, origin="http://127.0.0.1:1")
    await a.get("/a")
    await b.stop()
    _, view = await a.api("GET", "group")
    assert view["traffic"]["errors"] == 1
    assert "had no answer from http://127.0.0.1:1" in view["cells"][0]["problems"]
    assert (view["cells"][1]["cell"]["up"], view["cells"][1]["traffic"]) == (False, None)
    assert "a had no answer from" in (await command("status", f"--admin={a.admin_address}"))[1]


async def test_a_blocked_loop_shows_as_lag(cell):
    await until(lambda: cell.metric("loop_lag_seconds_count"))
    time.sleep(0.4)
    await until(lambda: cell.recorder.longest_lag > 0.25)
    assert await cell.metric("loop_lag_seconds_sum") > 0.25


def test_old_requests_leave_the_window_and_then_the_timeline():
    stats = Stats()
    recorder = traffic.TrafficRecorder(stats)
    for delay in [0.0003] * 98 + [0.2, 99]:
        stats.outcomes[Outcome.HIT].count(delay, 10)
    own = traffic.traffic_of([recorder.window()]).sources["own"]
    assert (own.requests, own.bytes, own.p99_seconds) == (100, 1000, 0.25)
    assert 0.00025 < own.p50_seconds < 0.0005
    for _ in range(traffic.WINDOW_STEPS):
        recorder.end_step()
    assert traffic.traffic_of([recorder.window()]).total.mean_seconds is None
    merged = traffic.timeline_of([recorder.timeline(), {"own": [5]}]).requests["own"]
    assert merged == [100, *[0] * (traffic.WINDOW_STEPS - 2), 5]
    for _ in range(traffic.TIMELINE_STEPS):
        recorder.end_step()
    assert recorder.timeline()["own"] == [0] * traffic.TIMELINE_STEPS
