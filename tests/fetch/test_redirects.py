"""Redirects that the cell follows, and those that it makes point at itself."""

from itertools import count

import pytest

from edgeproxy.network.resolver import Resolver
from edgeproxy.routing.router import build_routes
from edgeproxy.rules.redirects import MAX_REDIRECTS
from edgeproxy.units import parse_origin
from tests.support.cells import config_from
from tests.support.origin import FRESH, MIB, ScriptedOrigin, content

FILM = content(10 * MIB)
SECRETS = {"Authorization": "Bearer a", "Cookie": "b=c", "X-Api-Key": "d"}


def following(*servers, more=""):
    return f"[[route]]\nfollow_redirects = {[f'127.0.0.1:{each.port}' for each in servers]}\n{more}"


def to_storage(origin, storage, headers=(), status=302):
    serials = count()

    def redirect(request):
        location = {"Location": f"{storage.url}/blob?sig={next(serials)}"}
        return request.reply(b"see there", dict(headers) | location, status)

    origin.add(None, redirect)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_a_file_in_storage_is_cached_under_the_viewers_url(
    origin, other, cells, size, status
):
    group = await cells.group(size, toml=following(other))
    to_storage(origin, other, {"Cache-Control": "private, no-store"}, status)
    other.file("/blob", FILM)
    assert (await group[0].get("/v", {"Range": f"bytes={9 * MIB}-"})).body == FILM[9 * MIB :]
    assert (await group[0].get("/v", {"Range": "bytes=0-"})).body == FILM
    asked = len(origin.requests)
    assert (await group[-1].get("/v")).body == FILM
    assert (len(origin.requests), other.bytes_sent) == (asked, len(FILM))


async def test_a_copy_from_storage_is_revalidated_there(origin, other, cells, clock):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other)
    other.file("/blob")
    await cell.get("/v")
    clock.advance(601)
    assert (await cell.get("/v")).outcome == "revalidated"


async def test_credentials_and_cookies_stay_with_their_host(origin, other, cells):
    cell = await cells.start(toml=following(other, more='request_headers = { X-Own = "e" }'))
    to_storage(origin, other, {"Set-Cookie": "from=origin"})
    other.file("/blob", headers=FRESH | {"Set-Cookie": "from=storage"})
    response = await cell.get("/v", SECRETS | {"User-Agent": "player"})
    assert (response.body, response.headers["set-cookie"]) == (b"content", "from=origin")
    assert origin.requests[0].headers.keys() >= {"authorization", "cookie", "x-api-key", "x-own"}
    assert other.requests[0].headers.keys() == {"host", "user-agent", "via", "cdn-loop"}
    assert other.requests[0].headers["host"] == f"127.0.0.1:{other.port}"


@pytest.mark.parametrize(
    ("asked", "redirect", "is_shared"),
    [
        ({"Authorization": "a"}, {}, False),
        ({"Authorization": "a"}, {"Cache-Control": "public"}, True),
        ({"Cookie": "a=b"}, {"Cache-Control": "private"}, False),
        ({"Cookie": "a=b"}, {"Cache-Control": "no-store"}, False),
        ({"Cookie": "a=b"}, {"Vary": "Cookie"}, False),
        ({"Cookie": "a=b"}, {}, True),
    ],
)
async def test_the_origin_decides_who_may_have_it(origin, other, cells, asked, redirect, is_shared):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other, redirect)
    other.file("/blob", headers={"Cache-Control": "public, max-age=600"})
    assert (await cell.get("/v", asked)).body == b"content"
    origin.fixed(None, status=403)
    assert (await cell.get("/v")).status == (200 if is_shared else 403)


@pytest.mark.parametrize(
    "location",
    ["http://localhost:{port}/", "http://127.0.0.1:1/", "http://127.0.0.1:{port}@x.test/", "ftp:a"],
)
async def test_only_listed_hosts_are_followed(origin, other, cells, location):
    cell = await cells.start(toml=following(other))
    location = location.format(port=other.port)
    origin.fixed("/v", headers={"Location": location}, status=302)
    response = await cell.get("/v")
    assert (response.status, response.headers["location"], other.requests) == (302, location, [])
    assert "follow_redirects" in (await cell.api("GET", "explain?url=/v"))[1]["notes"][0]


async def test_a_chain_is_followed_as_far_as_it_is_listed(origin, other, cells):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other)
    other.fixed("/blob", headers={"Location": "a//b c"}, status=302)
    other.fixed("/a//b%20c", headers={"Location": "//x.test/end"}, status=307)
    response = await cell.get("/v")
    assert (response.status, response.headers["location"]) == (307, "http://x.test/end")


async def test_hops_are_bounded(origin, other, cells, caplog):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other)
    to_storage(other, other)
    assert ((await cell.get("/v")).status, len(other.requests)) == (502, MAX_REDIRECTS)
    assert "redirected more than" in caplog.text


async def test_a_write_is_not_followed(origin, other, cells):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other, status=307)
    assert ((await cell.get("/v", method="POST", body=b"a")).status, other.requests) == (307, [])


async def test_a_prefetch_follows_too(origin, other, cells):
    cell = await cells.start(toml=following(other))
    to_storage(origin, other)
    other.file("/blob", FILM)
    await cell.order("prefetch", urls=["/v"])
    assert (await cell.get("/v")).outcome == "hit"


@pytest.mark.parametrize(
    ("route", "asked", "location", "expected"),
    [
        ("", "/show", "ORIGIN/show/?a=1#b", "/show/?a=1#b"),
        ("", "/show", "//127.0.0.1:PORT/show/", "/show/"),
        ("", "/show", "ORIGIN", "/"),
        ("", "/show", "ORIGIN//x.test/", "/.//x.test/"),
        ("", "/show", "ORIGIN/\\x.test/", "/.//x.test/"),
        ("", "/show", "show/", None),
        ("", "/show", "/caf\xe9", None),
        ("", "/show", "http://127.0.0.1:1/show/", None),
        ("", "/show", "https://127.0.0.1:PORT/show", None),
        ("rewrite_location = false", "/show", "ORIGIN/show/", None),
        ('origin_host = "o.test"', "/show", "http://o.test:PORT/show/", "/show/"),
        ('origin_host = "o.test"', "/show", "http://o.test/show/", "/show/"),
        ("forward_host = true", "/show", "http://cell.test:PORT/show/", "/show/"),
        ("forward_host = true", "/show", "https://cell.test/show/", None),
        ('path = "/vod"\nstrip_path = true', "/vod/show", "ORIGIN/show/", "/vod/show/"),
        ('path = "/vod"\nstrip_path = true', "/vod/show", "/show/", "/vod/show/"),
        ('path = "/vod"', "/vod/show", "ORIGIN/login", None),
        ('origin = "ORIGIN/base"', "/show", "ORIGIN/base/show/", "/show/"),
        ('origin = "ORIGIN/base"', "/show", "ORIGIN/login", None),
    ],
)
async def test_a_location_that_names_the_origin_points_at_the_cell(
    origin, cells, route, asked, location, expected
):
    cell = await cells.start(toml=f"[[route]]\n{route}")
    location = location.replace("ORIGIN", origin.url).replace("PORT", str(origin.port))
    origin.fixed(None, headers=FRESH | {"Location": location}, status=301)
    for method in ("GET", "GET", "POST"):
        assert (await cell.get(asked, method=method)).headers["location"] == (expected or location)


async def test_storage_under_tls_is_verified(origin, cells, clock, certificates):
    async with ScriptedOrigin(clock, certificates.server) as secure:
        secure.url = f"https://127.0.0.1:{secure.port}"
        to_storage(origin, secure)
        secure.file("/blob", FILM)
        trusting = await cells.start(toml=following(secure), **certificates.for_origin)
        doubting = await cells.start(toml=following(secure))
        assert (await trusting.get("/v", {"Range": "bytes=5-"})).body == FILM[5:]
        assert (await doubting.get("/v")).status == 502


@pytest.mark.parametrize(
    ("listed", "url", "from_tls", "is_allowed"),
    [
        ("s.test", "https://s.test", True, True),
        ("s.test", "http://s.test", False, True),
        ("s.test", "http://s.test", True, False),
        ("s.test:80", "http://s.test", True, True),
        ("s.test", "https://s.test:8443", True, False),
        ("s.test", "https://as.test", True, False),
        ("*.s.test:8443", "https://a.b.s.test:8443", True, True),
        ("*.s.test:8443", "https://a.s.test", True, False),
        ("*.s.test", "https://s.test", True, False),
        ("[::1]:9000", "http://[::1]:9000", False, True),
    ],
)
def test_which_hosts_a_pattern_lists(tmp_path, listed, url, from_tls, is_allowed):
    (file := tmp_path / "cell.toml").write_text(f'[[route]]\nfollow_redirects = ["{listed}"]')
    config = config_from(["--config", str(file), "--origin", "http://o.test"])
    [route] = build_routes(config.routes, Resolver())
    assert route.redirect_hosts.allow(parse_origin(url), from_tls=from_tls) == is_allowed
