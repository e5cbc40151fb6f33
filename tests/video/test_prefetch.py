"""Prefetching through the admin API."""

import gzip

import pytest

from edgeproxy.video.prefetch import MAX_REDIRECTS, Prefetcher
from tests.support.origin import FRESH, MIB, content


def playlist(*uris):
    return ("#EXTM3U\n" + "".join(f"#EXTINF:2,\n{uri}\n" for uri in uris)).encode()


def master(*uris):
    return ("#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=1\n{u}\n" for u in uris)).encode()


def targets(origin):
    return sorted(each.target for each in origin.requests)


def redirect(origin, path, location, status=302, fields=()):
    origin.fixed(path, b"moved", {"Location": location, **dict(fields)}, status)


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
        (gzip.compress(playlist("1.ts"))[:-9], {"Content-Encoding": "gzip"}, "ends early"),
        (playlist("{$a}.ts"), {}, "line 3: the variable 'a' has no EXT-X-DEFINE"),
    ],
    ids=["html", "large", "bomb", "brotli", "cut", "variable"],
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


async def test_urls_are_fetched_as_a_browser_spells_them(origin, cell):
    origin.file(None)
    origin.file("//t//a.m3u8", playlist("x//1.ts", "../é {2}.ts?'", "3.ts?"))
    await cell.order("prefetch", urls=["//t//a.m3u8"])
    asked = ["//t//x//1.ts", "//t/%C3%A9%20%7B2%7D.ts?%27", "//t//3.ts?"]
    assert await cell.outcomes(*asked) == ["hit"] * 3
    assert len(origin.requests) == 4


async def test_a_playlist_imports_from_each_playlist_that_names_it(origin, cell):
    origin.file(None)
    top = b'#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM="v"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlist\n'
    origin.file("/a.m3u8", top)
    origin.file("/list", b'#EXTM3U\n#EXT-X-DEFINE:IMPORT="v"\n#EXTINF:2,\n{$v}.ts\nboth.ts\n')
    job = await cell.order("prefetch", urls=["/a.m3u8?v=1", "/a.m3u8?v=2"])
    assert figures(job) == ["done", 7, 7, 0, 0]
    assert targets(origin) == ["/1.ts", "/2.ts", "/a.m3u8?v=1", "/a.m3u8?v=2", "/both.ts", "/list"]


async def test_variables_count_towards_a_jobs_size(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.video.prefetch.MAX_ORDER_BYTES", 1000)
    origin.file("/a.m3u8", master("list") + b'#EXT-X-DEFINE:NAME="v",VALUE="%b"' % (b"x" * 1000))
    job = await cell.order("prefetch", urls=["/a.m3u8"])
    assert figures(job) == ["done", 1, 1, 0, 1]
    assert "a prefetch takes" in job["problems"][0]["why"]


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
@pytest.mark.parametrize("fields", [FRESH, {"Cache-Control": "no-store"}], ids=["kept", "relayed"])
async def test_a_manifests_base_is_where_it_was_redirected_to(origin, cell, status, fields):
    redirect(origin, "/a.m3u8", "http://cell.test/on/the/way", status, fields)
    redirect(origin, "/on/the/way", "../../show/index?v=1", status, fields)
    origin.file("/show/index", b'#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM="v"\n#EXTINF:2,\n{$v}.ts\n')
    redirect(origin, "/show/1.ts", "/store/1.ts", status, fields)
    origin.file("/store/1.ts")
    job = await cell.order("prefetch", urls=["http://cell.test/a.m3u8"])
    assert figures(job) == ["done", 2, 2, 0, 0]
    assert len(origin.requests) == 5
    assert await cell.outcomes("/show/index?v=1", "/store/1.ts") == ["hit", "hit"]
    assert (await cell.outcomes("/show/1.ts") == ["hit"]) == (fields is FRESH)


async def test_a_redirect_is_routed_again(origin, cells):
    cell = await cells.start(toml="[[route]]\npath = '/b'\norigin = 'ORIGIN/second'")
    redirect(origin, "/a", "/b/1")
    origin.file(None)
    assert figures(await cell.order("prefetch", urls=["/a"])) == ["done", 1, 1, 0, 0]
    assert targets(origin) == ["/a", "/second/b/1"]


async def test_redirects_that_lead_nowhere_are_reported(origin, other, cell):
    redirect(origin, "/far", f"{other.url}/a?signature=s")
    redirect(origin, "/loop", "loop")
    redirect(origin, "/ftp", "ftp://files.test/")
    redirect(origin, "/moved", "/gone?token=t")
    origin.fixed("/bare", status=302)
    job = await cell.order("prefetch", urls=["/far", "/loop", "/ftp", "/moved", "/bare"])
    assert figures(job) == ["done", 5, 5, 0, 5]
    assert {each["url"]: each["why"] for each in job["problems"]} == {
        "/far": f"the origin redirects to another host, 127.0.0.1:{other.port}; "
        "list it in the route's follow_redirects to cache what it serves",
        "/loop": f"it is redirected more than {MAX_REDIRECTS} times",
        "/ftp": "the origin redirects to a URL that is not http(s)://",
        "/moved": "redirected to /gone?token=REDACTED: the origin answered 404",
        "/bare": "the origin answered 302",
    }
    assert other.connections == 0


async def test_the_ordered_scheme_is_sent_only_where_viewers_have_one(origin, cells, monkeypatch):
    varied = FRESH | {"Vary": "X-Forwarded-Proto"}
    origin.file(None, headers=varied)
    redirect(origin, "/a.m3u8", "/b", fields=varied)
    origin.file("/b", playlist("1.ts", "https://cell.test/2.ts"), varied)

    async def sent(cell, *urls):
        origin.requests.clear()
        await cell.order("prefetch", urls=urls)
        return [each.headers.get("x-forwarded-proto") for each in origin.requests]

    assert await sent(await cells.start(), "http://cell.test/a.m3u8") == [None] * 4
    monkeypatch.setattr(
        "edgeproxy.cell.cell.Prefetcher",
        lambda *parts, **_: Prefetcher(*parts, sends_scheme=True),
    )
    cell = await cells.start()
    assert await sent(cell, "HTTP://cell.test/a.m3u8") == ["http"] * 4
    assert await sent(cell, "https://cell.test/a.m3u8") == ["https"] * 4
    assert await sent(cell, "/bare") == ["https"]
    assert sorted(await sent(cell, "http://cell.test/c", "https://cell.test/c")) == [
        "http",
        "https",
    ]
