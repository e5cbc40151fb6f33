"""Which route a request takes, and what the route does with it."""

import pytest

from edgeproxy.group import messages
from edgeproxy.placement.plan import Plan
from tests.support.cells import path_at_home, until
from tests.support.origin import FRESH, MIB, content

SITES = """
[[route]]
host = "video.test"
origin = "ORIGIN/exact"
[[route]]
host = "video.test"
path = "/live/"
origin = "ORIGIN/exact-live"
[[route]]
host = ["*.video.test", "[::1]"]
path = "/w"
origin = "ORIGIN/wild"
[[route]]
path = "/vod"
strip_path = true
origin = "ORIGIN/stripped"
"""


def echo(request):
    return request.reply(f"{request.headers['host']} {request.target}".encode(), FRESH)


@pytest.mark.parametrize(
    ("host", "target", "reached"),
    [
        ("video.test", "/a", "/exact/a"),
        ("VIDEO.test.:8080", "/a", "/exact/a"),
        ("video.test", "/live/a", "/exact-live/live/a"),
        ("video.test", "/live?x", "/exact-live/live?x"),
        ("video.test", "/lively", "/exact/lively"),
        ("video.test", "/vod/a", "/exact/vod/a"),
        ("a.b.video.test", "/w/a%20b", "/wild/w/a%20b"),
        ("[::1]:80", "/w", "/wild/w"),
        ("a.video.test", "/vod/a?b", "/stripped/a?b"),
        ("other.test", "http://video.test/a", "/exact/a"),
        ("video.test", "http://other.test/vod/a", "/stripped/a"),
        ("other.test", "/w/a", 404),
        ("xvideo.test", "/a", 404),
        ("video.test", "/a/../live/a", 400),
        ("video.test", "/a/%2E%2e/live/a", 400),
        ("video.test", "/%6cive/a", 400),
        ("video.test", "//live/a", 400),
        ("video.test", "/./live/a", 400),
        ("video.test", "/live;x/a", 400),
        ("video.test", "/live%2Fa", 400),
        ("video.test", "/live\\a", 400),
        ("video.test:1:2", "/a", 400),
        ("other.test", "http://user@video.test/a", 400),
    ],
)
async def test_the_most_specific_route_wins(origin, cells, host, target, reached):
    cell = await cells.start(origin=None, toml=SITES)
    origin.add(None, echo)
    responses = [await cell.get(target, {"Host": host}) for _ in range(2)]
    if isinstance(reached, int):
        assert ([each.status for each in responses], origin.requests) == ([reached] * 2, [])
    else:
        assert [each.body.decode().split()[1] for each in responses] == [reached] * 2
        assert responses[1].outcome == "hit"


async def test_an_absolute_targets_host_is_not_inherited_by_the_next_request(origin, cells):
    cell = await cells.start(toml=SITES)
    origin.add(None, echo)
    async with cell.connect() as viewer:
        bodies = [(await viewer.request(each)).body for each in ("/a", "http://video.test/a", "/a")]
    assert [body.split()[1] for body in bodies] == [b"/a", b"/exact/a", b"/a"]


@pytest.mark.parametrize("toml", ["", "[[route]]\nforward_host = true"])
async def test_no_target_or_host_reaches_another_server(origin, other, cells, toml):
    cell = await cells.start(toml=toml)
    there = f"127.0.0.1:{other.port}"
    origin.fixed(None, headers={"Location": f"{other.url}/"}, status=302)
    for target in (f"http://{there}/", f"//{there}/", f"@{there}/", there, f"/\\{there}", "*"):
        for method in ("GET", "CONNECT", "OPTIONS"):
            assert (await cell.get(target, {"Host": there}, method)).status in (302, 400, 501)
    assert origin.requests
    assert other.connections == 0


async def test_a_forwarded_host_is_in_the_key(origin, cells):
    cell = await cells.start(toml="[[route]]\nforward_host = true")
    origin.add(None, echo)
    responses = [await cell.get("/a", {"Host": host}) for host in ("a.test", "b.test", "A.test")]
    assert [each.body for each in responses] == [b"a.test /a", b"b.test /a", b"a.test /a"]
    assert responses[2].outcome == "hit"


async def test_a_fixed_host_is_sent_for_every_viewer(origin, cells):
    cell = await cells.start(toml="[[route]]\norigin_host = 'bucket.test'")
    origin.add(None, echo)
    responses = [await cell.get("/a", {"Host": host}) for host in ("a.test", "b.test")]
    assert [(each.body, each.outcome) for each in responses] == [
        (b"bucket.test /a", "origin"),
        (b"bucket.test /a", "hit"),
    ]


async def test_ignored_parameters_are_forwarded_and_not_in_the_key(origin, cells):
    cell = await cells.start(toml="[[route]]\nignore_query = ['utm_*', 'session']")
    origin.file("/a")
    targets = [
        "/a?utm_x=1&v=1",
        "/a?v=1&session=2&utm_y",
        "/a?v=1",
        "/a?v=1&sessions=2",
        "/a?v=utm_",
    ]
    assert await cell.outcomes(*targets) == ["origin", "hit", "hit", "origin", "origin"]
    assert origin.requests[0].target == targets[0]


HEADERS = """
[[route]]
request_headers = { Authorization = "Bearer ours", Cookie = "" }
[route.response_headers]
Access-Control-Allow-Origin = "*"
Access-Control-Allow-Methods = "GET"
Server = ""
Link = ["<a>", "<b>"]
"""


async def test_headers_are_added_to_requests_and_to_every_kind_of_response(origin, cells):
    cell = await cells.start(toml=HEADERS)
    origin.file("/a", headers=FRESH | {"access-control-allow-origin": "x", "Server": "secret"})
    asked = [{"Cookie": "a=b"}, {}, {"Range": "bytes=1-2"}, {"If-None-Match": '"1"'}]
    responses = [await cell.get("/a", each) for each in asked] + [await cell.get("/missing")]
    responses.append(await cell.get("/a", {"Access-Control-Request-Method": "GET"}, "OPTIONS"))
    await origin.stop()
    responses.append(await cell.get("/b"))
    assert [(each.status, each.outcome) for each in responses] == [
        *((200, "origin"), (200, "hit"), (206, "hit"), (304, "hit")),
        *((404, "pass"), (204, "preflight"), (502, "error")),
    ]
    for response in responses:
        fields = [
            response.headers.get(name) for name in ("access-control-allow-origin", "server", "link")
        ]
        assert fields == ["*", None, "<a>, <b>"]
    sent = origin.requests[0].headers
    assert (sent["authorization"], "cookie" in sent) == ("Bearer ours", False)
    assert (await cell.get("/a", method="TRACE")).status == 403


async def test_a_preflight_is_the_origins_unless_the_route_names_methods(origin, cells):
    cell = await cells.start(toml="[[route]]\nresponse_headers.Access-Control-Allow-Origin = '*'")
    response = await cell.get("/a", {"Access-Control-Request-Method": "PUT"}, "OPTIONS")
    assert response.outcome == "pass"


async def test_bypass_neither_stores_nor_looks(origin, cells):
    cell = await cells.start(toml="")
    origin.file(None)
    await cell.get("/a")
    await cell.reload_with("[[route]]\nbypass = true")
    assert await cell.outcomes("/a", "/b", "/b") == ["pass"] * 3
    assert len(cell.store) == 1


@pytest.mark.parametrize("size", [1, 3])
async def test_only_a_videos_opening_is_kept(origin, cells, size):
    group = await cells.group(size, toml="[[route]]\ncache_first = '2MB'")
    body = content(12 * MIB + 5)
    origin.file("/v", body)
    assert (await group[0].get("/v")).body == body
    for cell in group:
        await cell.settled()
    origin.requests.clear()
    second = await group[0].get("/v")
    assert (second.outcome, second.body == body) == ("hit", True)
    starts = sorted(int(each.headers["range"][6:].partition("-")[0]) for each in origin.requests)
    assert starts == [2 * MIB, 5 * MIB, 8 * MIB]
    assert (await group[-1].get("/v", {"Range": "bytes=-9"})).body == body[-9:]
    assert max(len(cell.store) for cell in group) == 2


async def test_an_opening_that_cannot_be_joined_to_its_tail_is_not_kept(origin, cells):
    cell = await cells.start(toml="[[route]]\ncache_first = '1MiB'")
    origin.file("/long", content(3 * MIB), etag=None)
    origin.file("/short", etag=None)
    assert await cell.outcomes("/long", "/long", "/short", "/short") == [
        "pass",
        "pass",
        "origin",
        "hit",
    ]


async def test_a_write_invalidates_through_a_stripped_path(origin, cells):
    cell = await cells.start(toml=SITES)
    origin.file(None)
    origin.fixed("/stripped/new", headers={"Location": "/stripped/b", "Content-Location": "/c"})
    await cell.outcomes("/vod/b", "/vod/c")
    await cell.get("/vod/new", method="POST")
    assert await cell.outcomes("/vod/b", "/vod/c") == ["origin", "hit"]


async def test_siblings_share_a_route_whatever_they_are_called(origin, cells):
    one, two = await cells.group(2, toml=SITES)
    origin.add(None, echo)
    for number in range(8):
        first = await one.get(f"/w/{number}", {"Host": "one.video.test"})
        second = await two.get(f"/w/{number}", {"Host": "two.video.test"})
        assert first.body == second.body
    assert [each.target for each in origin.requests] == [f"/wild/w/{n}" for n in range(8)]


async def test_a_sibling_with_other_routes_supplies_nothing(origin, cells):
    def routes(place):
        return {"toml": f"[[route]]\nname = 'vod'\npath = '/v'\norigin = 'ORIGIN/{place}'"}

    group = await cells.group(2, routes)
    origin.add(None, echo)
    for number in range(8):
        for place, cell in enumerate(group):
            assert (await cell.get(f"/v/{number}")).body.endswith(b" /%d/v/%d" % (place, number))
    assert (await group[0].get(path_at_home(group[1]))).status == 200


async def test_a_plan_fetches_through_the_items_route(origin, cells):
    route = "[[route]]\npath = '/v'\nforward_host = true"
    cell = await cells.start(name="a", toml=route, fill_window="00:00-24:00")
    origin.add(None, echo)
    keys = [b"gone.0/v/a", cell.router.locate(b"a.test", b"/v/a").resource]
    plan = Plan(version=1, cells=["a"], keys=keys, holders=[b"\0"] * 2, sources=[b""] * 2)
    await cell.follower.adopt(messages.encode(plan))
    await until(lambda: len(cell.store))
    response = await cell.get("/v/a", {"Host": "a.test"})
    assert (response.outcome, response.body, len(origin.requests)) == ("hit", b"a.test /v/a", 1)


async def test_a_head_on_a_bypassed_route_leaves_the_store_alone(origin, cells):
    cell = await cells.start(toml="")
    file = origin.file("/a", headers=FRESH | {"X-Note": "stored"})
    await cell.get("/a")
    await cell.reload_with("[[route]]\nbypass = true")
    file.headers["X-Note"] = "bypassed"
    await cell.get("/a", method="HEAD")
    await cell.reload_with("")
    assert (await cell.get("/a")).headers["x-note"] == "stored"


async def test_a_held_item_answers_only_the_requests_of_its_own_route(origin, cells):
    routes = [("host = 'a.test'", "a"), ("host = 'a.test'\npath = '/v'", "v"), ("", "any")]
    routes += [("host = 'b.test'\npath = '/v'\nbypass = true", "b")]
    toml = "".join(f"[[route]]\n{keys}\norigin = 'ORIGIN/{base}'\n" for keys, base in routes)
    cell = await cells.start(toml=toml)
    origin.add(None, echo)
    bases = {"a.test/v/1": "v", "a.test/v?1": "v", "a.test/vv": "a", "c.test/v/1": "any"}
    bases |= {"b.test/v/1": "b", "c.test/%76/1": "any", "c.test//v/1": "any"}
    for url, base in [*bases.items()] * 2:
        host, slash, path = url.partition("/")
        response = await cell.get(slash + path, {"Host": host})
        assert response.body.endswith(f" /{base}/{path}".encode()), url
    for path in ("/%76/1", "//v/1"):
        assert (await cell.get(path, {"Host": "b.test"})).status == 400
