"""Routes to private buckets: what is signed, what is refused, and where the keys never go."""

import asyncio
import time

import pytest

from edgeproxy.routing import bucket_errors
from edgeproxy.server.parsing import HttpError
from tests.support.buckets import (
    KEY_ID,
    KEYS,
    SECRET_KEY,
    TOKEN,
    assert_signed,
    profile,
    shows_a_key,
    use_variables,
)
from tests.support.cells import path_at_home
from tests.support.origin import FRESH, MIB, content

ROUTE = "[[route]]\norigin = 'ORIGIN/films'\ns3 = {}\n"
BARE = "[[route]]\ns3 = {}\n"
VIRTUAL = "[[route]]\ns3.addressing_style = 'virtual'\n"
STRIPPED = ROUTE + "path = '/vod'\nstrip_path = true\n"
NO_OBJECT = ["", "/", "//", "/.", "/%2e", "/./", "/%2F", "/%5C", "/%20", "/%00", "/a/", "/?a=b"]
WAYS_OUT = [
    "/..",
    "/a/..",
    "/../other/a",
    "/%2e%2E/other/a",
    "/..%2Fother/a",
    "/..%20/a",
    "/%c0%ae",
]


@pytest.fixture(autouse=True)
def keys(monkeypatch, tmp_path):
    use_variables(monkeypatch, tmp_path, KEYS)


@pytest.fixture
async def cell(cells, origin):
    origin.file(None, b"film")
    return await cells.start(toml=ROUTE)


def echoing(status, code):
    """Answers as S3 does when it dislikes a signature, and says it in a field too."""

    async def answer(request):
        sent = f"{request.headers['authorization']} {request.headers['x-amz-security-token']}"
        body = f"<Error><Code>{code}</Code><CanonicalRequest>{sent}</CanonicalRequest></Error>"
        headers = {**FRESH, "X-Error": sent, "Retry-After": "7"}
        await request.reply(body.encode(), headers, status)

    return answer


@pytest.mark.parametrize(
    ("toml", "target", "sent"),
    [
        (ROUTE, "/a%20b+c%2b~%7E*:=@//%c3%a9", "/films/a%20b%2Bc%2B~~%2A%3A%3D%40//%C3%A9"),
        (ROUTE, "/100%/%252e/a%3Facl;b", "/films/100%25/%252e/a%3Facl%3Bb"),
        (ROUTE, "/.a/b..?CMCD=x&prefix=a&aclx&X-Amz-Signature=0", "/films/.a/b.."),
        (ROUTE + "bypass = true", "/a?v=1", "/films/a"),
        (STRIPPED, "/vod/a", "/films/a"),
        (BARE, "/films/a", "/films/a"),
        (BARE + "path = '/admin'", "/admin/a", "/admin/a"),
        (VIRTUAL, "/a", "/a"),
        (BARE + "origin_host = 'films.s3.amazonaws.com'", "/a", "/a"),
    ],
)
async def test_what_is_sent_is_what_was_signed(origin, cells, clock, toml, target, sent):
    origin.file(sent, b"film")
    cell = await cells.start(toml=toml)
    assert (await cell.get(target, method="HEAD")).status == 200
    assert (await cell.get(target)).body == b"film"
    assert [(each.method, each.target) for each in origin.requests] == [
        ("HEAD", sent),
        ("GET", sent),
    ]
    for request in origin.requests:
        assert_signed(request)
        assert request.headers["x-amz-date"] == time.strftime(
            "%Y%m%dT%H%M%SZ", time.gmtime(clock())
        )


async def test_each_attempt_is_signed_for_its_own_origin_and_time(origin, other, cells, clock):
    async def fail_slowly(request):
        clock.advance(1000)
        await request.reply(status=503)

    origin.add(None, fail_slowly)
    other.file("/spare/a", b"film")
    toml = f"[[route]]\norigin = ['ORIGIN/films', '{other.url}/spare']\ns3.region = 'auto'"
    assert (await (await cells.start(toml=toml)).get("/a")).body == b"film"
    [first], [second] = origin.requests, other.requests
    assert_signed(first, "auto")
    assert_signed(second, "auto")
    assert first.headers["x-amz-date"] < second.headers["x-amz-date"]


async def test_the_routes_fields_are_signed_and_the_viewers_are_dropped(origin, cells):
    origin.file(None)
    own = "request_headers = { x-amz-request-payer = 'requester', X-Own = 'a', User-Agent = '' }"
    cell = await cells.start(toml=ROUTE + own)
    names = (
        *("Authorization", "Cookie", "X-Amz-Date", "x-amz-request-payer", "X-Amz-Copy-Source"),
        *("X-Goog-User-Project", "X-HTTP-Method-Override", "X-Minio-Extract", "X-Forwarded-Host"),
        *("Date", "Referer", "User-Agent", "X-Own"),
    )
    headers = dict.fromkeys(names, "viewer's") | {"Range": "bytes=1-2", "If-Match": '"1"'}
    assert (await cell.get("/a", headers)).body == b"on"
    for request in origin.requests:  # One for a slice, which may not be shared, and one passed.
        assert_signed(request)
        assert "viewer's" not in str(request.headers)
    kept = [request.headers[name] for name in ("x-amz-request-payer", "x-own", "if-match")]
    assert kept == ["requester", "a", '"1"']


@pytest.mark.parametrize(
    ("toml", "prefix", "further"),
    [
        (ROUTE, "", []),
        (ROUTE + "bypass = true", "", []),
        (VIRTUAL, "", []),
        (STRIPPED, "/vod", []),
        (BARE + "path = '/films'", "/films", []),
        (BARE, "/films", ["/", "//films", "/./films", "/%2Ffilms", "/%6Dinio/admin/v3/info"]),
    ],
)
async def test_no_path_reaches_anything_but_an_object(origin, cells, toml, prefix, further):
    origin.file(None)
    cell = await cells.start(toml=toml)
    [route] = [each for each in cell.router.routes if each.settings.s3]
    for target in filter(None, [prefix + each for each in NO_OBJECT + WAYS_OUT] + further):
        assert (await cell.get(target)).status in (400, 403), target
        assert cell.router.in_scope(route.scope, target.encode()) is None, target
        with pytest.raises(HttpError):
            route.origins[0].prepare(b"GET", target.encode(), [], b"", 0)
    assert origin.requests == []


@pytest.mark.parametrize("toml", [STRIPPED, BARE + "path = '/vod'"])
async def test_a_sibling_or_a_plan_cannot_leave_the_routes_path(cells, toml):
    router = (await cells.start(toml=toml)).router
    scope = router.routes[0].scope
    assert router.in_scope(scope, b"/vod/a") is not None
    assert [router.in_scope(scope, each) for each in (b"/vodka/a", b"/other/a")] == [None, None]


async def test_a_prefetch_is_signed_and_cannot_list(origin, cell):
    job = await cell.order("prefetch", urls=["/a", "/", "/a?acl"])
    [request] = origin.requests
    assert_signed(request)
    assert (request.target, str(job).count("names no object")) == ("/films/a", 1)
    assert await cell.outcomes("/a") == ["hit"]


async def test_other_methods_and_operations_are_refused_cached_or_not(origin, cells):
    origin.file(None)
    cors = "response_headers.Access-Control-Allow-Methods = 'GET'"
    cell = await cells.start(toml=f"{ROUTE}ignore_query = '*'\n{cors}")
    assert await cell.outcomes("/a", "/a?v=1") == ["origin", "hit"]
    for method in ("PUT", "POST", "DELETE", "PATCH", "TRACE", "OPTIONS", "PROPFIND"):
        assert (await cell.get("/a", method=method)).status == 403, method
        with pytest.raises(HttpError):
            cell.router.routes[0].origins[0].prepare(method.encode(), b"/a", [], b"", 0)
    for query in ("acl", "v=1&tagging=", "%61cl", "versionId=1", "response-content-type=text/html"):
        for path in ("/a", "/b"):
            assert (await cell.get(f"{path}?{query}")).status == 403, query
    assert (await cell.get("*", method="OPTIONS")).status == 403
    preflight = {"Access-Control-Request-Method": "GET"}
    assert (await cell.get("/a", preflight, "OPTIONS")).status == 204
    assert len(origin.requests) == 1


async def test_no_body_or_upgrade_reaches_the_bucket(origin, cell):
    assert (await cell.get("/a", body=b"DELETE /films/a")).body == b"film"
    assert (await cell.get("/a", {"Connection": "Upgrade", "Upgrade": "websocket"})).body == b"film"
    assert len(origin.requests) == 2
    for request in origin.requests:
        assert_signed(request)
        assert not (request.body or {"content-length", "upgrade"} & request.headers.keys())


@pytest.mark.parametrize(
    ("status", "code", "advice"),
    [
        (403, "SignatureDoesNotMatch", "check the secret key"),
        (400, "ExpiredToken", "renew the credentials file"),
        (403, f"%s\n{TOKEN}", "(no code)"),
        (301, "PermanentRedirect", "the bucket's region"),
        (404, "NoSuchKey", None),
        (500, "InternalError", None),
    ],
)
async def test_an_errors_text_reaches_no_viewer_sibling_store_or_log(
    origin, cells, caplog, tmp_path, status, code, advice
):
    caplog.set_level("DEBUG", "edgeproxy")
    origin.add(None, echoing(status, code))
    a, b = await cells.group(2, toml=ROUTE)
    path = path_at_home(b)
    for target, headers in ((path, {}), ("/passed", {"Cache-Control": "no-store"})):
        for cell, method in ((a, "HEAD"), (a, "GET"), (b, "GET")):
            got = await cell.get(target, headers, method)
            assert (got.status, got.body, got.cut) == (status, b"", False)
            assert got.headers["retry-after"] == "7"
            assert not shows_a_key(got.headers)
    await a.stop()
    await b.stop()
    assert not shows_a_key([each.read_bytes() for each in tmp_path.rglob("*") if each.is_file()])
    assert not shows_a_key(caplog.text)
    warnings = [line for line in caplog.messages if line.startswith("the bucket")]
    assert any(advice in line for line in warnings) if advice else not warnings


async def test_refusals_are_logged_once_for_each_kind_and_keep_the_connection(origin, cell, caplog):
    origin.add(None, echoing(403, "AccessDenied"))
    origin.add("/films/late", echoing(403, "RequestTimeTooSkewed"))
    for target in ("/a", "/b", "/late", "/c"):
        await cell.get(target)
    denied, late = caplog.messages
    assert f"the bucket {origin.url}/films answered 403 (AccessDenied)" in denied
    assert ("clock" in late, origin.connections) == (True, 1)


@pytest.mark.parametrize("ending", ["stalls", "breaks", "is endless"])
async def test_an_error_whose_body_never_ends_is_still_answered(origin, cell, monkeypatch, ending):
    async def answer(request):
        request.start(403)
        await request.write(b"<Error>")
        if ending == "stalls":
            await asyncio.Event().wait()
        while ending == "is endless":
            await request.write(bytes(MIB))
        request.hang_up()

    monkeypatch.setattr(bucket_errors, "MAX_ERROR_SECONDS", 0.05 if ending == "stalls" else 600)
    origin.add(None, answer)
    response = await cell.get("/a")
    assert (response.status, response.body, response.cut) == (403, b"", False)


async def test_a_copy_is_revalidated_and_a_range_past_the_end_is_told_the_length(
    origin, cell, clock
):
    await cell.get("/a")
    clock.advance(601)
    assert await cell.outcomes("/a") == ["revalidated"]
    assert_signed(origin.requests[1])
    response = await cell.get("/b", {"Range": "bytes=9000000-"})
    assert (response.status, response.headers["content-range"]) == (416, "bytes */4")


async def test_a_reload_reads_the_file_again_and_keeps_good_keys(origin, cells, tmp_path, caplog):
    origin.file(None)
    (tmp_path / "keys").write_text(profile())
    cell = await cells.start(toml=ROUTE.replace("{}", "{ credentials_file = 'keys' }"))
    await cell.get("/a")
    assert_signed(origin.requests[0], keys=(KEY_ID, SECRET_KEY, None))
    for number, text in enumerate((profile(key_id="new", secret="newer"), SECRET_KEY), start=1):
        (tmp_path / "keys").write_text(text)
        await cell.reload(cell.load)
        await cell.get(f"/{number}")
        assert_signed(origin.requests[number], keys=("new", "newer", None))
    assert await cell.outcomes("/a") == ["hit"]
    assert "not reloaded" in caplog.text and not shows_a_key(caplog.text)


async def test_a_start_and_a_reload_warn_of_an_ignored_signature(cells, caplog):
    cell = await cells.start(toml="[[route]]\nignore_query = 'X-Amz-*'")
    await cell.reload(cell.load)
    assert caplog.text.count("ignore_query covers X-Amz-Signature") == 2


async def test_each_cell_signs_with_its_own_keys_and_shows_them_nowhere(origin, cells, tmp_path):
    film = content(3 * MIB)
    origin.file(None, film)
    (tmp_path / "keys").write_text(profile(key_id="other", secret="another"))
    own_file = {"toml": ROUTE.replace("{}", "{ credentials_file = 'keys' }")}
    a, b = await cells.group(2, lambda place: own_file if place else {}, toml=ROUTE)
    assert (await a.get(path_at_home(b))).body == film
    assert (await b.get(path_at_home(a))).body == film
    by_b, by_a = origin.requests
    assert_signed(by_b, keys=("other", "another", None))
    assert_signed(by_a)
    api = ("status", "group", "map", f"explain?url={path_at_home(a)}")
    for page in ("/", "/metrics", *(f"/api/v1/{each}" for each in api)):
        response = await a.admin(page)
        assert (response.status, shows_a_key(response.body)) == (200, False), page
    assert not shows_a_key((a.config, vars(a.router.routes[0].origins[0].bucket)))
