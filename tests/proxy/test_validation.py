"""What a 304, a HEAD or a silent origin does to a stored response."""

import asyncio

import pytest

from tests.support.origin import FRESH, File, Gate

BRIEF = {"Cache-Control": "max-age=10"}
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


@pytest.mark.parametrize(
    ("name", "old", "in_304", "outcome"),
    [
        ("ETag", '"1"', '"2"', "origin"),
        ("ETag", 'W/"1"', '"1"', "revalidated"),
        ("Last-Modified", MODIFIED, "Tue, 02 Jan 2024 00:00:00 GMT", "origin"),
        ("Last-Modified", MODIFIED, MODIFIED, "revalidated"),
    ],
)
async def test_only_a_304_about_the_stored_response_renews_it(
    origin, cell, clock, name, old, in_304, outcome
):
    def changed(request):
        asks = "if-none-match" in request.headers or "if-modified-since" in request.headers
        return request.reply(b"" if asks else b"new", BRIEF | {name: in_304}, 304 if asks else 200)

    origin.fixed("/a", b"old", BRIEF | {name: old})
    await cell.get("/a")
    clock.advance(20)
    origin.add("/a", changed)
    first, second = await cell.get("/a"), await cell.get("/a")
    body = b"new" if outcome == "origin" else b"old"
    assert (first.outcome, first.body, second.outcome, second.body) == (outcome, body, "hit", body)


@pytest.mark.parametrize("validator", [{"ETag": '"1"'}, {"Last-Modified": MODIFIED}, {}])
async def test_a_matching_head_updates_the_stored_fields(origin, cell, clock, validator):
    origin.fixed("/a", b"body", BRIEF | validator | {"Kept": "1", "Changed": "1"})
    await cell.get("/a")
    clock.advance(20)
    origin.fixed("/a", b"body", FRESH | validator | {"Changed": "2", "Set-Cookie": "a=b"})
    assert (await cell.get("/a", method="HEAD")).headers["set-cookie"] == "a=b"
    await cell.restart()
    response = await cell.get("/a")
    assert (response.outcome, response.body) == ("hit", b"body")
    assert [response.headers.get(name) for name in ("kept", "changed", "set-cookie")] == [
        "1",
        "2",
        None,
    ]
    assert [request.method for request in origin.requests] == ["GET", "HEAD"]


@pytest.mark.parametrize(
    ("body", "fields"),
    [
        (b"new!", FRESH | {"ETag": '"2"'}),
        (b"longer", FRESH | {"ETag": '"1"'}),
        (b"new!", {"ETag": '"1"', "Cache-Control": "private"}),
        (b"new!", FRESH | {"ETag": '"1"', "Vary": "X-Kind"}),
    ],
)
async def test_a_head_that_differs_ends_a_fresh_copys_use(origin, cell, body, fields):
    origin.fixed("/a", b"body", FRESH | {"ETag": '"1"'})
    await cell.get("/a")
    origin.fixed("/a", body, fields)
    await cell.get("/a", {"Cache-Control": "no-cache"}, "HEAD")
    assert (await cell.get("/a")).body == body


async def test_a_head_with_no_validator_does_not_freeze_a_manifest(origin, cell, clock):
    origin.fixed("/live.m3u8", b"seg1", BRIEF)
    await cell.get("/live.m3u8")
    clock.advance(20)
    origin.fixed("/live.m3u8", b"seg2", BRIEF)
    await cell.get("/live.m3u8", method="HEAD")
    assert (await cell.get("/live.m3u8")).body == b"seg2"


@pytest.mark.parametrize(
    ("path", "control", "settings", "later", "status"),
    [
        ("/a", "max-age=10", {}, 20, 200),
        ("/a", "max-age=10", {}, 3700, 502),
        ("/a", "max-age=10", {"stale_if_unreachable": "1d"}, 3700, 200),
        ("/a", "max-age=10", {"stale_if_unreachable": 0}, 20, 502),
        ("/a", "max-age=10, stale-if-error=0", {}, 20, 502),
        ("/a", "max-age=0", {}, 20, 502),
        ("/a.m3u8", "max-age=10", {}, 20, 502),
        ("/a", "max-age=10, must-revalidate", {}, 20, 504),
        ("/a", "max-age=10, proxy-revalidate", {}, 20, 504),
        ("/a", "s-maxage=10", {}, 20, 504),
        ("/a", "no-cache", {}, 20, 504),
    ],
)
async def test_a_stale_copy_when_no_origin_answers(
    origin, cells, clock, path, control, settings, later, status
):
    cell = await cells.start(**settings)
    origin.file(path, b"old", {"Cache-Control": control})
    await cell.get(path)
    await origin.stop()
    clock.advance(later)
    response = await cell.get(path)
    assert (response.status, response.body == b"old") == (status, status == 200)


async def test_an_origins_own_error_needs_its_permission_to_be_covered(origin, cell, clock):
    origin.file("/a", b"old", BRIEF)
    await cell.get("/a")
    clock.advance(20)
    origin.fixed("/a", b"sorry", status=503)
    assert (await cell.get("/a")).status == 503


async def test_stale_if_error_covers_a_hanging_origin_for_all_who_wait(origin, cells, clock):
    cell = await cells.start(origin_timeout="200ms", stale_if_unreachable=0)
    origin.file("/a", b"old", {"Cache-Control": "max-age=10, stale-if-error=60"})
    await cell.get("/a")
    clock.advance(20)
    origin.add("/a", Gate(File(b"never")))
    responses = await asyncio.gather(*(cell.get("/a") for _ in range(5)))
    assert {(each.outcome, each.body) for each in responses} == {("stale", b"old")}


@pytest.mark.parametrize(
    ("targeted", "outcome"),
    [
        ("max-age=60", "hit"),
        ("no-store, x=(a b)", "pass"),
        ('max-age=60, private=("a")', "pass"),
        ("max-age=60, x=:YQ==:", "hit"),
        ("max-age=60, &", "pass"),
    ],
)
async def test_cdn_cache_control_is_a_structured_field(origin, cell, targeted, outcome):
    general = "no-store" if "max-age" in targeted else "max-age=60"
    origin.fixed("/a", headers={"CDN-Cache-Control": targeted, "Cache-Control": general})
    assert (await cell.outcomes("/a", "/a"))[1] == outcome


@pytest.mark.parametrize(
    ("age", "outcome"),
    [
        ("7200", "origin"),
        ("7200, 0", "origin"),
        ("7200;a=1", "origin"),
        ("0, 7200", "hit"),
        ("-7200", "hit"),
        ("x", "hit"),
    ],
)
async def test_the_first_age_counts_and_an_invalid_one_does_not(origin, cell, age, outcome):
    origin.fixed("/a", headers=FRESH | {"Age": age})
    assert (await cell.outcomes("/a", "/a"))[1] == outcome


async def test_a_cold_head_does_not_wait_for_the_disk(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.store.disk.MAX_UNWRITTEN_BYTES", 0)
    origin.file("/a")
    async with asyncio.timeout(10):
        assert (await cell.get("/a", method="HEAD")).status == 200
