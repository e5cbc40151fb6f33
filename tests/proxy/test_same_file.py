"""Which responses are of one file: weak tags, mirrors, codings and files that grow."""

import asyncio
from email.utils import formatdate
from itertools import cycle

import pytest
from msgspec.structs import replace

from edgeproxy.group import messages
from tests.support.cells import path_at_home
from tests.support.origin import FRESH, MIB, File, content

FILM = content(20 * MIB + 7)
OLD = FRESH | {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
VARIED = FRESH | {"Vary": "Accept-Encoding", "Content-Type": "video/mp4"}
ACCEPTING = ["gzip", "gzip, deflate, br", "identity", "identity;q=1, *;q=0", "br;q=0.5", "", None]
REFUSING = ["gzip, identity;q=0", "gzip, *;q=0", "IDENTITY ; q=0.000, br"]


def between(start, stop):
    return {"Range": f"bytes={start}-{stop - 1}"}


def accepting(value):
    return {} if value is None else {"Accept-Encoding": value}


def mirrors(origin, *files):
    turns = cycle(files)
    origin.add("/v", lambda request: next(turns)(request))


async def notes(cell, url):
    return " ".join((await cell.api("GET", f"explain?url={url}"))[1]["notes"])


@pytest.mark.parametrize(("target", "is_advised"), [("/v.mp4", True), ("/live.m3u8", False)])
async def test_a_forced_lifetime_is_advised_but_not_for_a_manifest(
    origin, cell, target, is_advised
):
    origin.file(target, b"#EXTM3U", {"Cache-Control": "max-age=0"})
    await cell.get(target)
    assert ("forced lifetime" in await notes(cell, target)) == is_advised


@pytest.mark.parametrize("size", [1, 3])
async def test_a_weak_tag_with_an_old_date_is_sliced(origin, cells, size):
    group = await cells.group(size)
    origin.file("/v", FILM, OLD, etag='W/"1"')
    for cell in group:
        for start in (0, 18 * MIB, 9 * MIB):
            response = await cell.get("/v", between(start, start + 2 * MIB))
            assert response.body == FILM[start : start + 2 * MIB]
    assert origin.bytes_sent == 6 * MIB
    assert (await group[-1].get("/v")).body == FILM
    assert origin.bytes_sent == len(FILM)


@pytest.mark.parametrize("change", ["tag", "date", "length"])
async def test_weak_slices_are_joined_only_while_all_agree(origin, cell, change):
    file = origin.file("/v", FILM, OLD, etag='W/"1"')
    await cell.get("/v", between(0, 10))
    await cell.settled()
    file.body = content(len(FILM) + (change == "length"), seed=1)
    file.etag = 'W/"2"' if change == "tag" else file.etag
    if change == "date":
        file.headers["Last-Modified"] = "Tue, 02 Jan 2024 00:00:00 GMT"
    during = await cell.get("/v")
    assert during.cut and FILM.startswith(during.body)
    assert (await cell.get("/v")).body == file.body


@pytest.mark.parametrize("doubt", ["coding", "this second", "setting"])
async def test_a_weak_tag_that_vouches_for_no_bytes(origin, cells, clock, doubt):
    cell = await cells.start(toml='[[route]]\nvalidator = "strong"' * (doubt == "setting"))
    headers = {
        "coding": OLD | {"Content-Encoding": "gzip"},
        "this second": FRESH | {"Last-Modified": formatdate(clock.now, usegmt=True)},
        "setting": OLD,
    }
    origin.file("/v", FILM, headers[doubt], etag='W/"1"')
    assert (await cell.get("/v", between(5 * MIB, 5 * MIB + 9))).outcome == "pass"
    assert 'validator = "length"' in await notes(cell, "/v")


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("validator", ["last-modified", "length"])
async def test_mirrors_that_disagree_give_one_file(origin, cells, clock, size, validator):
    group = await cells.group(size, toml=f'[[route]]\nvalidator = "{validator}"')
    second = OLD if validator == "last-modified" else FRESH
    mirrors(origin, File(FILM, OLD, etag='"a"'), File(FILM, second, etag='"b"'))
    for cell, asked in zip(cycle(group), [{"Range": "bytes=0-"}, {}, {}]):
        assert (await cell.get("/v", asked)).body == FILM
    assert origin.bytes_sent == len(FILM)
    clock.advance(601)
    assert (await group[0].get("/v")).body == FILM
    assert origin.bytes_sent <= len(FILM) + MIB
    assert not any("if-none-match" in each.headers for each in origin.requests)


@pytest.mark.parametrize(("second", "advice"), [(OLD, "last-modified"), (FRESH, "length")])
async def test_mirrors_that_cut_a_response_are_named_with_the_setting(
    origin, cell, caplog, second, advice
):
    mirrors(origin, File(FILM, OLD, etag='"a"'), File(FILM, second, etag='"b"'))
    assert (await cell.get("/v", {"Range": "bytes=0-"})).cut
    assert f'validator = "{advice}"' in caplog.text
    assert f'validator = "{advice}"' in await notes(cell, "/v")


async def test_a_new_validator_setting_cuts_no_half_held_file(origin, cells):
    cell = await cells.start(toml="")
    origin.file("/v", FILM, OLD)
    await cell.get("/v", between(0, 2 * MIB))
    await cell.reload_with('[[route]]\nvalidator = "last-modified"')
    assert (await cell.get("/v")).body == FILM


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("at_once", [False, True])
async def test_one_copy_of_a_video_serves_every_accept_encoding(origin, cells, size, at_once):
    group = await cells.group(size)
    origin.file("/v", FILM[: 3 * MIB], VARIED)
    asking = [cell.get("/v", accepting(each)) for cell, each in zip(cycle(group), ACCEPTING * 2)]
    responses = await asyncio.gather(*asking) if at_once else [await each for each in asking]
    assert all(each.body == FILM[: 3 * MIB] for each in responses)
    assert {each.headers["vary"] for each in responses} == {"Accept-Encoding"}
    assert len(origin.requests) == 1


async def test_the_shared_copy_is_found_after_a_restart(origin, cell):
    origin.file("/v", headers=VARIED)
    await cell.outcomes("/v", headers=accepting("gzip"))
    await cell.outcomes("/v", headers=accepting(REFUSING[0]))
    await cell.restart()
    for each in [*ACCEPTING, REFUSING[0]]:
        assert (await cell.get("/v", accepting(each))).outcome == "hit"


@pytest.mark.parametrize("order", [1, -1])
async def test_nobody_gets_a_coding_that_they_refuse(origin, cell, order):
    plain, packed = FILM[: 4 * MIB], content(3 * MIB, seed=1)
    files = File(plain, VARIED), File(packed, VARIED | {"Content-Encoding": "gzip"}, etag='"z"')
    origin.add("/v", lambda each: files["gzip" in each.headers.get("accept-encoding", "")](each))
    for value in [*ACCEPTING, *REFUSING[:2]][::order] * 2:
        response = await cell.get("/v", accepting(value) | {"Range": "bytes=0-"})
        is_packed = "content-encoding" in response.headers
        assert response.body == (packed if is_packed else plain)
        assert is_packed <= ("gzip" in (value or "")) and is_packed >= (value in REFUSING)


@pytest.mark.parametrize("kind", ["text/html", "application/vnd.apple.mpegurl", "audio/mpegurl"])
async def test_what_compresses_keeps_a_copy_for_each_coding(origin, cell, kind):
    origin.file("/a", headers=VARIED | {"Content-Type": kind})
    await cell.get("/a", accepting("identity"))
    assert (await cell.get("/a", accepting("gzip"))).outcome == "origin"


async def test_variants_that_the_first_release_stored_are_still_found(origin, cell, monkeypatch):
    origin.file("/v", FILM[: 4 * MIB], VARIED)
    with monkeypatch.context() as first_release:
        first_release.setattr("edgeproxy.rules.storing._is_uncoded", lambda *_: False)
        await cell.get("/v", accepting("gzip") | between(0, 3 * MIB))
        await cell.get("/v", accepting("br"))
    await cell.restart()
    origin.bytes_sent = 0
    await cell.get("/v", accepting("deflate") | between(0, 9))
    for each in ("gzip", "br"):
        assert (await cell.get("/v", accepting(each))).body == FILM[: 4 * MIB]
    assert origin.bytes_sent == 2 * MIB


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("lead", [0, 100_000], ids=["whole segments", "amid a segment"])
async def test_a_recording_that_grows_gives_its_new_bytes(origin, cells, size, lead):
    group, step = await cells.group(size), 300_000
    file = origin.file("/rec.ts", b"")
    for number in range(32):
        start, stop = number * step, (number + 1) * step
        file.replace(FILM[: stop + lead])
        for cell in group[number % size :] + group[: number % size]:
            response = await cell.get("/rec.ts", between(start, stop))
            assert (response.status, response.body == FILM[start:stop]) == (206, True), number
    assert origin.bytes_sent < 32 * 2 * MIB


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("change", ["grows", "is rewritten", "shrinks", "was old"])
async def test_a_long_read_goes_on_only_if_the_recording_has_grown(
    origin, cells, clock, size, change
):
    group = await cells.group(size)
    written = {"Last-Modified": formatdate(clock.now - 60 * (change == "was old"), usegmt=True)}
    file = File(FILM[: 10 * MIB], FRESH | written)
    later = {"is rewritten": FILM[:9] + b"!" + FILM[10:], "shrinks": FILM[: 9 * MIB]}

    async def changing(request):
        if len(origin.requests) > 1:
            file.replace(later.get(change) or FILM[: len(file.body) + 1000])
        await file(request)

    origin.add("/rec.ts", changing)
    response = await group[0].get("/rec.ts", {"Range": "bytes=5-"})
    assert (response.status, response.cut) == (206, change != "grows")
    assert response.body == FILM[5 : 10 * MIB][: len(response.body)]


async def test_a_long_read_of_a_growing_recording_is_not_cut_again_and_again(origin, cell):
    file = File(FILM[: 10 * MIB])

    async def growing(request):
        file.replace(FILM[: len(file.body) + 1000])
        await file(request)

    origin.add("/rec.ts", growing)
    responses = [await cell.get("/rec.ts", {"Range": "bytes=0-"}) for _ in range(4)]
    assert all(FILM.startswith(each.body) for each in responses)
    assert not any(each.cut for each in responses[2:])
    assert "growing" in await notes(cell, "/rec.ts")


@pytest.mark.parametrize(
    ("headers", "asked", "status", "requests"),
    [
        (OLD, "5-999", 206, 1),
        (FRESH, "0-999", 206, 1),
        (FRESH, "5-999", 206, 2),
        (OLD, "10-", 416, 2),
        ({"Cache-Control": "max-age=600, immutable"}, "10-", 416, 1),
    ],
)
async def test_only_a_copy_that_may_be_outgrown_asks(
    origin, cell, headers, asked, status, requests
):
    origin.file("/a", b"0123456789", headers)
    await cell.get("/a")
    assert (await cell.get("/a", {"Range": f"bytes={asked}"})).status == status
    assert len(origin.requests) == requests


async def test_with_no_origin_the_held_length_stands(origin, cell):
    origin.file("/a", b"0123456789")
    await cell.get("/a")
    await origin.stop()
    assert (await cell.get("/a", {"Range": "bytes=10-"})).status == 416


async def test_a_new_live_segment_is_fetched_once_for_the_group(origin, cells, clock):
    group = await cells.group(3)
    just_now = {"Last-Modified": formatdate(clock.now, usegmt=True)}
    origin.file(None, headers=just_now)
    for cell in group * 3:
        await cell.outcomes("/live/7.m4s", "/live/index.m3u8", "/live/now.json")
    asked = [each.target for each in origin.requests]
    assert [asked.count(f"/live/{each}") for each in ("7.m4s", "index.m3u8", "now.json")] == [
        1,
        9,
        9,
    ]
    clock.advance(6)
    await group[0].get("/live/7.m4s")
    assert len(origin.requests) == len(asked) + 1


async def test_a_cell_of_the_first_release_is_asked_for_no_loose_version(origin, cells):
    a, b = await cells.group(2)
    b.group.hello = lambda: messages.encode(replace(b.group.me, revision=0))
    a.group.live["b"].hello.revision = 0
    origin.file(path := path_at_home(a), FILM * 3, OLD, etag='W/"1"')
    assert (await a.get(path)).body == FILM * 3
    assert await b.metric("origin_requests_total") == 0
