"""However the disk refuses, viewers are served, good items stay, and the cell recovers."""

import asyncio
import errno
import logging
import os
import resource
import socket
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from edgeproxy.purge import pending_file, sweeper
from edgeproxy.store import cached_files, descriptors, directory, manager, trouble
from tests.support.cells import until
from tests.support.disks import SmallDisk, private_mounts
from tests.support.origin import FRESH, MIB, File, content
from tests.support.programs import require_that

SIZE = 100_000
OLD, NEW = [f"/old/{n}" for n in range(10)], [f"/new/{n}" for n in range(5)]


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(manager, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(manager, "SHORTEST_PAUSE_SECONDS", 0.05)
    monkeypatch.setattr(trouble, "LAPSE_SECONDS", 0.5)
    monkeypatch.setattr(pending_file, "PATIENCE_SECONDS", 0.3)
    monkeypatch.setattr(sweeper, "RETRY_SECONDS", 0.02)


@pytest.fixture(autouse=True)
def site(origin):
    origin.add(None, lambda request: File(content(SIZE, request.target))(request))


@pytest.fixture
def small_disk(tmp_path):
    require_that(private_mounts(), "mount namespaces are not permitted")
    with ExitStack() as stack:
        yield lambda options: stack.enter_context(SmallDisk(tmp_path / "disk", options))


@pytest.fixture
def failing(monkeypatch):
    """The system calls named here fail, for the cache directory alone, with that number."""
    errors = {}

    def guarded(name):
        def call(*arguments):
            if name in errors:
                raise OSError(errors[name], os.strerror(errors[name]))
            return getattr(os, name)(*arguments)

        return call

    calls = {name: guarded(name) for name in ("open", "writev", "pread", "unlink", "fsync")}
    for module in (directory, descriptors, cached_files):
        monkeypatch.setattr(module, "os", SimpleNamespace(**vars(os) | calls))
    return errors


async def outcomes(cell, paths):
    responses = [await cell.get(path) for path in paths]
    assert [each.body for each in responses] == [content(SIZE, path) for path in paths]
    return {each.outcome for each in responses}


async def is_on_disk(cell, paths):
    await outcomes(cell, paths)
    await cell.store.disk.catch_up()
    held = [cell.store.ids_of(path.encode()) for path in paths]
    return all(each and each[0] not in cell.store.in_memory_alone for each in held)


async def recovery(cell):
    async def is_well():
        return not await cell.metric("disk_trouble") and not cell.store.in_memory_alone

    await until(is_well)


def warnings(caplog):
    return [each.message for each in caplog.records if each.levelno >= logging.WARNING]


def files(cell):
    return list(cell.config.cache_dir.rglob("*.item"))


@pytest.mark.parametrize("policy", ["adaptive", "lru", "s3fifo-sharded", "closer"])
@pytest.mark.parametrize(
    ("cause", "small", "large"),
    [("space", "size=8m", "size=200m"), ("inodes", "nr_inodes=100", "nr_inodes=9000")],
)
async def test_the_store_fits_itself_to_a_small_disk_and_grows_with_it(
    small_disk, cells, caplog, policy, cause, small, large
):
    disk = small_disk(f"size=200m,nr_inodes=9000,{small}")
    cell = await cells.start(cache_dir=disk.path, capacity="100MB", memory="1MB", policy=policy)
    await outcomes(cell, [f"/first/{n}" for n in range(120)])
    await until(lambda: is_on_disk(cell, NEW))
    assert 65 < len(files(cell)) < 83
    assert 7e6 < await cell.metric("store_limit_bytes", tier="disk") < 8.4e6
    assert await cell.metric("disk_trouble", cause=cause) == await cell.metric("disk_trouble") == 1
    [warning] = warnings(caplog)
    assert f"not for the capacity of 100.0 MB: No {cause} left" in warning
    assert b"not for the capacity" in (await cell.admin("/")).body
    disk.remount(large)
    await recovery(cell)
    assert await cell.metric("store_limit_bytes", tier="disk") == 100e6
    await cell.restart()
    assert await outcomes(cell, NEW) == {"hit"}


async def test_a_plan_that_fills_the_disk_gives_way(small_disk, cells):
    disk = small_disk("size=4m")
    cell = await cells.start(cache_dir=disk.path, capacity="100MB", memory="1MB", policy="closer")
    await outcomes(cell, OLD)
    await cell.rounds.plan_now()
    assert cell.store.eviction.planned_bytes > len(OLD) * SIZE
    disk.fill()
    await until(lambda: is_on_disk(cell, NEW[:1]))
    assert len(files(cell)) >= len(OLD) - 2


async def test_an_empty_cache_on_a_full_disk_follows_demand_in_memory(small_disk, cells):
    disk = small_disk("size=4m")
    cell = await cells.start(cache_dir=disk.path, capacity="2MB", memory="600kB")
    disk.fill()
    for paths in (OLD[:5], NEW):
        await outcomes(cell, paths * 2)
        assert await outcomes(cell, paths) == {"hit"}
    assert (len(cell.store), files(cell)) == (5, [])
    disk.free()
    await recovery(cell)
    assert len(files(cell)) == 5


async def test_a_quota_is_found_by_trying_and_so_is_its_end(cells, monkeypatch, caplog):
    cell, quota = await cells.start(capacity="10MB", memory="1MB", policy="lru"), 3e6
    write = cell.store.disk.directory._write

    def write_within_quota(path, record):
        if sum(each.stat().st_size for each in files(cell)) + len(record[1]) > quota:
            raise OSError(errno.EDQUOT, "")
        write(path, record)

    monkeypatch.setattr(cell.store.disk.directory, "_write", write_within_quota)
    await outcomes(cell, [f"/first/{n}" for n in range(60)])
    await until(lambda: is_on_disk(cell, NEW))
    assert (len(files(cell)) > 22, await cell.metric("disk_trouble", cause="quota")) == (True, 1)
    quota, numbers = 1e9, iter(range(10_000))

    async def fills_its_capacity():
        await cell.get(f"/later/{next(numbers)}")
        return len(files(cell)) > 90

    await until(fills_its_capacity)
    await recovery(cell)
    [warning] = warnings(caplog)
    assert "quota exceeded" in warning


async def test_eviction_that_frees_nothing_stops_at_half(cells, failing):
    cell = await cells.start()
    await outcomes(cell, paths := [f"/{n}" for n in range(40)])
    await cell.store.disk.catch_up()
    failing["writev"] = errno.ENOSPC

    async def has_tried_often():
        await outcomes(cell, NEW)
        return await cell.metric("store_errors_total", kind="write") > 60

    await until(has_tried_often)
    assert len(paths) // 2 <= len(files(cell)) < len(paths)


@pytest.mark.parametrize(
    ("cause", "errors"),
    [
        ("read-only", {"writev": errno.EROFS, "unlink": errno.EROFS}),
        ("read-only", {"writev": errno.EACCES}),
        ("io", {"writev": errno.EIO}),
        ("io", {"writev": errno.EFBIG}),
    ],
)
@pytest.mark.slow
async def test_while_nothing_can_be_written_nothing_more_is_evicted(
    cells, failing, caplog, cause, errors
):
    cell = await cells.start(capacity=len(OLD) * 102_400, memory="2MB", policy="lru")
    await outcomes(cell, OLD)
    await cell.restart()
    await outcomes(cell, OLD)
    failing |= errors
    await outcomes(cell, NEW[:1])
    await until(lambda: cell.store.disk.is_unwritable)
    await outcomes(cell, NEW)
    assert await outcomes(cell, NEW + OLD[1:]) == {"hit"}
    assert len(cell.store) - len(cell.store.in_memory_alone) == len(OLD) - 1
    assert await cell.metric("disk_trouble", cause=cause) == 1
    job = await cell.order("prefetch", urls=["/wanted"])
    assert (job["failed"], "takes no writes" in job["problems"][0]["why"]) == (1, True)
    failing.clear()
    await recovery(cell)
    await until(lambda: len(files(cell)) == len(OLD))
    await cell.restart()
    assert await outcomes(cell, NEW) == {"hit"}
    assert len(warnings(caplog)) == 1


async def test_a_renewal_that_cannot_be_written_keeps_the_file(cell, clock, failing):
    await outcomes(cell, OLD)
    await cell.store.disk.catch_up()
    failing["writev"] = errno.EIO
    clock.advance(601)
    assert [await outcomes(cell, OLD) for _ in range(2)] == [{"revalidated"}, {"hit"}]
    await cell.restart()
    assert await outcomes(cell, OLD) == {"revalidated"}
    assert not (cell.config.cache_dir / "items" / "draft").exists()


async def test_a_file_that_cannot_be_read_costs_a_miss_and_stays(origin, cells, failing, caplog):
    cell = await cells.start(memory=0)
    origin.file("/film", film := content(3 * MIB))
    origin.file("/varied", headers=FRESH | {"Vary": "X-Kind"})
    await outcomes(cell, OLD), await cell.get("/film")
    for kind in "ab":
        await cell.get("/varied", {"X-Kind": kind})
    await cell.restart()
    failing |= {"pread": errno.EIO, "writev": errno.EIO}
    assert await outcomes(cell, OLD) == {"origin"}
    assert (await cell.get("/film")).body == film
    assert (await cell.get("/varied", {"X-Kind": "a"})).outcome == "origin"
    await cell.settled()
    assert await cell.metric("disk_trouble", cause="io") == 1
    failing.clear()
    asked = len(origin.requests)
    await outcomes(cell, OLD), await cell.get("/film"), await cell.get("/varied", {"X-Kind": "b"})
    assert (len(origin.requests), len(warnings(caplog))) == (asked, 1)


@pytest.mark.parametrize("soft", [False, True])
async def test_a_purge_waits_for_files_that_it_cannot_read(cell, failing, soft):
    await outcomes(cell, OLD + NEW)
    await cell.restart()
    failing["pread"] = errno.EIO
    _, job = await cell.api("POST", "purge", {"prefixes": ["/old/"], "soft": soft})
    await until(lambda: cell.metric("store_errors_total", kind="read"))
    failing.clear()
    assert (await cell.ended(job))["purged"] == len(OLD)
    assert await outcomes(cell, NEW) == {"hit"}
    assert await outcomes(cell, OLD) == {"revalidated" if soft else "origin"}


async def test_but_not_for_ever(cell, failing, monkeypatch):
    monkeypatch.setattr(sweeper, "UNREADABLE_SECONDS", 0.1)
    await outcomes(cell, OLD)
    await cell.restart()
    failing["pread"] = errno.EIO
    assert (await cell.order("purge", prefixes=["/old/"]))["state"] == "done"
    assert files(cell) == []


@pytest.mark.parametrize("soft", [False, True])
async def test_a_purge_outlasts_files_that_cannot_be_deleted(cell, failing, soft):
    await outcomes(cell, OLD + NEW)
    await cell.store.disk.catch_up()
    failing["unlink"] = errno.EIO
    assert (await cell.order("purge", prefixes=["/old/"], soft=soft))["state"] == "done"
    await cell.restart()
    assert await outcomes(cell, NEW) == {"hit"}
    assert "hit" not in await outcomes(cell, OLD)


@pytest.mark.parametrize("soft", [False, True])
async def test_a_purge_reaches_what_is_in_memory_alone(cell, failing, soft):
    failing["writev"] = errno.EIO
    await outcomes(cell, OLD + NEW)
    assert (await cell.order("purge", prefixes=["/old/"], soft=soft))["purged"] == len(OLD)
    failing.clear()
    await recovery(cell)
    await cell.restart()
    assert await outcomes(cell, NEW) == {"hit"}
    assert await outcomes(cell, OLD) == {"revalidated" if soft else "origin"}


async def test_a_read_only_cache_serves_and_its_purge_reports_failure(small_disk, cells, command):
    disk = small_disk("size=8m")
    cell = await cells.start(cache_dir=disk.path)
    await outcomes(cell, OLD + NEW)
    await cell.stop()
    disk.remount("ro")
    await cell.__aenter__()
    assert await outcomes(cell, OLD) == {"hit"}
    status, output, errors = await command("purge", "--prefix=/old/", "--admin", cell.admin_address)
    assert (status, " failed: " in output) == (1, True)
    assert "may not outlast a restart: Read-only file system; it keeps trying" in errors
    assert await outcomes(cell, OLD[:1]) == {"origin"}
    disk.remount("rw")
    await until(lambda: len(files(cell)) == len(NEW) + 1)
    await recovery(cell)


class TestRealProcesses:
    @pytest.fixture
    def clock(self):
        return time.time

    @pytest.mark.parametrize("soft", [False, True])
    async def test_a_purge_on_a_full_disk_survives_kill_9(
        self, origin, small_disk, processes, soft
    ):
        disk = small_disk("size=8m")
        cell = await processes.serve(origin=origin.url, cache_dir=disk.path, name="a")
        await outcomes(cell, OLD + NEW)
        await until(lambda: len(list(disk.path.rglob("*.item"))) == len(OLD + NEW))
        disk.fill()
        assert await cell.purge(prefixes=["/old/"], soft=soft) == {"a": True}
        cell.process.kill()
        await cell.exit_status()
        disk.fill()
        cell.launch()
        await until(cell.is_ready)
        assert await outcomes(cell, NEW) == {"hit"}
        assert "hit" not in await outcomes(cell, OLD)

    @pytest.mark.parametrize("spares", ["usable", "beyond the limit"])
    async def test_no_descriptors_for_a_while(self, origin, processes, spares):
        cell = await processes.serve(origin=origin.url, memory=0)
        await outcomes(cell, OLD)
        pid, kind = cell.process.pid, resource.RLIMIT_NOFILE
        usual = resource.prlimit(pid, kind)
        async with cell.connect() as viewer:
            await viewer.request("/missing", method="HEAD")
            with ExitStack() as crowd:
                highest = max(map(int, os.listdir(f"/proc/{pid}/fd")))
                resource.prlimit(pid, kind, (highest + 1 if spares == "usable" else 3, usual[1]))
                for _ in range(30):
                    crowd.enter_context(socket.create_connection(cell.viewer_address))
                await until(lambda: "new connections must wait" in cell.log)
                newcomer = asyncio.create_task(outcomes(cell, OLD[:1] + NEW))
                hit = asyncio.create_task(viewer.request(OLD[1]))
                if spares == "usable":
                    await hit
                await until(lambda: cell.log.count("Too many open files") > 1)
            resource.prlimit(pid, kind, usual)
            assert (await hit).outcome == "hit"
        assert await newcomer == {"hit", "origin"}
        assert await outcomes(cell, OLD) == {"hit"}
        assert (cell.log.count("WARNING"), "Traceback" in cell.log) == (2, False)
