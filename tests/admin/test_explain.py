"""What is said of a URL is what the cells did with it."""

import json
from urllib.parse import quote

import pytest

from edgeproxy.group import messages
from edgeproxy.rules.reasons import Reason
from edgeproxy.store import events
from tests.support.cells import path_at_home
from tests.support.origin import FRESH, MIB, content

BLOCK = 4096


async def explain(cell, url):
    status, answer = await cell.api("GET", f"explain?url={quote(url)}")
    assert status == 200, answer
    return answer


async def reasons(cell, url):
    return [each["reason"] for each in (await explain(cell, url))["cells"]]


@pytest.mark.parametrize(
    ("status", "response", "asked_with", "reason"),
    [
        (200, FRESH, {}, "stored"),
        (200, {"Cache-Control": "no-store"}, {}, "no-store"),
        (200, {"Cache-Control": "private, max-age=60"}, {}, "private"),
        (200, FRESH, {"Authorization": "Bearer x"}, "authorization"),
        (200, {"Set-Cookie": "a=b", "ETag": '"1"'}, {}, "cookie"),
        (200, FRESH | {"Vary": "*"}, {}, "vary"),
        (200, {}, {}, "no-lifetime"),
        (503, {}, {}, "status"),
        (429, FRESH, {}, "status"),
        (206, FRESH | {"Content-Range": "bytes 0-6/9999999"}, {"Range": "bytes=-7"}, "part"),
        (200, FRESH, {"Cache-Control": "no-store"}, "request"),
    ],
)
async def test_the_reason_follows_the_response(origin, cell, status, response, asked_with, reason):
    origin.fixed("/a", headers=response, status=status)
    await cell.get("/a", asked_with)
    await cell.settled()
    answer = await explain(cell, "/a")
    [own] = answer["cells"]
    assert (own["reason"], bool(own["copies"])) == (reason, reason == "stored")
    assert reason == "stored" or Reason(reason).meaning in answer["verdict"]


async def test_explaining_fetches_nothing_and_counts_nothing(origin, cell):
    answer = await explain(cell, "http://any.test/new?x=1&CMCD=br%3D1#part")
    assert (answer["key"], answer["home"]) == ("/new?x=1", cell.name)
    assert "no cell remembers" in answer["verdict"]
    assert "left out of the key" in answer["notes"][0]
    assert (origin.requests, await cell.metric("requests_total")) == ([], 0)


async def test_an_items_life_is_followed(origin, cells):
    cell = await cells.start(policy="lru", capacity=2 * BLOCK)
    origin.file(None)
    await cell.get("/a", method="HEAD")
    assert await reasons(cell, "/a") == ["head"]
    await cell.outcomes("/a", "/b", "/c")
    await cell.get("/a", method="HEAD")
    await cell.order("purge", urls=["/b"])
    await cell.get("/c", method="DELETE")
    origin.add("/d", lambda request: request.reply(content(3 * BLOCK), FRESH))
    await cell.get("/d")
    origin.routes["/e"] = hang_up
    await cell.get("/e")
    await cell.settled()
    told = [(await reasons(cell, f"/{name}"))[0] for name in "abcde"]
    assert told == ["evicted", "purged", "removed", "declined", "origin-failed"]


async def hang_up(request):
    request.hang_up()


async def test_copies_are_described_with_their_slices_variants_and_age(origin, cell, clock):
    origin.file("/film", content(3 * MIB + 1), FRESH | {"Vary": "Accept-Language, Cookie"})
    await cell.get("/film", {"Range": f"bytes={MIB}-{MIB}", "Cookie": "hunter2"})
    await cell.get("/film", {"Accept-Language": "cy"})
    await cell.settled()
    clock.advance(601)
    answer = await explain(cell, "/film")
    copies = answer["cells"][0]["copies"]
    assert [(each["slices_held"], each["slices"]) for each in copies] == [(1, 4), (4, 4)]
    assert copies[1]["variant"] == "accept-language=cy&cookie"
    assert [(each["fresh"], round(each["age_seconds"])) for each in copies] == [(False, 601)] * 2
    assert len(answer["notes"]) == 3
    assert "hunter2" not in json.dumps(answer)


async def test_any_cell_tells_who_holds_it_and_what_the_home_heard(origin, cells):
    a, b, c = group = await cells.group(3, policy="lru-shared")
    origin.file(None)
    for count, verdict in enumerate(("once, by a", "by 2 of 3 cells: a, b", "everywhere")):
        await group[count].get("/film")
        await group[count].settled()
        assert verdict in (await explain(c, "/film"))["verdict"]
    await c.stop()
    assert [each["answered"] for each in (await explain(b, "/film"))["cells"]] == [
        True,
        True,
        False,
    ]

    a, b = await cells.group(2)
    origin.fixed(path := path_at_home(b), headers={"Cache-Control": "private"})
    await a.get(path)
    answer = await explain(a, path)
    assert (answer["home"], answer["verdict"]) == ("b", "Held nowhere: the origin says private.")


async def test_routes_decide_the_key(origin, cells):
    routes = """
        route = [
            {name = "films", host = "films.test", ignore_query = ["utm"], cache_first = "1MiB"},
            {name = "api", path = "/api", bypass = true},
        ]
    """
    cell = await cells.start(toml=routes)
    origin.file("/long", content(2 * MIB), etag=None)
    await cell.get("/long", {"Host": "films.test"})
    answer = await explain(cell, "https://films.test/long?utm=1")
    assert (answer["route"], answer["cells"][0]["reason"]) == ("films", "too-long")
    _, by_key = await cell.api("GET", f"explain?key={quote(answer['key'])}")
    assert by_key["verdict"] == answer["verdict"]
    assert "bypasses the cache" in (await explain(cell, "/api/x"))["verdict"]
    assert "give the whole URL" in (await explain(cell, "/long"))["notes"][0]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "name what to explain"),
        ("url=film.mp4", "is not a path"),
        ("url=/a%0Ab", "is not a path"),
        ("url=/" + "a" * 20_000, "is longer than"),
        ("url=/a", "give the whole URL"),
        ("url=http://x.test/a/../b", "segment"),
        ("key=other.1234/a%ff", "no route of this cell"),
    ],
    ids=lambda text: text[:25],
)
async def test_what_cannot_be_explained_is_refused_with_the_cause(cells, query, message):
    toml = "route = [{forward_host = true}, {path = '/v'}]"
    status, answer = await (await cells.start(toml=toml)).api("GET", f"explain?{query}")
    assert (status, message in answer["error"]) == (400, True), answer


async def test_a_sibling_of_an_older_release_is_passed_over(origin, cells, monkeypatch):
    a, _ = await cells.group(2)
    for kind in ("HEALTH", "WANTED", "ITEM_STATUSES", "RESOURCE_STATUS"):
        monkeypatch.setattr(messages, kind, "unknown-to-it")
    origin.file(None)
    await a.get("/a")
    assert (await a.admin("/?url=/a")).status == 200
    assert (await a.api("GET", "map"))[1]["cells"] == ["a"]
    older = (await a.api("GET", "group"))[1]["cells"][1]
    assert (older["cell"]["up"], "older release" in older["problems"][0]) == (True, True)


def test_the_memory_of_fates_is_bounded(monkeypatch):
    monkeypatch.setattr(events, "MAX_RESOURCES", 2)
    table, numbers = events.RecentEvents(), [resource << 96 for resource in range(3)]
    for number in (numbers[0], numbers[1], numbers[0] + 7, numbers[2]):
        table.note(number, Reason.STORED)
    assert [table.of(number) is not None for number in numbers] == [True, False, True]


def test_the_manual_lists_every_reason(pytestconfig):
    text = (pytestconfig.rootpath / "docs/reference/status.md").read_text()
    assert [reason for reason in Reason if f"| `{reason}` |" not in text] == []
