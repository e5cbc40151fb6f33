"""Purging through the admin API."""

import asyncio
import random

import pytest

from edgeproxy.purge.sweeper import Sweeper
from edgeproxy.store import directory
from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, Gate, Halves, content

TAGS = {
    "/a/1": {"Surrogate-Key": "red big"},
    "/a/1?q": {},
    "/a/2": {"Cache-Tag": "blue, big"},
    "/b/1": {"Surrogate-Key": "reddish", "X-Surrogate-Key": "red"},
}
ORDERS = [
    ({"urls": ["/a/1"]}, ["/a/1"]),
    ({"urls": ["https://cell.test/a/1?q&CMCD=x#t", "/b/1"]}, ["/a/1?q", "/b/1"]),
    ({"prefixes": ["/a/1"]}, ["/a/1", "/a/1?q"]),
    ({"prefixes": ["http://cell.test"]}, list(TAGS)),
    ({"tags": ["red"]}, ["/a/1"]),
    ({"tags": ["big"], "prefixes": ["/b"]}, ["/a/1", "/a/2", "/b/1"]),
    ({"tags": ["none"]}, []),
]


@pytest.fixture(autouse=True)
def tagged(origin):
    origin.add(None, lambda request: File(b"x", FRESH | TAGS.get(request.target, {}))(request))


@pytest.fixture
def stalled_sweep(monkeypatch):
    """The disk is never searched."""

    async def never(*_):
        await asyncio.Event().wait()

    monkeypatch.setattr(Sweeper, "_check", never)


def expected(covered, soft):
    missing = "revalidated" if soft else "origin"
    return [missing if target in covered else "hit" for target in TAGS]


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("held_in", ["memory", "disk"])
@pytest.mark.parametrize(("order", "covered"), ORDERS)
async def test_a_purge_covers_what_it_names_and_no_more(cell, order, covered, soft, held_in):
    await cell.outcomes(*TAGS)
    if held_in == "disk":
        await cell.restart()
    job = await cell.order("purge", **order, soft=soft)
    assert (job["state"], job["purged"], job["done"]) == ("done", len(covered), job["total"])
    if held_in == "disk":
        await cell.restart()
    assert len(cell.store) == len(TAGS) - (0 if soft else len(covered))
    assert await cell.outcomes(*TAGS) == expected(covered, soft)
    assert await cell.outcomes(*TAGS) == expected([], soft)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("restarts", [0, 1])
async def test_a_purge_holds_before_the_disk_is_searched(cell, stalled_sweep, soft, restarts):
    await cell.outcomes(*TAGS)
    await cell.restart()
    status, job = await cell.api("POST", "purge", {"tags": ["big"], "soft": soft})
    assert (status, job["state"]) == (202, "running")
    for _ in range(restarts):
        await cell.restart()
    assert await cell.outcomes(*TAGS) == expected(["/a/1", "/a/2"], soft)
    assert await cell.outcomes(*TAGS) == expected([], soft)


async def test_an_unfinished_purge_is_finished_after_a_restart(cell, stalled_sweep, monkeypatch):
    await cell.outcomes(*TAGS)
    await cell.restart()
    await cell.api("POST", "purge", {"prefixes": ["/a/"]})
    monkeypatch.undo()
    await cell.restart()
    await until(lambda: not (cell.config.cache_dir / directory.PURGES).exists())
    assert len(list(cell.config.cache_dir.rglob("*.item"))) == 1


async def test_a_damaged_list_of_purges_puts_every_item_in_doubt(cell):
    await cell.outcomes(*TAGS)
    (cell.config.cache_dir / directory.PURGES).write_bytes(b"\xc1")
    await cell.restart()
    assert await cell.outcomes(*TAGS) == expected(TAGS, soft=True)


async def test_unfinished_purges_are_bounded(cell, stalled_sweep, monkeypatch):
    monkeypatch.setattr("edgeproxy.store.pending_purges.MAX_PENDING", 2)
    await cell.get("/a")
    statuses = [(await cell.api("POST", "purge", {"tags": ["x"]}))[0] for _ in range(3)]
    assert statuses == [202, 202, 429]


async def test_every_slice_and_variant_goes(origin, cell):
    origin.file("/v", content(5 * MIB), FRESH | {"Vary": "X-Kind"})
    for kind in "ab":
        for start in (MIB, 4 * MIB):
            await cell.get("/v", {"X-Kind": kind, "Range": f"bytes={start}-{start}"})
    await cell.settled()
    assert (await cell.order("purge", urls=["/v"]))["purged"] == 4
    assert len(cell.store) == 0


async def test_a_soft_purge_of_a_film_costs_one_304(origin, cell):
    origin.file("/v", content(3 * MIB))
    await cell.get("/v")
    await cell.order("purge", urls=["/v"], soft=True)
    assert (await cell.get("/v")).body == content(3 * MIB)
    assert (len(origin.requests), origin.bytes_sent) == (2, 3 * MIB)


@pytest.mark.parametrize(("soft", "status"), [(True, 200), (False, 502)])
async def test_only_a_soft_purge_leaves_a_copy_for_an_outage(origin, cell, soft, status, clock):
    await cell.get("/a")
    clock.advance(1)
    await cell.order("purge", urls=["/a"], soft=soft)
    await origin.stop()
    assert (await cell.get("/a")).status == status


@pytest.mark.parametrize("order", [{"urls": ["/v"]}, {"prefixes": ["/"]}, {"tags": ["t"]}])
@pytest.mark.parametrize("has_head", [False, True])
async def test_a_fill_under_way_does_not_bring_it_back(origin, cell, order, has_head):
    halves = Halves(content(3 * MIB), FRESH | {"Cache-Tag": "t"})
    gate = origin.add("/v", Gate(halves))
    async with cell.connect() as viewer:
        viewer.send("/v")
        await gate.reached.wait()
        if has_head:
            gate.opened.set()
            await until(lambda: len(cell.store))
        await cell.order("purge", **order)
        gate.opened.set()
        halves.file.body, halves.file.etag = b"new", '"2"'
        halves.go_on.set()
        response = await viewer.response()
    assert response.cut or response.body == b"new" or response.body == content(3 * MIB)
    assert (await cell.get("/v")).body == b"new"


ROUTES = """
[[route]]
host = "a.test"
[[route]]
host = "*.b.test"
forward_host = true
"""


@pytest.mark.parametrize(
    ("order", "covered"),
    [
        ({"urls": ["/x"]}, "1111"),
        ({"urls": ["http://a.test/x"]}, "1000"),
        ({"urls": ["https://One.b.test:443/x"]}, "0100"),
        ({"prefixes": ["/"]}, "1111"),
        ({"prefixes": ["http://two.b.test/"]}, "0010"),
        ({"prefixes": ["http://elsewhere.test/"]}, "0001"),
    ],
)
async def test_a_host_confines_a_purge_to_its_route(cells, order, covered):
    cell = await cells.start(toml=ROUTES)
    hosts = [{"Host": host} for host in ("a.test", "one.b.test", "two.b.test", "c.test")]
    for host in hosts:
        await cell.get("/x", host)
    await cell.order("purge", **order)
    outcomes = [(await cell.get("/x", host)).outcome for host in hosts]
    assert "".join("0" if each == "hit" else "1" for each in outcomes) == covered


async def test_a_purge_reaches_the_siblings_and_names_one_that_it_missed(origin, cells):
    group = await cells.group(3)
    file = origin.file("/v", b"old")
    for cell in group:
        await cell.get("/v")
    await group[2].stop()
    file.body, file.etag = b"new", '"2"'
    job = await group[0].order("purge", prefixes=["/"])
    assert {each["name"]: each["reached"] for each in job["cells"]} == {
        "a": True,
        "b": True,
        "c": False,
    }
    assert [(await cell.get("/v")).body for cell in group[:2]] == [b"new"] * 2


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({}, "give 1 to 10000"),
        ({"urls": ["/a"] * 10_001}, "not 10001"),
        ({"urls": ["/" + "a" * 10_000] * 300}, "split it"),
        ({"url": "/a"}, "unknown field `url`"),
        ({"urls": "/a"}, "Expected `array`"),
        ({"urls": ["/a/1", "film.mp4"]}, "'film.mp4' is not a path"),
        ({"prefixes": [""]}, "'' is not a path"),
        ({"prefixes": ["/a/*"]}, "leave the * out"),
        ({"tags": ["red big"]}, "is not one tag"),
        ({"tags": [""]}, "is not one tag"),
    ],
    ids=lambda value: repr(value)[:30],
)
async def test_a_bad_order_purges_nothing(cell, order, message):
    await cell.get("/a/1")
    status, answer = await cell.api("POST", "purge", order)
    assert (status, len(cell.store)) == (400, 1)
    assert message in answer["error"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
async def test_nothing_purged_is_served_under_load(origin, cells, seed):
    """Each file changes and is purged again and again, while viewers ask for it at every cell."""
    rng = random.Random(seed)
    toml = "[[route]]\npath = '/v'\nforward_host = true"
    group = await cells.group(3, toml=toml, memory="3MB", capacity="12MB")
    sizes = {f"/{top}/{n}": size for top in "av" for n, size in enumerate([8, 80_000, 2 * MIB + 8])}
    files = {path: origin.file(path, headers=FRESH | {"Cache-Tag": path}) for path in sizes}
    oldest_allowed = dict.fromkeys(sizes, 0)

    def publish(path, version):
        files[path].body, files[path].etag = (
            (b"%08d" % version) * (sizes[path] // 8),
            f'"{version}"',
        )

    async def view():
        while not purging.done():
            path, cell = rng.choice(list(sizes)), rng.choice(group)
            floor = oldest_allowed[path]
            response = await cell.get(path, rng.choice([{}, {"Range": "bytes=-8"}]))
            body = response.body
            assert response.status in (200, 206)
            if len(body) >= 8:
                assert int(body[:8]) >= floor
                assert (body[:8] * (len(body) // 8 + 1)).startswith(body)

    async def purge():
        for version in range(1, 60):
            publish(path := rng.choice(list(sizes)), version)
            order = {rng.choice(["urls", "prefixes", "tags"]): [path], "soft": rng.random() < 0.5}
            _, job = await rng.choice(group).api("POST", "purge", order)
            assert all(each["reached"] for each in job["cells"])
            oldest_allowed[path] = version

    for path in sizes:
        publish(path, 0)
    purging = asyncio.create_task(purge())
    await asyncio.gather(purging, *(view() for _ in range(6)))
    assert sum([await cell.metric("store_errors_total") for cell in group]) == 0
