"""curl, nghttp and Chromium, over HTTP/2."""

import asyncio
from contextlib import AsyncExitStack
from hashlib import sha256

import pytest
from aiohttp import web

from edgeproxy.cell.ports import address_of, listen_on, serve_app
from edgeproxy.units import Address
from tests.support.browser import launched
from tests.support.origin import MIB, Halves, content
from tests.support.programs import require

BODY = content(3 * MIB + 1)


@pytest.fixture
async def url(origin, cells, certificates):
    origin.file("/v", BODY)
    origin.add("/echo", lambda request: request.reply(request.body))
    halves = origin.add("/cut", Halves(BODY, chunked=True))
    halves.breaks = halves.changes = True
    halves.go_on.set()
    return f"https://{(await cells.start(**certificates.for_viewers)).tls_address}"


async def run(program, *arguments):
    process = await asyncio.create_subprocess_exec(
        require(program), *arguments, stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    return process.returncode, output


async def test_curl(url, certificates, tmp_path):
    (upload := tmp_path / "upload").write_bytes(BODY)
    curl = "curl", "-s", "--noproxy", "*", "--cacert", certificates.ca_file, "-w", "%{http_version}"
    assert await run(*curl, f"{url}/v", f"{url}/v") == (0, (BODY + b"2") * 2)
    assert await run(*curl, "-r", "5-9", f"{url}/v") == (0, BODY[5:10] + b"2")
    assert await run(*curl, "-T", upload, f"{url}/echo") == (0, BODY + b"2")
    assert (await run(*curl, f"{url}/cut"))[0] in (18, 92)


@pytest.mark.parametrize("flags", ["-w 14 -W 15", "--continuation -b 200", "-c 0", "-c 0 -c 8192"])
async def test_nghttp(url, flags):
    for _ in range(2):
        assert await run("nghttp", "--no-verify-peer", *flags.split(), f"{url}/v") == (0, BODY)


async def test_h2load_with_many_streams(url):
    _, output = await run("h2load", "-n", "120", "-c", "2", "-m", "30", f"{url}/v")
    assert b"Application protocol: h2" in output and b"120 succeeded" in output
    assert b"(%d) data" % (120 * len(BODY)) in output


SCRIPT = """async () => {
    const digest = async response => [...new Uint8Array(await crypto.subtle.digest(
        "SHA-256", await response.arrayBuffer()))].map(n => n.toString(16).padStart(2, 0)).join("");
    const get = (path, options) => fetch(path, {cache: "no-store", ...options});
    const leaving = new AbortController();
    await get("/v?left", {signal: leaving.signal});
    leaving.abort();
    const paths = [...Array(12).keys()].map(n => `/v?${n % 3}`);
    const digests = await Promise.all(paths.map(path => get(path).then(digest)));
    const socket = new WebSocket(`wss://${location.host}/ws`);
    socket.onopen = () => socket.send("there and back");
    return {
        protocol: performance.getEntriesByType("navigation")[0].nextHopProtocol,
        digests: [...new Set(digests)],
        echo: await new Promise((done, fail) => {
            socket.onmessage = event => done(event.data);
            socket.onerror = fail;
        }),
        cut: await get("/cut").then(each => each.text()).then(() => "whole", () => "failed"),
    };
}"""


async def test_chromium_fetches_over_http_2_and_still_opens_a_websocket(cells, certificates):
    async def answer(request):
        if request.path == "/ws":
            await (socket := web.WebSocketResponse()).prepare(request)
            await socket.send_str(await socket.receive_str())
            return socket
        if request.path == "/cut":
            await (response := web.StreamResponse()).prepare(request)
            await response.write(b"half")
            request.transport.close()
            return response
        if request.path == "/v":
            return web.Response(body=BODY, headers={"Cache-Control": "max-age=99", "ETag": '"1"'})
        return web.Response(text="<title>page</title>", content_type="text/html")

    app, listening = web.Application(), listen_on(Address("127.0.0.1", 0), "")
    app.router.add_get("/{path:.*}", answer)
    async with AsyncExitStack() as stack:
        await serve_app(stack, app, listening)
        cell = await cells.start(
            origin=f"http://{address_of(listening)}", **certificates.for_viewers
        )
        chromium = await stack.enter_async_context(launched(require("chromium")))
        page = await chromium.new_page(ignore_https_errors=True)
        await page.goto(f"https://{cell.tls_address}/")
        assert await page.evaluate(SCRIPT) == {
            "protocol": "h2",
            "digests": [sha256(BODY).hexdigest()],
            "echo": "there and back",
            "cut": "failed",
        }
