"""What is stored, for how long, and for whom."""

from email.utils import formatdate

import pytest

from tests.support.origin import FRESH


def http_date(moment):
    return formatdate(moment, usegmt=True)


async def test_a_second_request_is_a_hit_with_its_age(origin, cell, clock):
    origin.file("/a", b"hello")
    first = await cell.get("/a")
    clock.advance(7)
    second = await cell.get("/a")
    assert (first.outcome, first.body, first.headers["age"]) == ("origin", b"hello", "0")
    assert (second.body, second.headers["age"]) == (b"hello", "7")
    clock.advance(2)
    assert (await cell.get("/a")).headers["age"] == "9"
    assert second.headers["cache-status"] == "edgeproxy; hit; detail=hit"
    assert second.headers["via"] == f"1.1 {cell.name} (edgeproxy)"
    assert len(origin.requests) == 1


@pytest.mark.parametrize(
    ("headers", "lifetime"),
    [
        (lambda now: {"Cache-Control": "max-age=60"}, 60),
        (lambda now: {"Cache-Control": "max-age=5, s-maxage=60"}, 60),
        (lambda now: {"Cache-Control": "max-age=100", "Age": "40"}, 60),
        (lambda now: {"Cache-Control": "max-age=100", "Date": http_date(now - 40)}, 60),
        (lambda now: {"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=60"}, 60),
        (lambda now: {"Expires": http_date(now + 60)}, 60),
        (lambda now: {"Last-Modified": http_date(now - 600)}, 60),
        (lambda now: {"Last-Modified": http_date(0)}, 86400),
    ],
)
async def test_a_response_is_fresh_for_its_lifetime(origin, cell, clock, headers, lifetime):
    origin.fixed("/a", headers=headers(clock.now))
    await cell.get("/a")
    clock.advance(lifetime - 1)
    assert (await cell.get("/a")).outcome == "hit"
    clock.advance(2)
    await cell.get("/a")
    assert len(origin.requests) == 2


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Cache-Control": "max-age=60, private"},
        {"Cache-Control": "max-age=60, No-Store"},
        {"Cache-Control": "max-age=60, no-cache"},
        {"Cache-Control": 'max-age=60, private="x", private'},
        {"Cache-Control": "max-age=-1"},
        {"Cache-Control": 'note="max-age=60"'},
        {"Cache-Control": "max-age=60", "CDN-Cache-Control": "private"},
        {"Cache-Control": "max-age=60", "Vary": "Accept, *"},
        {"Expires": "0"},
        {"Last-Modified": http_date(0), "Set-Cookie": "session=1"},
        {"Last-Modified": http_date(0), "Content-Type": "application/vnd.apple.mpegurl"},
    ],
)
async def test_what_may_not_be_reused_goes_to_the_origin_each_time(origin, cell, headers):
    origin.fixed("/a", b"mine", headers)
    bodies = [(await cell.get("/a")).body for _ in range(3)]
    assert bodies == [b"mine"] * 3
    assert len(origin.requests) == 3


async def test_a_stale_response_is_revalidated_and_its_fields_updated(origin, cell, clock):
    file = origin.file("/a", b"hello", FRESH | {"X-Note": "old", "X-Kept": "yes"})
    await cell.get("/a")
    clock.advance(601)
    file.headers = FRESH | {"X-Note": "new"}
    revalidated, again = await cell.get("/a"), await cell.get("/a")
    assert origin.requests[1].headers["if-none-match"] == '"1"'
    assert (revalidated.status, revalidated.outcome, again.outcome) == (200, "revalidated", "hit")
    assert (again.body, again.headers["x-note"], again.headers["x-kept"]) == (
        b"hello",
        "new",
        "yes",
    )
    assert origin.bytes_sent == 5


async def test_a_changed_response_replaces_the_stale_one(origin, cell, clock):
    file = origin.file("/a", b"old")
    await cell.get("/a")
    clock.advance(601)
    file.body, file.etag = b"new", '"2"'
    assert [(await cell.get("/a")).body for _ in range(2)] == [b"new", b"new"]
    assert len(origin.requests) == 2


async def test_a_304_that_makes_a_response_private_ends_its_sharing(origin, cell, clock):
    file = origin.file("/a")
    await cell.get("/a")
    clock.advance(601)
    file.headers = {"Cache-Control": "private, max-age=600"}
    assert (await cell.get("/a")).body == b"content"
    assert (await cell.get("/a")).outcome == "pass"


async def test_a_clock_set_back_does_not_lengthen_a_lifetime(origin, cell, clock):
    origin.file("/a")
    await cell.get("/a")
    clock.advance(-3600)
    assert (await cell.get("/a")).outcome == "revalidated"


async def test_viewers_conditions_are_answered_from_the_store(origin, cell, clock):
    modified = http_date(clock.now - 100)
    origin.file("/a", headers=FRESH | {"Last-Modified": modified})
    await cell.get("/a")
    for conditions, status in [
        ({"If-None-Match": '"0", W/"1"'}, 304),
        ({"If-None-Match": '"2"', "If-Modified-Since": modified}, 200),
        ({"If-Modified-Since": modified}, 304),
        ({"If-Modified-Since": http_date(clock.now - 200)}, 200),
    ]:
        response = await cell.get("/a", conditions)
        assert (response.status, response.headers["etag"]) == (status, '"1"')
    assert len(origin.requests) == 1


async def test_a_cold_conditional_request_goes_as_sent_and_its_304_is_not_stored(origin, cell):
    origin.file("/a")
    assert (await cell.get("/a", {"If-None-Match": '"1"'})).status == 304
    assert (await cell.get("/a")).body == b"content"


async def test_head_is_forwarded_cold_and_a_hit_warm(origin, cell):
    origin.file("/a", b"12345")
    async with cell.connect() as viewer:
        cold = await viewer.request("/a", method="HEAD")
        whole = await viewer.request("/a")
        warm = await viewer.request("/a", method="HEAD")
        assert (await viewer.request("/a")).body == whole.body == b"12345"
    assert (cold.outcome, cold.headers["content-length"]) == ("pass", "5")
    assert (warm.outcome, warm.headers["content-length"]) == ("hit", "5")
    assert origin.connections == 1


@pytest.mark.parametrize(
    ("directive", "age", "outcome"),
    [
        ("no-cache", 0, "revalidated"),
        ("max-age=0", 0, "revalidated"),
        ("max-age=10", 20, "revalidated"),
        ("max-age=30", 20, "hit"),
        ("min-fresh=590", 20, "revalidated"),
        ("max-stale=100", 650, "stale"),
        ("max-stale=10", 650, "revalidated"),
        ("no-store", 0, "pass"),
        ("only-if-cached", 0, "hit"),
        ("only-if-cached", 650, "error"),
    ],
)
async def test_request_directives(origin, cell, clock, directive, age, outcome):
    origin.file("/a")
    await cell.get("/a")
    clock.advance(age)
    assert (await cell.get("/a", {"Cache-Control": directive})).outcome == outcome


async def test_variants_are_kept_apart(origin, cell):
    def greet(request):
        language = request.headers.get("accept-language", "none")
        return request.reply(language.encode(), FRESH | {"Vary": "Accept-Language"})

    origin.add("/a", greet)
    for _ in range(2):
        for language in ("en", "de", ""):
            assert (await cell.get("/a", {"Accept-Language": language})).body == language.encode()
        assert (await cell.get("/a")).body == b"none"
    assert len(origin.requests) == 4


async def test_a_field_removed_through_connection_cannot_poison_its_variant(origin, cell):
    vary = FRESH | {"Vary": "X-Theme"}
    origin.add("/a", lambda each: each.reply(each.headers.get("x-theme", "none").encode(), vary))
    await cell.get("/a", {"X-Theme": "dark", "Connection": "X-Theme"})
    assert (await cell.get("/a", {"X-Theme": "dark"})).body == b"dark"


@pytest.mark.parametrize(
    ("directives", "shared"),
    [("max-age=60", False), ("max-age=60, public", True), ("s-maxage=60", True)],
)
async def test_authorized_responses_are_shared_only_when_they_say_so(
    origin, cell, directives, shared
):
    headers = {"Cache-Control": directives}
    origin.add(
        "/a", lambda each: each.reply(each.headers.get("authorization", "").encode(), headers)
    )
    await cell.get("/a", {"Authorization": "first"})
    assert (await cell.get("/a")).body == (b"first" if shared else b"")
    second = await cell.get("/a", {"Authorization": "second"})
    assert second.body == (b"first" if shared else b"second")


async def test_a_cookie_reaches_only_the_viewer_who_caused_the_fetch(origin, cells, tmp_path):
    cell = await cells.start(cache_dir=tmp_path / "kept")
    cookies = [("Set-Cookie", "id=sesame"), ("Set-Cookie", "b=2")]
    origin.fixed("/a", headers=[*FRESH.items(), *cookies, ("Vary", "Cookie")])
    first, second = [await cell.get("/a", {"Cookie": "k=sesame"}) for _ in range(2)]
    await cell.stop()
    assert [pair for pair in first.headers.pairs if pair[0] == "Set-Cookie"] == cookies
    assert second.outcome == "hit"
    assert "set-cookie" not in second.headers
    [stored] = (tmp_path / "kept").rglob("*.item")
    assert b"sesame" not in stored.read_bytes()


async def test_the_query_is_in_the_key_but_cmcd_and_host_are_not(origin, cell):
    origin.add("/a", lambda request: request.reply(request.target.encode(), FRESH))
    await cell.get("/a?t=1&CMCD=bl%3D1", {"Host": "one.test"})
    assert (await cell.get("/a?CMCD=bl%3D2&t=1", {"Host": "two.test"})).outcome == "hit"
    assert (await cell.get("/a?t=2")).body == b"/a?t=2"


async def test_a_segment_asked_for_too_early_is_served_once_it_exists(origin, cell):
    assert (await cell.get("/live/7.ts")).status == 404
    origin.file("/live/7.ts")
    assert [(await cell.get("/live/7.ts")).outcome for _ in range(2)] == ["origin", "hit"]


async def test_an_old_error_page_does_not_hide_a_new_file_for_long(origin, cell, clock):
    origin.fixed("/a", b"missing", {"Last-Modified": http_date(0)}, 404)
    await cell.get("/a")
    origin.file("/a")
    clock.advance(11)
    assert (await cell.get("/a")).status == 200


@pytest.mark.parametrize("status", [204, 301, 404])
async def test_other_statuses_are_stored_when_they_have_a_lifetime(origin, cell, status):
    origin.fixed("/a", b"", FRESH, status)
    await cell.get("/a")
    again = await cell.get("/a", {"Range": "bytes=0-1"})
    assert (again.status, again.outcome) == (status, "hit")


@pytest.mark.parametrize(("status", "outcome"), [(200, "origin"), (403, "hit")])
async def test_a_successful_write_invalidates(origin, cell, status, outcome):
    def handle(request):
        if request.method == "GET":
            return request.reply(b"x", FRESH)
        return request.reply(
            headers={"Location": "b", "Content-Location": "//far/c"}, status=status
        )

    origin.add(None, handle)
    for path in ("/a", "/b", "/c"):
        await cell.get(path)
    await cell.get("/a", method="PUT", body=b"new")
    outcomes = [(await cell.get(path)).outcome for path in ("/a", "/b", "/c")]
    assert outcomes == [outcome, outcome, "hit"]


async def test_stale_while_revalidate_answers_at_once_and_refreshes(origin, cell, clock):
    file = origin.file("/a", b"old", {"Cache-Control": "max-age=10, stale-while-revalidate=60"})
    await cell.get("/a")
    clock.advance(20)
    file.body, file.etag = b"new", '"2"'
    stale = await cell.get("/a")
    await cell.settled()
    fresh = await cell.get("/a")
    assert (stale.outcome, stale.body, fresh.outcome, fresh.body) == (
        "stale",
        b"old",
        "hit",
        b"new",
    )


async def test_stale_if_error_covers_an_error_and_a_dead_origin(origin, cell, clock):
    origin.file("/a", b"old", {"Cache-Control": "max-age=10, stale-if-error=60"})
    await cell.get("/a")
    clock.advance(20)
    origin.fixed("/a", b"sorry", FRESH, 503)
    assert (await cell.get("/a")).body == b"old"
    await origin.stop()
    assert (await cell.get("/a")).outcome == "stale"
    clock.advance(60)
    assert (await cell.get("/a")).status == 502
