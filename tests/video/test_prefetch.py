"""Prefetching through the admin API."""

import gzip

import pytest

from tests.support.origin import FRESH, MIB, content


def playlist(*uris):
    return ("#EXTM3U\n" + "".join(f"#EXTINF:2,\n{uri}\n" for uri in uris)).encode()


def master(*uris):
    return ("#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=1\n{u}\n" for u in uris)).encode()


def figures(job):
    return [job[name] for name in ("state", "total", "done", "skipped", "failed")]


async def test_a_list_is_fetched_once_and_its_problems_are_named(origin, cell):
    origin.file("/small")
    origin.file("/large%20film", content(3 * MIB))
    origin.fixed("/private", headers={"Cache-Control": "private"})
    origin.raw(
        "/broken", b"HTTP/1.1 200 OK\r\nCache-Control: max-age=9\r\nContent-Length: 9\r\n\r\nx"
    )
    urls = [
        "/small",
        "/small",
        "http://cell.test/large film",
        "/private",
        "/gone?token=t",
        "/broken",
    ]
    job = await cell.order("prefetch", urls=urls)
    assert figures(job) == ["done", 5, 5, 1, 2]
    assert {each["url"]: each["why"] for each in job["problems"]} == {
        "/private": "the response may not be stored",
        "/gone?token=REDACTED": "the origin answered 404",
        "/broken": "the origin closed the connection early",
    }
    assert 3 * MIB + 7 <= job["bytes"] == await cell.metric("prefetch_bytes_total")
    assert await cell.outcomes("/small", "/large%20film") == ["hit", "hit"]
    assert len(origin.requests) == 5


async def test_a_ladder_is_followed_only_within_the_routes(origin, other, cells):
    cell = await cells.start(toml="[[route]]\nhost = 'audio.test'\norigin = 'ORIGIN/audio'")
    origin.file(None)
    origin.file("/t/master.m3u8", master("hi/list", "master.m3u8", f"{other.url}/far.m3u8"))
    named = ["1.ts", "../2.ts?v=1", "/3.ts", "http://audio.test/4.ts", f"{origin.url}/5.ts"]
    foreign = [f"{other.url}/6.ts", f"//127.0.0.1:{other.port}/7.ts", "skd://key", "http://a@b/"]
    origin.fixed("/t/hi/list", playlist(*named, *foreign), {"Cache-Control": "no-store"})
    job = await cell.order("prefetch", urls=["/t/master.m3u8"])
    assert figures(job) == ["done", 11, 11, 4, 0]
    assert sorted(each.target for each in origin.requests) == sorted(
        [
            "/t/master.m3u8",
            "/t/hi/list",
            "/t/hi/1.ts",
            "/t/2.ts?v=1",
            "/3.ts",
            "/audio/4.ts",
            "/5.ts",
        ]
    )
    assert other.connections == 0


async def test_a_manifest_alone(origin, cell):
    origin.file("/a.m3u8", playlist("1.ts"))
    assert (await cell.order("prefetch", urls=["/a.m3u8"], follow=False))["total"] == 1


async def test_headers_select_the_variant_and_a_compressed_manifest_is_read(origin, cell):
    varied = FRESH | {"Vary": "Accept-Encoding"}
    origin.file("/a.m3u8", gzip.compress(playlist("1.ts")), varied | {"Content-Encoding": "gzip"})
    origin.file("/1.ts", headers=varied)
    asked = {"Accept-Encoding": "gzip"}
    await cell.order("prefetch", urls=["/a.m3u8"], headers=asked)
    assert await cell.outcomes("/a.m3u8", "/1.ts", headers=asked) == ["hit", "hit"]


@pytest.mark.parametrize(
    ("body", "fields", "why"),
    [
        (b"<html>", {}, "cannot be read as a manifest"),
        (b"#EXTM3U\n" + bytes(9_000_000), {}, "larger than"),
        (gzip.compress(bytes(50_000_000)), {"Content-Encoding": "gzip"}, "larger than"),
        (b"not gzip", {"Content-Encoding": "br"}, "content coding"),
    ],
    ids=["html", "large", "bomb", "brotli"],
)
async def test_a_bad_manifest_fails_by_itself(origin, cell, body, fields, why):
    origin.file("/a.m3u8", body, FRESH | fields)
    origin.file("/b")
    job = await cell.order("prefetch", urls=["/a.m3u8", "/b"])
    assert figures(job) == ["done", 2, 2, 0, 1]
    assert why in job["problems"][0]["why"]


async def test_routes_have_their_say(origin, cells):
    cell = await cells.start(
        origin=None,
        toml="[[route]]\npath = '/v'\norigin = 'ORIGIN'\ncache_first = '1MiB'\n"
        "signing_secret = 'sixteen characters'\n"
        "[[route]]\npath = '/api'\norigin = 'ORIGIN'\nbypass = true",
    )
    origin.file(None, content(4 * MIB))
    job = await cell.order("prefetch", urls=["/v/a", "/api/a", "/elsewhere"])
    assert (figures(job), origin.bytes_sent) == (["done", 3, 3, 1, 1], MIB)
