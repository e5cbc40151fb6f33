"""The backhaul in the metrics, in the group's JSON and in a terminal."""

import json

import msgspec
import pytest

from edgeproxy.admin.status import backhaul, traffic
from edgeproxy.admin.status.overview import Overview
from edgeproxy.observe.stats import Stats
from edgeproxy.observe.status import LinkStatus
from tests.support.cells import path_at_home, until
from tests.support.links import Link
from tests.support.origin import content
from tests.support.viewing import make_slow, publish, watch


async def backhaul_seen_by(cell):
    return (await cell.api("GET", "group"))[1]["backhaul"]


async def terminal(command, cell, *flags):
    return (await command("status", f"--admin={cell.admin_address}", *flags))[1]


@pytest.fixture
async def group(origin, cells):
    """Each of two cells has fetched 1000 bytes for a viewer, and b as many for a prefetch."""
    origin.file(None, content(1000))
    a, b = group = await cells.group(2, origin_bandwidth="8Mbit")
    for cell in group:
        await cell.get(path_at_home(cell))
    await a.order("prefetch", urls=[path_at_home(b, "/later")])
    return group


async def test_use_and_waits_are_counted_by_class_and_summed_over_the_group(origin, group):
    a, b = group
    assert await b.metric("backhaul_bytes_total", **{"class": "background"}) == 1000
    assert await b.metric("backhaul_wait_seconds_count") == 1
    rate = "backhaul_bandwidth_bytes_per_second"
    assert await b.metric(rate, origin=origin.url, source="configured") == 1e6

    _, view = await a.api("GET", "group")
    shown = view["backhaul"]
    sizes = {name: use["bytes"] for name, use in shown["classes"].items()}
    assert sizes == {"viewer": 2000, "read_ahead": 0, "background": 1000}
    assert [each["backhaul"]["total"]["bytes"] for each in view["cells"]] == [1000, 2000]
    assert shown["total"]["share_of_bandwidth"] == shown["total"]["bytes_per_second"] / 1e6 > 0
    assert shown["waits"]["requests"] == 2


async def test_the_terminal_shows_the_same(group, command):
    output = " ".join((await terminal(command, group[0])).split())
    for expected in ("8.0 Mbit/s, set", "Viewers 2.0 kB", "over 2 origin requests"):
        assert expected in output
    assert "away" not in output
    shown = json.loads(await terminal(command, group[0], "--json"))
    assert shown["group"]["backhaul"]["total"]["bytes"] == 3000


async def test_a_link_has_no_figures_until_it_is_measured(origin, cells, command):
    origin.file(None, content(300_000))
    async with Link(origin.port, rate=1_000_000, round_trip=0.02) as link:
        cell = await cells.start(origin=link.url)
        assert b"not measured yet" in (await cell.admin("/")).body
        assert "Backhaul" not in await terminal(command, cell)
        assert not [each for each in await cell.samples() if "bandwidth" in each.name]
        assert (await backhaul_seen_by(cell))["total"]["share_of_bandwidth"] is None
        await cell.outcomes("/a", "/b")
        [shown] = (await backhaul_seen_by(cell))["links"]
        rate = await cell.metric("backhaul_bandwidth_bytes_per_second", source="measured")
        trip = await cell.metric("backhaul_round_trip_seconds", origin=link.url)
    assert (shown["bandwidth_bytes_per_second"], shown["round_trip_seconds"]) == (rate, trip)
    assert "bit/s, measured" in await terminal(command, cell)


async def test_what_was_read_ahead_is_a_hit_but_no_saving(origin, cell, command):
    make_slow(cell)
    first, second, _ = publish(origin, count=3)
    assert (await watch(cell, "/t/index.m3u8", first, second))[-1] == "hit"
    for fate, size in {"fetched": 2000, "used": 1000, "wasted": 0}.items():
        assert await cell.metric(f"read_ahead_{fate}_bytes_total") == size
    _, view = await cell.api("GET", "group")
    assert view["backhaul"]["classes"]["read_ahead"]["bytes"] == 2000
    assert view["backhaul"]["read_ahead"]["waiting_bytes"] == 1000
    assert view["traffic"]["origin_bytes"] - view["traffic"]["total"]["bytes"] == 1000
    assert "Up to 1.0 kB of the hits were fetched ahead" in await terminal(command, cell)


async def test_an_origin_is_away_only_once_its_mirror_is_too(origin, other, cells, command):
    toml = f"[[route]]\nname = 'vod'\norigin = ['ORIGIN', '{other.url}']"
    cell = await cells.start(name="roof", origin=None, toml=toml)
    other.file(None)
    await origin.stop()
    assert (await cell.get("/a")).status == 200
    assert await cell.metric("origin_up", route="vod", origin=origin.url) == 0
    assert await cell.metric("origin_away", route="vod", origin=origin.url) == 0
    assert "is away" not in await terminal(command, cell)

    await other.stop()
    await cell.get("/b")
    await until(lambda: cell.metric("origin_away", route="vod", origin=origin.url))
    assert (await backhaul_seen_by(cell))["links"][0]["away_for"] == ["roof"]
    notice = (await terminal(command, cell)).split("\n\n")[1]
    assert notice.startswith(f"! The origin {origin.url} is away: it does not answer roof.\n")
    assert "docs/recipes/poor-link.md" in notice


async def test_a_cell_of_the_first_release_counts_with_no_class(origin, cells, monkeypatch):
    answer_health = Overview.answer_health

    async def as_the_first_release(self, question):
        health = msgspec.msgpack.decode(await answer_health(self, question))
        del health["backhaul"]
        for field in ("backhaul_bytes", "backhaul_waits", "read_ahead_used_bytes"):
            del health["window"][field]
        return msgspec.msgpack.encode(health)

    monkeypatch.setattr(Overview, "answer_health", as_the_first_release)
    origin.file(None, content(1000))
    a, b = await cells.group(2)
    await b.get(path_at_home(b))
    _, view = await a.api("GET", "group")
    shown = view["backhaul"]
    assert shown["classes"]["unclassified"]["bytes"] == shown["total"]["bytes"] == 1000
    assert [each["backhaul"] is None for each in view["cells"]] == [False, True]
    assert b"Older cells" in (await a.admin("/")).body


def test_the_group_has_each_links_best_figures_and_never_misses_one_that_is_away():
    stats = Stats()
    period = traffic.TrafficRecorder(stats).window()
    many = [LinkStatus(f"z{n}", None, True, None, n == 99) for n in range(100)]
    cells = {
        "a": [LinkStatus("o", 500.0, False, 0.6, False)],
        "b": [LinkStatus("o", 900.0, True, 0.7, True)],
        "c": [*many, LinkStatus("o", None, True, None, True)],
    }
    links = backhaul.backhaul_of(
        {name: (period, backhaul.BackhaulHealth.of(each, stats)) for name, each in cells.items()}
    ).links
    assert msgspec.structs.astuple(links[0]) == ("o", 900, True, 0.6, ["b", "c"])
    assert (len(links), links[-1].origin, links[-1].away_for) == (backhaul.MAX_LINKS, "z99", ["c"])


def test_old_use_leaves_the_window_but_the_totals_of_read_ahead_stay():
    stats = Stats()
    recorder = traffic.TrafficRecorder(stats)
    stats.backhaul_bytes["read_ahead"] = 10
    stats.read_ahead_bytes.update(fetched=10, used=6, wasted=1)
    stats.backhaul_wait.count(0.3)

    def figures():
        view = backhaul.backhaul_of(
            {"a": (recorder.window(), backhaul.BackhaulHealth.of([], stats))}
        )
        return view.total.bytes, view.waits.mean_seconds, *msgspec.structs.astuple(view.read_ahead)

    assert figures() == (10, 0.3, 10, 6, 1, 3, 6)
    for _ in range(traffic.WINDOW_STEPS):
        recorder.end_step()
    assert figures() == (0, None, 10, 6, 1, 3, 0)
