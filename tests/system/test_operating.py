"""A cell as a process: signals, crashes, memory, and the commands that talk to it."""

import asyncio
import json
import random
import re
import resource
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.cells import until
from tests.support.origin import FRESH, MIB, File, Halves, content
from tests.support.processes import EDGEPROXY, clean_environment
from tests.support.programs import require


@pytest.fixture
def clock():
    return time.time


async def command(cell, *words, stdin=b"", **environment):
    done = await asyncio.to_thread(
        subprocess.run,
        [*EDGEPROXY, *words, "--admin", "{}:{}".format(*cell.admin_address)],
        env=clean_environment(**environment),
        input=stdin,
        capture_output=True,
        timeout=60,
    )
    return done.returncode, done.stdout.decode(), done.stderr.decode()


async def test_sighup_reloads_and_sigusr1_reopens_the_log(origin, other, processes, tmp_path):
    file, log = tmp_path / "cell.toml", tmp_path / "access.log"
    file.write_text(f"origin = '{origin.url}'")
    cell = await processes.serve(config=file, access_log=log)
    halves = origin.add("/v", Halves(content(3 * MIB)))
    other.file("/v", b"moved")
    async with cell.connect() as viewer:
        begun = await viewer.begin("/v")
        for text, result in ((f"origin = '{other.url}'", "applied"), ("orign = 1", "rejected")):
            file.write_text(text)
            cell.process.send_signal(signal.SIGHUP)
            await until(lambda result=result: cell.metric("config_reloads_total", result=result))
        halves.go_on.set()
        assert (await begun.read()).body == content(3 * MIB)
        assert (await viewer.request("/v")).body == b"moved"
    assert "did you mean 'origin'?" in cell.log

    await until(lambda: log.read_text().count("\n") == 2)
    log.rename(tmp_path / "access.1")
    cell.process.send_signal(signal.SIGUSR1)
    await until(log.exists)
    await cell.get("/last")
    cell.process.terminate()
    assert await cell.exit_status() == 0
    assert json.loads(log.read_text())["target"] == "/last"


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_a_cell_that_ends_under_load_comes_back_with_its_items(
    origin, processes, tmp_path, ending
):
    def body_of(target):
        return content(random.Random(target).choice([10, 50_000, MIB + 9]), target)

    origin.add(None, lambda request: File(body_of(request.target))(request))
    cell = await processes.serve(origin=origin.url, cache_dir=tmp_path / "cache")
    asked, finished = [], {}

    async def load():
        while len(asked) < 2000:
            asked.append(target := f"/{len(asked)}")
            if not (await cell.get(target)).cut:
                finished[target] = time.time()
            await asyncio.sleep(0.02)

    viewers = asyncio.gather(*(load() for _ in range(3)), return_exceptions=True)
    await until(lambda: finished and time.time() - min(finished.values()) > 2.5)
    cell.process.send_signal(ending)
    safe_until = time.time() + (-2 if ending == signal.SIGKILL else 3600)
    await cell.exit_status()
    await viewers

    cell = await processes.serve(origin=origin.url, cache_dir=tmp_path / "cache")
    for target in asked:
        began = time.time()
        response = await cell.get(target)
        assert response.body == body_of(target)
        if finished.get(target, safe_until) < safe_until:
            assert response.outcome == "hit"
            assert int(response.headers["age"]) >= int(began - finished[target])
            assert sum(each.target == target for each in origin.requests) == 1


async def test_a_purge_outlasts_a_kill(origin, processes, tmp_path):
    origin.file(None, headers=FRESH | {"Cache-Tag": "t"})
    settings = {"origin": origin.url, "cache_dir": tmp_path / "cache", "memory": 0}
    cell = await processes.serve(**settings)
    targets = [f"/{number}" for number in range(300)]
    await cell.outcomes(*targets)
    await cell.api("POST", "purge", {"tags": ["t"]})
    cell.process.kill()
    await cell.exit_status()
    assert set(await (await processes.serve(**settings)).outcomes(*targets)) == {"origin"}


async def test_a_write_that_the_kernel_refuses_costs_no_response(origin, processes, tmp_path):
    cell = await processes.serve(origin=origin.url, cache_dir=tmp_path / "cache")
    origin.file("/v", content(3 * MIB))
    usual = resource.prlimit(cell.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(cell.process.pid, resource.RLIMIT_FSIZE, (100_000, usual[1]))
    assert (await cell.get("/v")).body == content(3 * MIB)
    await until(lambda: cell.metric("disk_trouble", cause="io"))
    assert await cell.metric("store_errors_total", kind="write") > 0

    def sizes():
        with suppress(FileNotFoundError):
            return [each.stat().st_size > MIB for each in (tmp_path / "cache").rglob("*.item")]

    await until(lambda: sizes() == [])
    assert await cell.outcomes("/v") == ["hit"]
    resource.prlimit(cell.process.pid, resource.RLIMIT_FSIZE, usual)
    await until(lambda: sizes() == [True] * 3)
    assert len(origin.requests) == 1


async def test_a_gibibyte_for_a_slow_viewer_takes_little_memory(origin, processes):
    async def endless(request):
        request.start(200, {"Cache-Control": "no-store"}, 1024 * MIB)
        for _ in range(1024):
            await request.write(bytes(MIB))

    def peak():
        status = Path(f"/proc/{cell.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024

    async def is_dropped():
        return await cell.metric("viewer_connections") == 0

    cell = await processes.serve(origin=origin.url, viewer_timeout="3s")
    origin.add("/v", endless)
    before = peak()
    async with cell.connect() as viewer:
        await viewer.begin("/v")
        for _ in range(20):
            await viewer.reader.readexactly(1024)
            await asyncio.sleep(0.1)
        await until(is_dropped)
    assert peak() - before < 16 * MIB
    assert origin.bytes_sent < 40 * MIB


async def test_prefetch_and_purge_from_the_command_line(origin, processes, tmp_path):
    token = {"EDGEPROXY_ADMIN_TOKEN": "sesame"}
    cell = await processes.serve(origin=origin.url, environment=token)
    for path in ("/a", "/b", "/vid%C3%A9o"):
        origin.file(path, headers=FRESH | {"Cache-Tag": path[1]})
    listed = tmp_path / "urls.txt"
    listed.write_bytes("# films\r\n/a\r\n\r\n /vidéo \r\n".encode("utf-16"))

    status, out, _ = await command(cell, "prefetch", "/b", "--from", listed, **token)
    assert (status, "done: 3 of 3 URLs, 21 B, 0 skipped, 0 failed" in out) == (0, True)
    status, out, _ = await command(cell, "purge", "--tag", "a", "--soft", "--json", **token)
    assert (status, json.loads(out)["purged"]) == (0, 1)
    status, out, _ = await command(cell, "purge", "--from", "-", stdin=b"/b\n", **token)
    assert (status, out.endswith("items deleted in this cell: 1\n")) == (0, True)
    assert await cell.outcomes("/a", "/b", "/vid%C3%A9o") == ["revalidated", "origin", "hit"]

    status, _, errors = await command(cell, "prefetch", "/gone", **token)
    assert (status, errors.endswith("/gone: the origin answered 404\n")) == (1, True)
    for words, message in (
        (["purge", "/a"], "the admin token is missing or wrong"),
        (["purge"], "nothing to purge"),
        (["prefetch", "--from", "-"], "standard input, line 2: 'b' is not a path"),
    ):
        status, _, errors = await command(cell, *words, stdin=b"/a\nb")
        assert (status, message in errors) == (2, True), errors
    cell.process.terminate()
    await cell.exit_status()
    assert "cannot reach the cell" in (await command(cell, "purge", "/a"))[2]


PACKAGINGS = {
    "hls": "-f hls -hls_time 1 -hls_segment_type fmp4 -master_pl_name a.m3u8 v.m3u8",
    "dash-timeline": "-f dash -seg_duration 1 a.mpd",
    "dash-numbers": "-f dash -seg_duration 1 -use_timeline 0 a.mpd",
    "dash-list": "-f dash -seg_duration 1 -use_timeline 0 -use_template 0 a.mpd",
    "dash-one-file": "-f dash -seg_duration 1 -single_file 1 a.mpd",
}


@pytest.mark.parametrize("packaging", PACKAGINGS)
async def test_prefetch_finds_every_file_that_ffmpeg_wrote(origin, cells, tmp_path, packaging):
    media = tmp_path / "media"
    media.mkdir()
    source = "-v error -f lavfi -i testsrc2=size=64x64:rate=10 -t 3.5 -c:v libx264 -b:v 50k -g 10"
    subprocess.run(
        [require("ffmpeg"), *source.split(), *PACKAGINGS[packaging].split()], cwd=media, check=True
    )
    files = sorted(f"/t/{file.name}" for file in media.iterdir())
    for path in files:
        origin.file(path, (media / path[3:]).read_bytes())
    job = await (await cells.start()).order(
        "prefetch", urls=[path for path in files if path.startswith("/t/a.")]
    )
    assert (job["problems"], sorted(each.target for each in origin.requests)) == ([], files)
