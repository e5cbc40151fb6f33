"""Several origins behind one route."""

import ssl

import pytest
import trustme

from edgeproxy.fetch.backhaul import AVOID_SECONDS
from tests.support.origin import File, Gate, ScriptedOrigin


@pytest.fixture
def start(cells, other):
    other.add(None, lambda request: request.reply(b"backup" + request.body))

    def with_backup(more=""):
        return cells.start(toml=f"[[route]]\norigin = ['ORIGIN', '{other.url}']\n{more}")

    return with_backup


FAULTS = {
    "error": lambda request: request.reply(status=503),
    "hang-up": lambda request: request.hang_up() or request.writer.wait_closed(),
    "silence": lambda request: Gate(File(b""))(request),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_safe_request_goes_on_to_the_next_origin(origin, start, fault):
    cell = await start("origin_timeout = '500ms'")
    origin.add(None, FAULTS[fault])
    assert (await cell.get("/a")).body == b"backup"
    assert await cell.metric("origin_retries_total") == 1


@pytest.mark.parametrize(("fault", "status"), [("error", 503), ("hang-up", 502), ("silence", 504)])
@pytest.mark.parametrize(("method", "body"), [("POST", b"x"), ("POST", None), ("GET", b"x")])
async def test_a_request_that_may_have_had_its_effect_is_not_repeated(
    origin, other, start, fault, status, method, body
):
    cell = await start("origin_timeout = '500ms'")
    origin.add(None, FAULTS[fault])
    assert (await cell.get("/a", method=method, body=body)).status == status
    assert (len(origin.requests), other.requests) == (1, [])


async def test_any_request_goes_on_if_it_was_never_sent(origin, start):
    cell = await start()
    await origin.stop()
    assert (await cell.get("/a", method="POST", body=b" of mine")).body == b"backup of mine"


async def test_a_missing_file_is_not_a_failure(origin, other, start):
    assert ((await (await start()).get("/a")).status, other.requests) == (404, [])


async def test_a_failed_origin_is_avoided_and_then_tried_again(origin, start, clock):
    cell = await start()
    origin.add(None, FAULTS["hang-up"])
    await cell.get("/a")
    origin.fixed(None, b"first")
    assert (await cell.get("/a")).body == b"backup"
    assert await cell.metric("origin_up", origin=origin.url) == 0
    clock.advance(AVOID_SECONDS)
    assert [(await cell.get("/a")).body for _ in range(2)] == [b"first"] * 2
    assert await cell.metric("origin_up") == 2


@pytest.mark.parametrize(("retries", "asked"), [(0, (1, 0)), (1, (1, 1)), (4, (3, 2))])
async def test_retries_are_bounded_and_the_last_answer_stands(origin, other, start, retries, asked):
    cell = await start(f"retries = {retries}")
    for each in (origin, other):
        each.add(None, FAULTS["error"])
    assert (await cell.get("/a")).status == 503
    assert (len(origin.requests), len(other.requests)) == asked


@pytest.mark.parametrize(("name", "status"), [("video.test", 200), ("other.test", 502)])
async def test_a_route_verifies_its_origin_under_its_own_name_and_authority(
    cells, clock, tmp_path, name, status
):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("video.test").configure_cert(context)
    async with ScriptedOrigin(clock, tls=context) as secure:
        secure.file("/a")
        cell = await cells.start(
            toml=f"[[route]]\norigin = 'https://127.0.0.1:{secure.port}'\n"
            f"origin_ca_file = 'ca.pem'\norigin_tls_name = '{name}'"
        )
        assert (await cell.get("/a")).status == status
