"""TLS for viewers."""

import asyncio
import socket
import ssl

import pytest
import trustme

from edgeproxy.errors import UserError
from tests.support.cells import until
from tests.support.origin import MIB, Halves, content
from tests.support.wire import Viewer

OWN = "tls_listen = '127.0.0.1:0'\ntls_cert = 'cell.test.pem'\n"


@pytest.fixture
def issue(tmp_path):
    """Writes NAME.pem under a new authority, and returns what a viewer needs to trust it."""

    def issue(name):
        authority = trustme.CA()
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(
            tmp_path / f"{name}.pem"
        )
        context = ssl.create_default_context()
        context.set_alpn_protocols(["http/1.1"])
        authority.configure_trust(context)
        return {"ssl": context, "server_hostname": name.replace("*", "any")}

    return issue


async def test_misses_hits_uploads_and_pipelines(origin, cells, issue):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN)
    body = content(5 * MIB)
    origin.file("/v", body)
    origin.add("/echo", lambda request: request.reply(request.body))
    async with Viewer(cell.tls_address, **lease) as viewer:
        assert viewer.writer.get_extra_info("ssl_object").selected_alpn_protocol() == "http/1.1"
        viewer.send("/v")
        viewer.send("/echo", method="PUT", body=body)
        viewer.send("/v", {"Connection": "close"})
        responses = [await viewer.response() for _ in range(3)]
        assert await viewer.is_closed()
    assert [each.outcome for each in responses] == ["origin", "pass", "hit"]
    assert all(each.body == body for each in responses)
    assert await cell.outcomes("/v") == ["hit"]
    await until(lambda: cell.status().connections == 0)


async def test_the_certificate_follows_the_name_asked_for(cells, issue):
    trusts = [issue(name) for name in ("cell.test", "a.test", "*.b.test")]
    routes = "".join(
        f"[[route]]\nhost = '{name}'\ntls_cert = '{name}.pem'\n" for name in ("a.test", "*.b.test")
    )
    cell = await cells.start(toml=OWN + routes)
    for lease in trusts:
        async with Viewer(cell.tls_address, **lease) as viewer:
            assert (await viewer.request("/a")).status == 404


async def test_a_reload_changes_the_certificate_and_drops_no_connection(
    origin, cells, issue, tmp_path
):
    old = issue("cell.test")
    cell = await cells.start(toml=OWN)
    halves = origin.add("/v", Halves(content(MIB)))
    async with Viewer(cell.tls_address, **old) as viewer:
        begun = await viewer.begin("/v")
        new = issue("cell.test")
        await cell.reload_with(OWN)
        (tmp_path / "cell.test.pem").write_text("half written")
        await cell.reload_with(OWN)
        async with Viewer(cell.tls_address, **new) as newcomer:
            assert (await newcomer.request("/a")).status == 404
        halves.go_on.set()
        assert (await begun.read()).body == content(MIB)
        assert (await viewer.request("/v")).outcome == "hit"


async def test_a_refusal_and_a_cut_reach_the_viewer(origin, cells, issue):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN)
    halves = origin.add("/v", Halves(content(MIB)))
    async with Viewer(cell.tls_address, **lease) as viewer:
        viewer.writer.write(b"POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: x\r\n\r\n")
        assert (await viewer.response()).status == 400
        assert await viewer.is_closed()
    async with Viewer(cell.tls_address, **lease) as viewer:
        begun = await viewer.begin("/v")
        halves.breaks = halves.changes = True
        halves.go_on.set()
        assert (await begun.read()).cut


async def test_an_early_answer_survives_an_upload_that_goes_on(cells, issue):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN + "[[route]]\nsigning_secret = 'sixteen characters'")
    async with Viewer(cell.tls_address, **lease) as viewer:
        assert (await viewer.request("/a", method="PUT", body=bytes(4 * MIB))).status == 403


async def test_a_websocket(origin, cells, issue):
    async def echo_once(request):
        request.writer.write(b"HTTP/1.1 101 \r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        request.writer.write(await request.reader.readexactly(MIB))
        request.hang_up()

    lease = issue("cell.test")
    cell = await cells.start(toml=OWN)
    origin.add("/ws", echo_once)
    async with Viewer(cell.tls_address, **lease) as viewer:
        await viewer.begin("/ws", {"Connection": "Upgrade", "Upgrade": "websocket"})
        viewer.writer.write(content(MIB))
        assert await viewer.reader.read() == content(MIB)


async def test_handshakes_are_timed_and_counted(cells, issue, caplog):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN, header_timeout="500ms", max_connections=1)
    async with Viewer(cell.tls_address) as silent:
        with pytest.raises(ConnectionError):
            await Viewer(cell.tls_address, **lease).__aenter__()
        assert await silent.is_closed()
    async with Viewer(cell.tls_address) as plain:
        plain.send("/a")
        await plain.is_closed()
    async with Viewer(cell.tls_address, **lease) as viewer:
        assert (await viewer.request("/a")).status == 404
    assert caplog.messages == []


@pytest.mark.parametrize("cached", [False, True])
async def test_a_viewer_that_stops_reading_is_dropped(origin, cells, issue, cached):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN, viewer_timeout="400ms")
    origin.file("/v", bytes(100 * MIB), {"Cache-Control": "max-age=60" if cached else "no-store"})
    async with Viewer(cell.tls_address, **lease) as viewer:
        await viewer.begin("/v")
        await until(lambda: cell.status().connections == 0)
    assert origin.bytes_sent < 40 * MIB


async def test_a_slow_viewer_gets_the_end_of_a_closing_response(origin, cells, issue):
    lease = issue("cell.test")
    cell = await cells.start(toml=OWN, viewer_timeout="500ms")
    body = content(6 * MIB)
    origin.file("/v", body)
    await cell.get("/v")
    async with Viewer(cell.tls_address, **lease) as viewer:
        viewer.writer.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVBUF, 65536
        )
        response = await viewer.begin("/v", {"Connection": "close"})
        for step in range(1, 49):
            await response.read(at_least=step * MIB // 8)
            await asyncio.sleep(0.03)
    assert (response.cut, response.body == body) == (False, True)


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("tls_listen = '127.0.0.1:0'", "tls_listen needs a certificate"),
        ("tls_cert = 'cell.test.pem'", "tls_cert needs a port"),
        (OWN.replace("cell.test", "absent"), "tls_cert: cannot read"),
        (OWN + "tls_key = 'other.test.pem'", "other.test.pem is not the key of"),
        (OWN + "tls_key = 'cell-1.toml'", "its PEM private key"),
        (OWN + "[[route]]\nhost = 'a'\ntls_cert = 'absent'", "route 1: tls_cert: cannot read"),
    ],
)
async def test_a_bad_certificate_is_named(cells, issue, toml, message):
    issue("cell.test"), issue("other.test")
    with pytest.raises(UserError, match=rf"cell-1\.toml: .*{message}"):
        await cells.start(toml=toml)
