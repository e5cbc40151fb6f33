"""What the origin receives, and what becomes of its failures."""

import asyncio
import gzip
import ssl

import pytest
import trustme

from tests.support.origin import FRESH, MIB, Gate, Halves, ScriptedOrigin, content
from tests.support.ports import free_ports


@pytest.mark.parametrize("target", ["/a/../b%7e%2f%41?x=%2f%3a", "/a?", "//far.test/p", "/caf\xe9"])
async def test_the_target_arrives_as_sent(origin, cell, target):
    await cell.get(target)
    assert origin.requests[0].target == target


async def test_an_absolute_target_goes_to_the_configured_origin(origin, cell):
    origin.file("/a")
    assert (await cell.get("http://far.test/a?b")).status == 200
    assert origin.requests[0].target == "/a?b"
    assert origin.requests[0].headers["host"] == f"127.0.0.1:{origin.port}"


async def test_fields_and_encodings_pass_unchanged_both_ways(origin, cell):
    odd = [("X-A", "1"), ("x-a", "2"), ("X-Name", "caf\xe9"), ("X-Empty", "")]
    body = gzip.compress(b"text")
    origin.fixed("/a", body, [*odd, ("Content-Encoding", "gzip"), *FRESH.items()])
    for _ in range(2):
        response = await cell.get("/a", odd)
        assert (response.headers.pairs[:4], response.body) == (odd, body)
    [request] = origin.requests
    assert request.headers.pairs[1:5] == odd
    added = {"host", "via", "cdn-loop", "x-forwarded-for"}
    assert request.headers.keys() == {"x-a", "x-name", "x-empty"} | added


async def test_hop_by_hop_and_forged_forwarding_fields_stop_here(origin, cell):
    hop = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5"}
    forged = {"X-Forwarded-Host": "a.test", "X_Forwarded_Proto": "x", "Forwarded": "host=a.test"}
    origin.fixed("/a", headers=hop)
    response = await cell.get("/a", hop | forged | {"X-Forwarded-For": "192.0.2.1"})
    received = origin.requests[0].headers
    assert not {name.lower() for name in hop | forged} & (received.keys() | response.headers.keys())
    assert received["x-forwarded-for"] == "127.0.0.1"


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "PROPFIND", "BREW", "GET"])
async def test_every_method_is_forwarded_with_its_body(origin, cell, method):
    origin.add("/a", lambda each: each.reply(each.method.encode() + each.body, FRESH))
    assert (await cell.get("/a", method=method, body=b"+1")).body == method.encode() + b"+1"
    assert (await cell.get("/a")).body == b"GET"


async def test_options_for_the_whole_server(origin, cell):
    origin.fixed("*", b"", {"Allow": "GET"})
    assert (await cell.get("*", method="OPTIONS")).headers["allow"] == "GET"


async def test_a_large_upload_arrives_whole(origin, cell):
    body = content(20 * MIB)
    origin.fixed("/up")
    assert (await cell.get("/up", method="PUT", body=body)).status == 200
    assert origin.requests[0].body == body


async def test_an_uncacheable_stream_is_not_held_back(origin, cell):
    halves = origin.add("/a", Halves(b"1234", {"Cache-Control": "no-store"}, chunked=True))
    async with cell.connect() as viewer:
        response = await (await viewer.begin("/a")).read(at_least=2)
        assert response.body == b"12"
        halves.go_on.set()
        assert (await response.read()).body == b"1234"


async def test_a_base_path_is_put_in_front_and_cannot_be_left(origin, cells):
    cell = await cells.start(origin=f"{origin.url}/public/")
    origin.file("/public/a")
    assert (await cell.get("/a")).status == 200
    for target in ("/../a", "/x/%2e%2E/%2e%2e%2fa", "/.."):
        assert (await cell.get(target)).status == 400
    assert len(origin.requests) == 1


async def test_a_dead_origin_gives_502(cells):
    cell = await cells.start(origin=f"http://127.0.0.1:{free_ports(1)[0]}")
    async with cell.connect() as viewer:
        assert (await viewer.request("/a", method="HEAD")).status == 502
        response = await viewer.request("/a")
    assert (response.status, response.outcome) == (502, "error")
    assert b"127.0.0.1" not in response.body
    assert await cell.metric("origin_failures_total") == 2


async def test_a_silent_origin_gives_504(origin, cells):
    cell = await cells.start(origin_timeout="50ms")
    origin.add("/a", Gate(None))
    assert (await cell.get("/a")).status == 504
    assert (await cell.get("/a", method="POST", body=b"1")).status == 504


async def test_a_slow_upload_does_not_count_against_the_origin(origin, cells):
    cell = await cells.start(origin_timeout="200ms")
    origin.fixed("/up")
    async with cell.connect() as viewer:
        viewer.send("/up", {"Content-Length": 1}, "PUT")
        await asyncio.sleep(0.5)
        viewer.writer.write(b"x")
        assert (await viewer.response()).status == 200


@pytest.mark.parametrize(
    "response",
    [
        b"",
        b"not HTTP\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\x00b\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: %b\r\n\r\n" % (b"a" * 70_000),
        b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
    ],
    ids=lambda response: repr(response[:60]),
)
async def test_a_malformed_response_gives_502(origin, cell, response):
    origin.raw("/a", response)
    assert (await cell.get("/a")).status == 502


async def test_an_old_origin_that_ends_its_body_by_closing(origin, cell):
    origin.raw("/a", b"HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\nall of it")
    first, second = await cell.get("/a"), await cell.get("/a")
    assert (first.body, second.body, second.outcome) == (b"all of it", b"all of it", "hit")
    assert "date" in second.headers


HINTED = (
    b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n"
    b"HTTP/1.1 103 Early Hints\r\nLink: </b>\r\nConnection: x\r\nX: 1\r\n\r\n"
    b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 2\r\n\r\nok"
)


@pytest.mark.parametrize(("method", "then"), [("GET", 200), ("POST", 102)])
async def test_interim_responses_are_relayed_and_not_stored(origin, cell, method, then):
    origin.raw("/a", HINTED)
    async with cell.connect() as viewer:
        viewer.send("/a", method=method)
        processing, hints, final = [await viewer.response() for _ in range(3)]
    assert (processing.status, hints.status, hints.headers) == (102, 103, {"link": "</b>"})
    assert (final.status, final.body, "link" in final.headers) == (200, b"ok", False)
    assert (await cell.get("/a")).status == then


async def test_http_10_gets_no_interim_response(origin, cell):
    origin.raw("/a", HINTED)
    async with cell.connect() as viewer:
        viewer.writer.write(b"GET /a HTTP/1.0\r\n\r\n")
        assert (await viewer.response()).status == 200


async def test_a_response_that_nobody_asked_for_reaches_nobody(origin, cell):
    async def two(request):
        one = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n%b"
        request.writer.write(one % b"one" + one % b"two")

    origin.add("/a", two)
    origin.file("/b", b"b")
    assert [(await cell.get(path)).body for path in ("/a", "/b")] == [b"one", b"b"]


@pytest.mark.parametrize(("method", "status", "sent"), [("GET", 200, 3), ("POST", 502, 2)])
async def test_only_a_safe_request_is_sent_again_when_an_idle_connection_closes(
    origin, cell, method, status, sent
):
    async def closes_on_reuse(request):
        if len(origin.requests) == 2:
            return request.hang_up()
        return await request.reply()

    origin.add("/a", closes_on_reuse)
    await cell.get("/a")
    assert (await cell.get("/a", method=method)).status == status
    assert len(origin.requests) == sent


async def test_an_origin_that_is_the_cell_itself_is_refused(cells):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    cell = await cells.start(listen=address, origin=f"http://{address}")
    assert (await cell.get("/a")).status == 508


@pytest.mark.parametrize(
    ("certified", "trusted", "status"),
    [("localhost", True, 200), ("localhost", False, 502), ("other.test", True, 502)],
)
async def test_an_https_origin_is_verified(cells, clock, tmp_path, certified, trusted, status):
    authority = trustme.CA()
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(certified).configure_cert(context)
    body = content(3 * MIB)
    async with ScriptedOrigin(clock, tls=context) as origin:
        origin.file("/a", body)
        url = f"https://localhost:{origin.port}"
        cell = await cells.start(origin=url, origin_ca_file=tmp_path / "ca.pem")
        response = await cell.get("/a")
    assert (response.status, response.body == body) == (status, status == 200)
