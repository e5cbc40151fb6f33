"""Resources that have lately proved uncacheable."""

from tests.support.cells import until
from tests.support.origin import FRESH, File, Gate

NO_STORE = {"Cache-Control": "no-store"}


async def test_one_that_becomes_cacheable_is_stored_at_once(origin, cell):
    file = origin.file("/a", headers=NO_STORE)
    assert await cell.outcomes("/a", "/a") == ["pass", "pass"]
    file.headers = FRESH
    assert await cell.outcomes("/a", "/a") == ["origin", "hit"]


async def test_a_purge_reaches_its_fetch(origin, cell):
    origin.file("/a", headers=NO_STORE)
    await cell.get("/a")
    gate = origin.add("/a", Gate(File(b"old")))
    async with cell.connect() as viewer:
        viewer.send("/a")
        await gate.reached.wait()
        await cell.purge(urls=["/a"])
        gate.opened.set()
        assert (await viewer.response()).body == b"old"
    assert await cell.outcomes("/a") == ["origin"]


async def test_a_failed_or_abandoned_fetch_leaves_nothing_behind(origin, cell):
    origin.file("/a", headers=NO_STORE)
    await cell.get("/a")
    origin.raw("/a", b"nonsense")
    assert (await cell.get("/a")).status == 502
    gate = origin.add("/a", Gate(File(b"late")))
    async with cell.connect() as viewer:
        viewer.send("/a")
        await gate.reached.wait()
    await until(lambda: not cell.fetches.of(b"/a"))
