"""Real Locust, as a subprocess, against real cells."""

import asyncio
import csv
import itertools
import json
import subprocess
import sys
import time
import zlib
from collections import Counter

import pytest

from tests.support.origin import FRESH, MIB, Halves, content
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY
from tests.support.programs import output_of

KEYS = [
    "/a",
    "a",
    "/a b",
    "/a%20b",
    "/x/../a",
    "//a",
    "/é?q=<b>",
    "h.test/a",
    "/a?",
    "/" + "k" * 3000,
]


@pytest.fixture
def clock():
    return time.time


@pytest.fixture
def locust(tmp_path, pytestconfig):
    """Its exit status, its summary and its log."""

    async def run(name, cells, *flags, workers=0):
        summary = tmp_path / "summary.json"
        command = [sys.executable, "-m", "locust", "-f", f"loadtest/{name}.py", "--headless"]
        command += ["--only-summary", "--spawn-rate=100", "--run-time=120", f"--summary={summary}"]
        command += ["--host", ",".join(f"http://{cell.viewer_address}" for cell in cells), *flags]
        if workers:
            [port] = free_ports(1)
            command += [f"--processes={workers}", "--master-bind-host=127.0.0.1"]
            command += [f"--master-bind-port={port}", f"--master-port={port}"]
        done = await asyncio.to_thread(
            subprocess.run, command, cwd=pytestconfig.rootpath, capture_output=True, text=True
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done.returncode, json.loads(summary.read_text()), done.stderr

    return run


@pytest.fixture
def start_origin():
    """`edgeproxy origin` with these flags. Gives its URL."""
    started = []

    def start(*flags):
        command = [*EDGEPROXY, "origin", "--listen=127.0.0.1:0", "--delay=0", "--bandwidth=0"]
        started.append(subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, text=True))
        return started[-1].stdout.readline().split()[-1]

    yield start
    for process in started:
        process.terminate()
        process.communicate()


def write_trace(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("time", "client", "key", "size"), *rows])
    return f"--trace={path}"


def counted(summary, kind):
    return {name: row["count"] for name, row in summary["rows"].get(kind, {}).items()}


async def test_three_workers_replay_each_request_once_at_its_cell(
    cells, locust, start_origin, tmp_path
):
    rows = [(n, f"c{n % 17}", KEYS[n % 10], 1000 * (n % 10) ** 2 + 1) for n in range(200)]
    trace = write_trace(tmp_path / "trace.csv", [*rows, (200, "c0", "/film", 2 * MIB + 5)])
    group = await cells.group(2, origin=start_origin(trace))
    status, summary, log = await locust(
        "replay", group, trace, "--slice", "--speed=100", "--users=9", workers=3
    )
    assert (status, summary["errors"], summary["total"]["count"]) == (0, {}, 203), log
    clients = [client for _, client, *_ in rows] + ["c0"] * 3
    expected = Counter(zlib.crc32(client.encode()) % 2 for client in clients)
    assert [await cell.metric("requests_total") for cell in group] == [expected[0], expected[1]]
    assert summary["total"]["bytes"] == sum(row[3] for row in rows) + 2 * MIB + 5
    for outcome, count in counted(summary, "GET").items():
        assert (
            sum([await cell.metric("requests_total", outcome=outcome) for cell in group]) == count
        )
    assert counted(summary, "wait") == {"lateness": 203}


async def test_wrong_bytes_fail_a_replay(cells, locust, start_origin, tmp_path):
    trace = write_trace(tmp_path / "trace.csv", [(n, "c", "/a", 9) for n in range(5)])
    cell = await cells.start(origin=start_origin(trace, "--seed=1"))
    status, summary, _ = await locust("replay", [cell], trace, "--speed=0", "--users=2")
    assert (status, summary["errors"]) == (1, {"BadResponse('wrong body')": 5})


async def test_a_real_origin_is_asked_at_the_traces_pace_and_held_to_its_word(
    origin, cells, locust, tmp_path
):
    cell, asked_at, bodies = await cells.start(toml="[[route]]\nforward_host = true"), [], b"aab"

    async def fickle(request):
        asked_at.append(time.monotonic())
        body = bodies[len(asked_at) - 1 :][:1]
        await request.reply(body, {"ETag": '"1"', "Cache-Control": "no-store"})

    origin.add("/fickle", fickle)
    origin.add("/cut", cut := Halves(content(1000)))
    cut.breaks = cut.changes = True
    cut.go_on.set()
    rows = [(10 * n, "c", "h.test/fickle", 1) for n in range(3)] + [(20, "d", "h.test/cut", 1000)]
    trace = write_trace(tmp_path / "trace.csv", rows)
    status, summary, _ = await locust("replay", [cell], trace, "--real-origin", "--speed=10")
    assert (status, summary["total"]["failures"]) == (1, 2)
    assert summary["errors"]["BadResponse('wrong body')"] == 1
    assert {request.headers.get("host") for request in origin.requests} == {"h.test"}
    assert len({request.headers["user-agent"] for request in origin.requests}) == 2
    assert asked_at[-1] - asked_at[0] > 1


@pytest.mark.parametrize(
    ("name", "flags", "workers", "message"),
    [
        ("replay", ["--trace=missing.csv", "--users=2"], 2, "cannot read missing.csv"),
        ("viewers", ["--playlist=film.m3u8"], 0, "--playlist: 'film.m3u8' is not a path"),
    ],
)
async def test_a_mistake_ends_the_run_with_its_cause(cell, locust, name, flags, workers, message):
    status, _, log = await locust(name, [cell], *flags, workers=workers)
    assert (status, message in log) == (2, True), log


async def test_viewers_of_the_test_origin_switch_finish_and_leave(cells, locust, start_origin):
    group = await cells.group(2, origin=start_origin("--titles=2", "--title-length=10"))
    flags = ["--titles=2", "--speed=8", "--watch=10", "--users=4", "--run-time=6"]
    status, summary, log = await locust("viewers", group, *flags, workers=2)
    assert (status, summary["errors"]) == (0, {}), log
    assert all(summary["counts"][name] for name in ("finished", "left", "switches", "played_ms"))
    assert {"hit", "origin"} <= counted(summary, "segment").keys()
    assert counted(summary, "wait")["start-up"] >= summary["counts"]["finished"]
    assert all([await cell.metric("requests_total") for cell in group])


def playlist(*lines):
    return "\n".join(["#EXTM3U", "#EXT-X-TARGETDURATION:1", *lines]).encode()


async def test_a_real_playlist_is_followed_through_the_cell(origin, cell, locust):
    origin.fixed("/old.m3u8", headers={"Location": "/v/master.m3u8"}, status=302)
    sound = '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",DEFAULT=YES,URI="sound.m3u8"'
    variant = '#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO="a"\nhttps://cdn.invalid/v/video.m3u8'
    origin.file("/v/master.m3u8", playlist(sound, variant))
    ranges = ("#EXTINF:4,\n#EXT-X-BYTERANGE:" + each + "\nall.mp4" for each in ("90@10", "900"))
    opening = '#EXT-X-MAP:URI="all.mp4",BYTERANGE="10@0"'
    origin.file("/v/video.m3u8", playlist(opening, *ranges, "#EXT-X-ENDLIST"))
    origin.file("/v/sound.m3u8", playlist("#EXTINF:8,\nen.aac", "#EXT-X-ENDLIST"))
    origin.file("/v/all.mp4", content(1000))
    origin.file("/v/en.aac", content(7))
    flags = ["--playlist=/old.m3u8", "--watch=0", "--speed=8", "--run-time=3"]
    status, summary, log = await locust("viewers", [cell], *flags)
    assert (status, summary["counts"]["finished"] > 0) == (0, True), log
    segments = summary["rows"]["segment"].values()
    viewings = summary["counts"]["viewings"]
    assert (viewings - 1) * 1007 <= sum(row["bytes"] for row in segments) <= viewings * 1007


async def test_a_cell_can_tell_viewers_apart(origin, cell, locust):
    film = playlist("#EXTINF:4,\na.ts", "#EXT-X-ENDLIST")
    origin.fixed("/a.m3u8", film, {"Cache-Control": "no-store"})
    origin.file("/a.ts", content(7))
    flags = ["--playlist=/a.m3u8", "--run-time=2", "--users=3", "--spawn-rate=100"]
    await locust("viewers", [cell], *flags)
    assert len({request.headers["user-agent"] for request in origin.requests}) == 3


async def test_a_live_stream_is_joined_near_its_end_and_a_hung_segment_ends_in_giving_up(
    origin, cell, locust
):
    firsts = itertools.count(50)

    def window(request):
        first = min(next(firsts), 51)
        segments = (f"#EXTINF:1.5,\n{number}.ts" for number in range(first, first + 6))
        return request.reply(playlist(f"#EXT-X-MEDIA-SEQUENCE:{first}", *segments))

    origin.add("/live.m3u8", window)
    origin.file(None, headers=FRESH)
    origin.add("/56.ts", lambda _: asyncio.Event().wait())
    flags = ["--playlist=/live.m3u8", "--watch=0", "--patience=2", "--run-time=10"]
    _, summary, log = await locust("viewers", [cell], *flags)
    asked = [request.target for request in origin.requests if request.target.endswith(".ts")]
    assert asked[:4] == ["/53.ts", "/54.ts", "/55.ts", "/56.ts"]
    assert (summary["counts"]["gave_up"] > 0, counted(summary, "wait")["stall"]) == (True, 1), log
    assert summary["counts"]["played_ms"] == pytest.approx(4500, abs=5)


def test_two_policies_are_compared_in_a_report(tmp_path, pytestconfig):
    flags = ["--duration=2", "--rate=50", "--viewers=4", f"--output={tmp_path}"]
    printed = output_of(sys.executable, "-m", "loadtest", *flags, cwd=pytestconfig.rootpath)
    assert (tmp_path / "report.md").read_text() in printed
    assert all(row in printed for row in ("Origin traffic saved", "Start-up", "Stalls", "`origin`"))
    replays = json.loads((tmp_path / "report.json").read_text())["replay"]
    assert [(run["policy"], run["total"]["count"]) for run in replays] == [
        ("adaptive", 100),
        ("lru", 100),
    ]
    assert ["sibling" in counted(run, "GET") for run in replays] == [True, False]
    assert (tmp_path / "viewers-lru.html").exists()
