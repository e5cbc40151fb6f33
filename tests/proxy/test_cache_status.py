"""Cache-Status says why a request went forward (RFC 9211 section 2.2)."""

import asyncio

import pytest

from tests.support.cells import path_at_home, until
from tests.support.origin import FRESH, MIB, File, Gate, content


async def said(cell, *request, **options):
    field = (await cell.get(*request, **options)).headers["cache-status"]
    return field.removeprefix("edgeproxy; ")


async def test_nothing_held_and_another_variant_held(origin, cell):
    origin.file("/a", headers=FRESH | {"Vary": "X-Kind"})
    assert [await said(cell, "/a", {"X-Kind": kind}) for kind in "aba"] == [
        "fwd=uri-miss; detail=origin",
        "fwd=vary-miss; detail=origin",
        "hit; detail=hit",
    ]


async def test_what_may_not_be_stored_was_a_miss_all_the_same(origin, cell):
    origin.file("/a", headers={"Cache-Control": "no-store"})
    for options in ({}, {}, {"method": "HEAD"}, {"headers": {"Cache-Control": "no-store"}}):
        assert await said(cell, "/a", **options) == "fwd=uri-miss; detail=pass"


async def test_a_route_that_bypasses_and_a_method_that_must(origin, cells):
    cell = await cells.start(toml="[[route]]\npath = '/api'\nbypass = true\n[[route]]")
    origin.file(None)
    assert await said(cell, "/api/a") == "fwd=bypass; detail=pass"
    assert await said(cell, "/a", method="POST", body=b"x") == "fwd=method; detail=pass"


@pytest.mark.parametrize(
    ("headers", "rest"),
    [
        ({"Cache-Control": "no-cache"}, "fwd-status=304; detail=revalidated"),
        ({"Cache-Control": "min-fresh=1000"}, "fwd-status=304; detail=revalidated"),
        ({"Cache-Control": "no-store"}, "detail=pass"),
        ({"If-Match": '"0"'}, "detail=pass"),
    ],
)
async def test_a_fresh_copy_that_the_request_rules_out(origin, cell, headers, rest):
    origin.file("/a")
    await cell.get("/a")
    assert await said(cell, "/a", headers) == f"fwd=request; {rest}"


async def test_a_stale_copy(origin, cell, clock):
    file = origin.file("/a", headers={"Cache-Control": "max-age=10, stale-if-error=100"})
    await cell.get("/a")

    async def later():
        clock.advance(20)
        return await said(cell, "/a")

    assert await later() == "fwd=stale; fwd-status=304; detail=revalidated"
    file.replace(b"new")
    assert await later() == "fwd=stale; detail=origin"
    origin.fixed("/a", status=503)
    assert await later() == "fwd=stale; fwd-status=503; detail=stale"
    await origin.stop()
    assert await later() == "hit; detail=stale"


async def test_other_slices_held(origin, cell):
    origin.file("/v", content(4 * MIB))
    ranges = ["0-9", f"{MIB}-{MIB + 9}", "-10"]
    assert [await said(cell, "/v", {"Range": f"bytes={each}"}) for each in ranges] == [
        "fwd=uri-miss; detail=origin",
        "fwd=partial; detail=origin",
        "fwd=partial; detail=origin",
    ]


async def test_a_shared_fetch_and_a_siblings_copy(origin, cells):
    a, b = await cells.group(2)
    gate = origin.add(path := path_at_home(b), Gate(File(b"content")))
    both = asyncio.gather(said(b, path), said(b, path))
    await until(lambda: b.status().connections == 2 and gate.reached.is_set())
    gate.opened.set()
    assert {*await both} == {
        "fwd=uri-miss; detail=origin",
        "fwd=uri-miss; collapsed; detail=collapsed",
    }
    assert await said(a, path) == "fwd=uri-miss; detail=sibling"
