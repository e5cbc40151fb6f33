"""A request is routed once, and ends in one place wherever its bytes come from."""

import asyncio
import json
import threading

import pytest

from edgeproxy.proxy.reader import ObjectReader
from tests.support.cells import until
from tests.support.origin import MIB, content

ROUTES = '[[route]]\npath = "/v"\norigin = "ORIGIN"\n'


@pytest.fixture
async def logged(origin, cells, tmp_path):
    """A cell that holds /a on disk alone, and a function that waits for a line of its log."""
    path = tmp_path / "access.log"
    cell = await cells.start(access_log=path)
    origin.file("/a", content(MIB))
    await cell.get("/a")
    await cell.settled()
    await cell.store.disk.catch_up()
    cell.store.memory.clear()

    async def last_line(number=2):
        await until(lambda: path.read_bytes().count(b"\n") == number)
        line = json.loads(path.read_bytes().splitlines()[-1])
        return [line[key] for key in ("status", "outcome", "bytes", "complete")]

    return cell, last_line


@pytest.mark.parametrize("toml", [None, ROUTES])
async def test_a_request_is_routed_once_at_most(origin, cells, monkeypatch, toml):
    cell = await cells.start(toml=toml, **({"origin": None} if toml else {}))
    origin.file(None, content(3 * MIB))
    origin.file("/v/private", headers={"Cache-Control": "private"})
    routed, locate = [], cell.router.locate
    monkeypatch.setattr(cell.router, "locate", lambda *to: routed.append(to) or locate(*to))

    async def times_routed(*request, outcome):
        routed.clear()
        assert (await cell.get(*request)).outcome == outcome
        return len(routed)

    assert await times_routed("/v/a", outcome="origin") == 1
    assert await times_routed("/v/a", outcome="hit") == 1
    assert await times_routed("/v/a", {"Range": "bytes=0-999999"}, outcome="hit") == 1
    assert await times_routed("/v/a", {"Cache-Control": "no-cache"}, outcome="revalidated") == 1
    assert await times_routed("/v/private", outcome="pass") == 1
    await cell.settled()
    await cell.store.disk.catch_up()
    cell.store.memory.clear()
    assert await times_routed("/v/a", outcome="hit") == 1
    assert await times_routed("/v/a", {}, "PUT", b"new", outcome="pass") == 1
    assert await times_routed("/other", outcome="error" if toml else "origin") == 1


async def test_a_disk_hit_is_logged_when_it_has_ended(logged):
    cell, last_line = logged
    assert (await cell.get("/a")).body == content(MIB)
    assert await last_line() == [200, "hit", MIB, True]


async def test_a_viewer_who_leaves_while_the_disk_is_read_gets_a_499_line(logged, monkeypatch):
    cell, last_line = logged
    began, go_on, read = threading.Event(), threading.Event(), cell.store.disk.directory.read

    def slow_read(*file):
        began.set()
        go_on.wait(30)
        return read(*file)

    monkeypatch.setattr(cell.store.disk.directory, "read", slow_read)
    monkeypatch.setattr(cell.store.disk.directory, "read_at_once", lambda *_: None)
    try:
        async with cell.connect() as viewer:
            viewer.send("/a")
            await asyncio.to_thread(began.wait, 30)
        assert await last_line() == [499, None, 0, False]
    finally:
        go_on.set()


async def test_an_unforeseen_error_in_a_disk_hit_gives_500(logged, monkeypatch, caplog):
    cell, last_line = logged
    monkeypatch.setattr(cell.store.memory, "enter", lambda _: 1 / 0)
    response = await cell.get("/a")
    assert (response.status, response.outcome) == (500, "error")
    assert await last_line() == [500, "error", len(response.body), True]
    assert "ZeroDivisionError" in caplog.text


async def test_a_memory_hit_that_its_viewer_leaves_is_logged_as_far_as_it_got(logged, stalled):
    cell, last_line = logged
    await cell.get("/a")
    before = cell.status().outcomes["hit"]
    viewer = await stalled(cell)
    viewer.send("/a")
    await until(viewer.is_waited_for)
    viewer.leave()
    status, outcome, sent, complete = await last_line(3)
    assert (status, outcome, 0 < sent < MIB, complete) == (200, "hit", True, False)
    after = cell.status().outcomes["hit"]
    assert (after.requests - before.requests, after.bytes - before.bytes) == (1, sent)


async def test_an_unforeseen_error_amid_a_memory_hit_cuts_it(logged, stalled, monkeypatch, caplog):
    cell, last_line = logged
    await cell.get("/a")
    monkeypatch.setattr(ObjectReader, "send", lambda *_: 1 / 0)
    viewer = await stalled(cell)
    response = await viewer.request("/a")
    assert (response.status, response.cut) == (200, True)
    assert await last_line(3) == [200, "hit", len(response.body), False]
    assert "ZeroDivisionError" in caplog.text
