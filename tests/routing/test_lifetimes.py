"""Default, forced and negative lifetimes."""

import pytest

RULES = """
[[route]]
[[route.lifetime]]
path = "/vod/*.m3u8"
default = 30
[[route.lifetime]]
path = "/forced/*"
forced = 40
[[route.lifetime]]
path = "/never/*"
default = 0
[[route.lifetime]]
type = "video/*"
default = 50
[[route.lifetime]]
path = "/private/*"
negative = 7
negative_statuses = [403]
[[route.lifetime]]
default = 60
negative = 5
"""
OLD = {"Last-Modified": "Mon, 01 Jan 2001 00:00:00 GMT"}


@pytest.mark.parametrize(
    ("target", "status", "fields", "lifetime"),
    [
        ("/a", 200, {}, 60),
        ("/a", 200, OLD, 60),
        ("/a", 200, {"Age": 1000}, 60),
        ("/a", 200, {"Content-Type": "Video/MP4; codecs=x"}, 50),
        ("/a", 200, {"Cache-Control": "max-age=20"}, 20),
        ("/a", 200, {"Expires": "0"}, 0),
        ("/a", 200, {"Cache-Control": "no-cache"}, 0),
        ("/a", 200, {"Set-Cookie": "a=b"}, 0),
        ("/a?/forced/", 200, {}, 60),
        ("/never/a", 200, OLD, 0),
        ("/forced/a", 200, {"Cache-Control": "max-age=900"}, 40),
        ("/forced/a", 200, {"Cache-Control": "no-cache, max-age=0"}, 40),
        ("/forced/a", 200, {"Set-Cookie": "a=b"}, 40),
        ("/forced/a", 200, {"Cache-Control": "private"}, 0),
        ("/forced/a", 200, {"Cache-Control": "no-store"}, 0),
        ("/forced/a", 500, {}, 0),
        ("/forced/a", 302, {}, 0),
        ("/forced/a", 404, {}, 5),
        ("/a", 404, {"Cache-Control": "max-age=20"}, 20),
        ("/a", 403, {}, 0),
        ("/private/a", 403, {}, 7),
        ("/vod/a.m3u8?b", 200, {}, 30),
        ("/live.m3u8", 200, OLD, 0),
        ("/live.MPD", 200, OLD, 0),
        ("/live", 200, OLD | {"Content-Type": "application/vnd.apple.mpegURL"}, 0),
        ("/forced/live", 200, OLD | {"Content-Type": "application/dash+xml"}, 0),
        ("/forced/live.m3u8", 200, {"Cache-Control": "max-age=2"}, 2),
    ],
)
async def test_the_first_rule_that_fits_sets_the_lifetime(
    origin, cells, clock, target, status, fields, lifetime
):
    cell = await cells.start(toml=RULES)
    origin.fixed(None, headers=fields, status=status)
    await cell.get(target)
    if lifetime:
        clock.advance(lifetime - 1)
        assert await cell.outcomes(target) == ["hit"]
        clock.advance(1)
    await cell.get(target)
    assert len(origin.requests) == 2


async def test_a_forced_lifetime_is_renewed_by_a_304_and_shares_no_authorized_response(
    origin, cells, clock
):
    cell = await cells.start(toml=RULES)
    origin.file(None, headers={"Cache-Control": "no-cache"})
    await cell.get("/forced/a")
    clock.advance(41)
    assert await cell.outcomes("/forced/a", "/forced/a") == ["revalidated", "hit"]
    await cell.get("/forced/b", {"Authorization": "mine"})
    assert await cell.outcomes("/forced/b") == ["origin"]
