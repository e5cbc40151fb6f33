"""The whole command, with real cells."""

import contextlib
import functools
import http.server
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import pytest

from tests.support.programs import require

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc"),
]

ROW = re.compile(r" *(\d+s|total) +(\d+) +(\d+)% +(\d+)% +(\d+)% +([\d.]+) ms")
CELL = re.compile(r"cell-\d +(\S+) .* pid (\d+)")
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Demo:
    def __init__(self, scratch, flags, environment):
        self.scratch = scratch
        self.urls, self.pids = [], []
        self.process = subprocess.Popen(
            [sys.executable, "-m", "edgeproxy", "demo", *flags],
            env=os.environ | {"TMPDIR": str(scratch)} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def read_until(self, pattern):
        for line in self.process.stdout:
            if cell := CELL.search(line):
                self.urls.append(cell[1].strip("'"))
                self.pids.append(int(cell[2]))
            if match := re.search(pattern, line):
                return match
        pytest.fail(f"the demo ended without {pattern!r}: {self.process.stderr.read()}")

    def started(self):
        self.read_until("Ctrl-C")
        assert len(self.pids) == 4
        return self

    def survivors(self):
        """Processes that name the scratch directory, and all in the cells' process groups."""
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                command = (process / "cmdline").read_bytes()  # empty in a zombie
                in_a_cell = os.getpgid(int(process.name)) in self.pids
                if command and (in_a_cell or bytes(self.scratch) in command):
                    found.append(command)
        return found

    def finish(self, status=0):
        """The rest of its output. Nothing may be left behind."""
        output = "" if self.process.stdout.closed else self.process.stdout.read()
        errors = self.process.stderr.read()
        assert self.process.wait() == status, errors
        assert "Traceback" not in errors
        assert self.survivors() == []
        assert list(self.scratch.iterdir()) == []
        return output, errors


@pytest.fixture
def demo(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with contextlib.ExitStack() as running:

        def start(*flags, **environment):
            demo = Demo(scratch, ["--duration=120", *flags], environment)
            running.enter_context(demo.process)
            running.callback(demo.process.terminate)
            return demo

        yield start


@pytest.fixture
def own_server(tmp_path):
    (tmp_path / "videos").mkdir()
    (tmp_path / "videos" / "list.m3u8").write_text("#EXTM3U\n")
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def end_headers(self):
            self.send_header("Cache-Control", "max-age=600")
            super().end_headers()

        def log_request(self, *_):
            asked.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def total(output):
    (row,) = (row for row in ROW.finditer(output) if row[1] == "total")
    return dict(
        zip(("requests", "own", "sibling", "origin"), map(int, row.groups()[1:5]), strict=True)
    )


def test_plans_land_the_printed_urls_work_and_ctrl_c_cleans_up(demo):
    ffmpeg = require("ffmpeg")
    running = demo("--policy=adaptive")
    video = running.read_until(r"ffplay (\S+)")[1]
    with DIRECT.open(running.read_until(r"http\S+/metrics")[0]) as metrics:
        assert b"edgeproxy_requests_total" in metrics.read()
    command = [ffmpeg, "-nostdin", "-v", "warning", "-i", video, "-t", "3", "-f", "null", "-"]
    played = subprocess.run(command, capture_output=True)
    assert (played.returncode, played.stderr) == (0, b"")
    running.read_until(r" ms .* plan \d")
    # A terminal signals the whole foreground group, and people press again if stopping is slow.
    os.kill(running.pids[-1], signal.SIGSTOP)
    os.killpg(running.process.pid, signal.SIGINT)
    summary = running.read_until(r" total .*")[0]
    os.killpg(running.process.pid, signal.SIGINT)
    os.kill(running.pids[-1], signal.SIGCONT)
    running.finish()
    assert all(total(summary).values())


def test_it_stops_after_the_duration_and_ignores_the_users_settings(demo):
    running = demo("--duration=1", EDGEPROXY_CONNECT_TIMEOUT="never", EDGEPROXY_SECRET="short")
    output, errors = running.started().finish()
    assert "total" in output or "No requests" in output
    assert errors == ""


def test_only_the_users_requests_reach_their_server(demo, own_server):
    server, asked = own_server
    running = demo("--origin", f"{server}/videos/list.m3u8?a=1&b=2").started()
    for url in [*running.urls, *running.urls]:
        with DIRECT.open(url) as response:
            assert response.read() == b"#EXTM3U\n"
    running.process.send_signal(signal.SIGTERM)
    shares = total(running.finish()[0])
    assert shares["requests"] == 8
    assert shares["own"] >= 50
    assert asked == ["/videos/list.m3u8?a=1&b=2"]


def test_viewers_fetch_named_paths_and_a_hang_up_cleans_up(demo, own_server):
    server, asked = own_server
    running = demo("--origin", f"{server}/videos", "--fetch=/list.m3u8").started()
    running.read_until(ROW)
    running.process.send_signal(signal.SIGHUP)
    running.finish()
    assert set(asked) == {"/videos/list.m3u8"}


def test_a_closed_stdout_ends_even_a_silent_demo(demo):
    running = demo("--viewers=0", "--duration=1h").started()
    running.process.stdout.close()
    assert running.finish() == ("", "")


def test_a_dead_cell_is_reported_and_the_rest_carry_on(demo):
    running = demo().started()
    os.kill(running.pids[0], signal.SIGKILL)
    assert any("cell-1 died (killed by signal 9)" in line for line in running.process.stderr)
    with DIRECT.open(running.urls[1] + "titles/1/master.m3u8") as response:
        assert response.status == 200
    running.process.terminate()
    running.finish(status=1)


def test_cells_stop_when_the_demo_is_killed(demo):
    running = demo("--viewers=0").started()
    running.process.kill()
    while running.survivors():
        time.sleep(0.1)


def test_a_cell_that_cannot_start_is_one_line(demo):
    output, errors = demo("--policy=nonesuch").finish(status=2)
    assert output == ""
    assert re.fullmatch(r"edgeproxy: cell-\d did not start: .*nonesuch.*\n", errors)


def test_a_port_in_use_is_one_line(demo):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        _, errors = demo(f"--port={port}").finish(status=2)
    assert errors == f"edgeproxy: cannot listen on 127.0.0.1:{port}: Address already in use\n"


def test_a_plan_is_swapped_in_and_both_policies_are_measured(demo):
    running = demo("--duration=24")
    running.read_until("SIGHUP: the cells change to closer")
    running.read_until(r"plan \d+ is swapped in: cell-1 placed [1-9]\d* copies")
    running.read_until(r"before +[1-9].* lru-shared")
    running.read_until(r"after +[1-9].* closer")
    running.read_until("SIGHUP: the cells change to adaptive")
    assert running.finish()[1] == ""
