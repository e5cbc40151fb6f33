"""`edgeproxy serve` as a process: starting, refusing to start, and stopping."""

import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.cells import until
from tests.support.origin import MIB, Halves, content
from tests.support.processes import EDGEPROXY, clean_environment

ANY_PORTS = ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
ORIGIN = ["--origin", "http://127.0.0.1:1"]


@pytest.fixture
def clock():
    return time.time


def refusal(flags, directory, prefix=()):
    done = subprocess.run(
        [*prefix, *EDGEPROXY, "serve", *ANY_PORTS, *flags],
        env=clean_environment(),
        cwd=directory,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, done.stdout) == (2, "")
    [line] = done.stderr.splitlines()
    return line


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ([], "no origin"),
        ([*ORIGIN, "--capacity", "lots"], "--capacity: 'lots' is not a size"),
        ([*ORIGIN, "--config", "absent.toml"], "cannot read absent.toml"),
        ([*ORIGIN, "--policy", "closr"], "did you mean 'closer'"),
        ([*ORIGIN, "--set", "speed=1"], "has no option 'speed'"),
        ([*ORIGIN, "--cluster", "127.0.0.1:0"], "EDGEPROXY_SECRET"),
        ([*ORIGIN, "--secret", "x"], "unrecognized arguments"),
        ([*ORIGIN, "--cache-dir", "file"], "cache directory file: it is a file"),
        ([*ORIGIN, "--cache-dir", "file/below"], "cache directory file/below: Not a directory"),
        (["--origin", "https://127.0.0.1:1", "--origin-ca-file", "file"], "no PEM certificate"),
    ],
)
def test_a_bad_setting_is_one_line_and_a_failure(tmp_path, flags, named):
    (tmp_path / "file").write_text("text")
    assert named in refusal(flags, tmp_path)


@pytest.mark.parametrize("flag", ["--listen", "--admin"])
def test_a_port_in_use_is_one_line_and_a_failure(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        line = refusal([*ORIGIN, flag, address], tmp_path)
    assert line == f"edgeproxy: cannot listen on {address} ({flag}): Address already in use"


def test_an_unwritable_directory_is_one_line_and_a_failure(tmp_path):
    locked = tmp_path / "locked"
    locked.mkdir(mode=0o500)
    # Permissions do not stop root, but nobody can make a file in /proc.
    path = Path("/proc") if os.geteuid() == 0 else locked
    assert f"cannot write to the cache directory {path}" in refusal(
        [*ORIGIN, "--cache-dir", path], tmp_path
    )


async def test_sigterm_lets_a_response_finish_and_takes_no_new_viewer(origin, processes):
    cell = await processes.serve(origin=origin.url)
    halves = origin.add("/a", Halves(content(3 * MIB)))
    async with cell.connect() as busy, cell.connect() as idle:
        await idle.request("/other")
        response = await (await busy.begin("/a")).read(at_least=MIB)
        cell.process.terminate()
        assert await idle.is_closed()
        assert not await cell.is_ready()
        with pytest.raises(ConnectionError):
            await cell.get("/a")
        halves.go_on.set()
        assert (await response.read()).body == content(3 * MIB)
        assert await busy.is_closed()
    assert await cell.exit_status() == 0
    assert "Traceback" not in cell.log


@pytest.mark.parametrize(("drain_timeout", "signals"), [("100ms", 1), ("1h", 2)])
async def test_draining_ends_at_its_timeout_or_a_second_signal(
    origin, processes, drain_timeout, signals
):
    cell = await processes.serve(
        origin=origin.url, drain_timeout=drain_timeout, origin_timeout="1h"
    )
    origin.add("/a", Halves(b"1234"))
    async with cell.connect() as viewer:
        response = await viewer.begin("/a")
        for _ in range(signals):
            cell.process.send_signal(signal.SIGINT)
            await until(lambda: "draining for" in cell.log)
        assert (await response.read()).cut
    assert await cell.exit_status() == 0


async def test_the_origin_alone_gives_a_cache_that_leaves_nothing(origin, processes, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = {"EDGEPROXY_ORIGIN": origin.url, "TMPDIR": str(scratch)}
    cell = await processes.serve(cache_dir=None, environment=environment)
    origin.file("/a")
    assert [(await cell.get("/a")).outcome for _ in range(2)] == ["origin", "hit"]
    assert len(list(scratch.iterdir())) == 1
    cell.process.terminate()
    assert await cell.exit_status() == 0
    assert list(scratch.iterdir()) == []


async def test_numba_and_numpy_stay_out_of_the_serving_process(origin, processes):
    cell = await processes.serve(origin=origin.url, plan_every="100ms")
    origin.file("/a")
    await cell.get("/a")
    await until(lambda: cell.metric("plan_version"))
    maps = Path(f"/proc/{cell.process.pid}/maps")
    if not maps.exists():
        pytest.skip("this system has no /proc")
    libraries = maps.read_text()
    assert "uvloop" in libraries
    assert "numpy" not in libraries


async def test_killing_a_cell_fails_no_request_at_the_others(origin, processes):
    group = await processes.group(3, origin=origin.url)
    origin.file(None, content(1000))
    for number in range(30):
        await group[0].get(f"/{number}")
    group[0].process.kill()
    for number in range(30):
        for cell in group[1:]:
            assert (await cell.get(f"/{number}")).body == content(1000)


async def test_a_reload_that_comes_during_the_start_waits_for_it(tmp_path):
    os.mkfifo(config := tmp_path / "cell.toml")
    with (log := tmp_path / "log").open("w") as errors:
        command = [*EDGEPROXY, "serve", *ANY_PORTS, *ORIGIN, "--config", config]
        cell = subprocess.Popen(command, env=clean_environment(), stderr=errors)
    try:
        with config.open("w"):  # The cell is reading its settings for as long as this is open.
            cell.send_signal(signal.SIGHUP)
            cell.send_signal(signal.SIGUSR1)
            config.unlink()
            config.touch()
        await until(lambda: cell.poll() is not None or "reloaded" in log.read_text())
        assert cell.poll() is None, log.read_text()
    finally:
        cell.terminate()
    assert cell.wait() == 0
