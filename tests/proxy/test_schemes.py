"""Behind a load balancer, one scheme's viewers cannot shape what the other's get."""

import pytest

from tests.support.origin import FRESH, MIB, File, content

FILM = content(10 * MIB)
TRUSTING = {"trusted_proxies": "127.0.0.1"}
HTTP, HTTPS = ({"X-Forwarded-Proto": each} for each in ("http", "https"))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("order", [1, -1])
async def test_each_scheme_gets_what_the_origin_gives_it(origin, cells, size, order):
    group, file = await cells.group(size, **TRUSTING), File(FILM)
    away = FRESH | {"Location": "https://cell.test/v.mp4"}

    def insisting(request):
        is_secure = request.headers["x-forwarded-proto"] == "https"
        return file(request) if is_secure else request.reply(b"", away, 301)

    origin.add("/v.mp4", insisting)
    for cell in group * 2:
        for asked in [HTTP, {}, HTTPS][::order]:
            response = await cell.get("/v.mp4", asked | {"Range": "bytes=0-"})
            assert response.body == (FILM if asked is HTTPS else b"")
    assert origin.bytes_sent == len(FILM)


async def test_a_route_that_fixes_the_scheme_keeps_one_copy(origin, cells):
    toml = '[[route]]\nrequest_headers = { X-Forwarded-Proto = "https" }'
    cell = await cells.start(toml=toml, **TRUSTING)
    origin.file("/a")
    await cell.order("prefetch", urls=["/a"])
    assert [(await cell.get("/a", each)).outcome for each in (HTTP, HTTPS)] == ["hit", "hit"]
    assert [each.headers["x-forwarded-proto"] for each in origin.requests] == ["https"]


async def test_a_prefetch_is_for_the_scheme_of_its_url(origin, cells):
    cell = await cells.start(**TRUSTING)
    origin.file(None)
    await cell.order("prefetch", urls=["/a", "http://cell.test/b"])
    assert await cell.outcomes("/a", "/b", headers=HTTPS) == ["hit", "origin"]
    assert await cell.outcomes("/a", "/b", headers=HTTP) == ["origin", "hit"]


async def test_what_was_held_before_the_balancer_was_trusted_stays(origin, cells, clock, tmp_path):
    before = await cells.start(cache_dir=tmp_path / "kept")
    origin.file("/v", FILM)
    await before.get("/v")
    await before.stop()
    cell = await cells.start(cache_dir=tmp_path / "kept", **TRUSTING)
    clock.advance(601)
    for each in (HTTPS, HTTP):
        assert (await cell.get("/v", each)).body == FILM
    assert origin.bytes_sent == len(FILM)
