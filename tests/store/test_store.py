"""The disk and memory tiers, through a running cell."""

import asyncio
import json
import os
import shutil
from pathlib import Path

import pytest

from edgeproxy.errors import UserError
from edgeproxy.rules.keys import ItemName
from edgeproxy.store import cached_files, directory, reader, writer
from tests.support.origin import FRESH, MIB, content


def item_files(cell):
    return list(cell.config.cache_dir.rglob("*.item"))


@pytest.mark.parametrize("size", [10, 50_000, 2 * MIB])
async def test_both_tiers_stay_within_their_limits(origin, cells, size):
    cell = await cells.start(capacity=40 * max(size, 4096) // 4, memory=3 * size + 5000)
    origin.add(None, lambda request: request.reply(content(size, request.target), FRESH))
    for number in [*range(30), *range(30, 20, -1)]:
        assert (await cell.get(f"/{number}")).body == content(size, f"/{number}")
        assert 0 < cell.store.memory.used <= cell.config.memory
    await cell.stop()
    on_disk = sum(-(-file.stat().st_size // 4096) * 4096 for file in item_files(cell))
    assert cell.config.capacity * 0.8 < on_disk <= cell.config.capacity


async def test_what_was_used_last_stays(origin, cells):
    cell = await cells.start(capacity=3 * 4096)
    origin.file(None)
    for path in ["/a", "/b", "/c", "/a", "/d"]:
        await cell.get(path)
    outcomes = [(await cell.get(path)).outcome for path in ["/a", "/c", "/d", "/b"]]
    assert outcomes == ["hit", "hit", "hit", "origin"]


async def test_a_cell_with_no_capacity_still_serves(origin, cells):
    cell = await cells.start(capacity=0, memory=0)
    origin.file("/a", content(3 * MIB))
    assert [(await cell.get("/a")).body == content(3 * MIB) for _ in range(2)] == [True, True]
    assert len(cell.store) == 0


async def test_everything_is_a_hit_after_a_restart_and_has_aged(origin, cell, clock):
    origin.file("/big", content(2 * MIB + 1))
    origin.file("/varied", headers=FRESH | {"Vary": "X-Kind"})
    asked = [("/big", {}), ("/varied", {"X-Kind": "a"}), ("/varied", {"X-Kind": "b"})]
    bodies = [(await cell.get(*each)).body for each in asked]
    clock.advance(50)
    await cell.restart()
    responses = [await cell.get(*each) for each in asked]
    assert [(each.outcome, each.headers["age"]) for each in responses] == [("hit", "50")] * 3
    assert [each.body for each in responses] == bodies


async def test_another_origin_does_not_get_the_old_ones_items(origin, cells, tmp_path):
    origin.file("/one/a", b"one")
    origin.file("/two/a", b"two")
    for base, outcome in (("one", "origin"), ("two", "origin"), ("one", "hit")):
        cell = await cells.start(origin=f"{origin.url}/{base}", cache_dir=tmp_path / "same")
        response = await cell.get("/a")
        assert (response.body, response.outcome) == (base.encode(), outcome)
        await cell.stop()


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]),
        lambda raw: raw.replace(b"max-age=600", b"max-age=900"),
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
    ],
)
async def test_a_damaged_file_is_dropped_and_refetched(origin, cell, damage):
    origin.file("/a", content(5000))
    await cell.get("/a")
    await cell.restart()
    [file] = item_files(cell)
    file.write_bytes(damage(file.read_bytes()))
    first, second = await cell.get("/a"), await cell.get("/a")
    assert (first.outcome, first.body, second.outcome) == ("origin", content(5000), "hit")
    assert await cell.metric("store_errors_total", kind="damaged") == 1


async def test_a_smaller_capacity_is_obeyed_and_foreign_files_are_left(origin, cells, tmp_path):
    cell = await cells.start(cache_dir=tmp_path / "same")
    origin.file(None)
    for number in range(10):
        await cell.get(f"/{number}")
    await cell.stop()
    foreign = [item_files(cell)[0].with_name("notes.txt"), tmp_path / "same" / "film.mp4"]
    for file in foreign:
        file.write_text("mine")
    await (await cells.start(cache_dir=tmp_path / "same", capacity=2 * 4096)).stop()
    assert len(item_files(cell)) == 2
    assert [file.read_text() for file in foreign] == ["mine", "mine"]


async def test_a_directory_serves_one_process_and_one_format(cells, cell):
    path = cell.config.cache_dir
    with pytest.raises(UserError, match="in use by another process"):
        await cells.start(cache_dir=path)
    await cell.stop()
    (path / directory.MARKER).write_text(json.dumps({"format": 99}))
    with pytest.raises(UserError, match="has format 99"):
        await cells.start(cache_dir=path)


async def test_a_damaged_marker_costs_no_item(origin, cell):
    origin.file("/a")
    await cell.get("/a")
    marker = cell.config.cache_dir / directory.MARKER
    marker.write_bytes(b"\xff" * 100)
    await cell.restart()
    assert (await cell.outcomes("/a"), json.loads(marker.read_text())) == (["hit"], {"format": 1})


async def test_variants_of_one_resource_are_bounded(origin, cell):
    origin.file("/a", headers=FRESH | {"Vary": "User-Agent"})
    for number in range(writer.MAX_VARIANTS + 10):
        await cell.get("/a", {"User-Agent": number})
    assert len(cell.store) == writer.MAX_VARIANTS


async def test_a_directory_of_format_1_opens_whole(cells, tmp_path):
    shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "old")
    cell = await cells.start(
        origin="http://127.0.0.1:1", cache_dir=tmp_path / "old", clock=lambda: 1.8e9 + 7
    )
    asked = [("/plain?a=1", {}), ("/varied", {"Accept-Language": "en"})]
    asked += [("/film", {"Range": f"bytes={MIB}-"})]
    responses = [await cell.get(*each) for each in asked]
    assert [each.body for each in responses] == [b"plain", b"english", b"tail"]
    assert {(each.outcome, each.headers["age"]) for each in responses} == {("hit", "7")}
    assert (await cell.order("purge", tags=["old"]))["purged"] == 1


async def test_what_a_viewer_has_had_is_written_though_the_disk_lags(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.store.disk.MAX_UNWRITTEN_BYTES", 0)
    origin.file("/a")
    await cell.get("/a")
    assert len(cell.store) == 0
    await cell.restart()
    assert await cell.outcomes("/a") == ["hit"]


async def test_misses_wait_for_a_disk_that_lags_but_not_for_long(origin, cell, monkeypatch):
    monkeypatch.setattr("edgeproxy.store.disk.MAX_UNWRITTEN_BYTES", 0)
    monkeypatch.setattr("edgeproxy.store.disk.MAX_WAITING_BYTES", 10)
    monkeypatch.setattr("edgeproxy.store.disk.LONGEST_DELAY_SECONDS", 1000)
    origin.file(None, content(100))
    await cell.get("/a")
    async with cell.connect() as viewer:
        await viewer.begin("/b")
        assert cell.status().outcomes["origin"].bytes == 100
    monkeypatch.setattr("edgeproxy.store.disk.LONGEST_DELAY_SECONDS", 0.01)
    assert (await cell.get("/c")).body == content(100)


async def test_memory_keeps_what_was_used_again(origin, cells):
    cell = await cells.start(memory="350kB")
    origin.file(None, content(100_000))
    for number in range(10):
        await cell.outcomes("/favourite", f"/{number}", "/favourite")
        await cell.settled()
        assert b"/favourite" in cell.store.memory.items
    assert set(cell.store.memory.items) == {b"/favourite", b"/8", b"/9"}
    assert len(cell.store.memory.by_id) == 3


@pytest.fixture
def threaded_reads(monkeypatch, tmp_path):
    (probe := tmp_path / "probe").write_bytes(b"a")
    if (file := cached_files.open_if_cached(str(probe))) is None:
        pytest.skip("this kernel cannot say what it has in memory")
    try:
        cached_files.read_if_cached(file, 1, 0)
    except OSError:
        pytest.skip("this file system cannot say what it has in memory")
    finally:
        os.close(file)
    reads, read = [], directory.Directory.read
    monkeypatch.setattr(directory.Directory, "read", lambda *all: reads.append(all) or read(*all))
    return reads


async def test_a_file_that_the_kernel_has_is_read_with_no_thread(origin, cell, threaded_reads):
    origin.file("/a", body := content(MIB))
    await cell.get("/a")
    await cell.restart()
    assert ((await cell.get("/a", {"Range": "bytes=5-"})).body, threaded_reads) == (body[5:], [])
    cell.store.memory.clear()
    with item_files(cell)[0].open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    response = await cell.get("/a")
    assert (response.outcome, response.body, len(threaded_reads) <= 1) == ("hit", body, True)


async def test_a_file_displaces_others_from_memory_at_its_second_use(origin, cells, threaded_reads):
    cell = await cells.start(memory=250_000)
    origin.file(None, content(100_000))
    await cell.outcomes("/a", "/b", "/c")
    await cell.store.disk.catch_up()
    for is_held in (False, True):
        assert await cell.outcomes("/a") == ["hit"]
        assert (b"/a" in cell.store.memory.items) == is_held


async def test_the_loop_reads_only_so_much_in_one_turn(origin, cells, threaded_reads, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES_A_TURN", 2 * MIB)
    cell = await cells.start(memory=0)
    origin.file("/a", content(MIB))
    await cell.get("/a")
    await cell.restart()
    for _ in range(2):
        found = [cell.store.reader.get_at_once(ItemName(b"/a")) for _ in range(3)]
        assert [each is not None for each in found] == [True, True, False]
        await asyncio.sleep(0)
