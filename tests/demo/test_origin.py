import asyncio
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import aiohttp
import pytest

from edgeproxy.cli.flags import parse_bandwidth
from edgeproxy.cli.main import main
from edgeproxy.demo.catalogue import Catalogue
from edgeproxy.demo.origin import Backhaul, Origin
from edgeproxy.units import Address

CATALOGUE = Catalogue(titles=3, seconds=6, seed=0)
MP4, SEGMENT = "/titles/2/video.mp4", "/titles/2/800k/1.ts"
FILES = ["/", "/titles/3/master.m3u8", "/titles/1/400k/index.m3u8", SEGMENT, MP4]


def content(path, catalogue=CATALOGUE):
    resource = catalogue.find(path)
    return b"".join(resource.read(0, resource.size))


@pytest.fixture
def backhaul():
    return Backhaul(delay=0, bytes_a_second=0)


@pytest.fixture
async def fetch(backhaul):
    async with (
        Origin(CATALOGUE.find, backhaul).listening(Address("127.0.0.1", 0)) as address,
        aiohttp.ClientSession(f"http://{address}") as client,
    ):

        async def fetch(path, headers=None, method="GET"):
            async with client.request(method, path, headers=headers) as response:
                return response.status, response.headers, await response.read()

        yield fetch


@pytest.mark.parametrize("path", FILES)
async def test_head_describes_what_get_sends(fetch, path):
    _, described, nothing = await fetch(path, method="HEAD")
    status, headers, body = await fetch(path)
    assert (status, nothing, body) == (200, b"", content(path))
    assert int(headers["Content-Length"]) == len(body)
    assert re.fullmatch(r'"\w+"', headers["ETag"])
    assert headers["Access-Control-Allow-Origin"] == "*"
    for name in ("Content-Length", "Content-Type", "ETag", "Cache-Control"):
        assert described[name] == headers[name]


@pytest.mark.parametrize("path", [SEGMENT, MP4])
@pytest.mark.parametrize(
    ("wanted", "part"),
    [
        ("0-0", slice(0, 1)),
        ("10-19", slice(10, 20)),
        ("100-900000", slice(100, 900001)),
        ("150000-", slice(150000, None)),
        ("-500", slice(-500, None)),
        ("-99999999", slice(None)),
    ],
)
async def test_range(fetch, path, wanted, part):
    whole = content(path)
    status, headers, body = await fetch(path, {"Range": f"bytes={wanted}"})
    start, stop, _ = part.indices(len(whole))
    assert (status, body) == (206, whole[part])
    assert headers["Content-Range"] == f"bytes {start}-{stop - 1}/{len(whole)}"


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"Range": "bytes=99999999-"}, 416),
        ({"Range": "bytes=-0"}, 416),
        ({"Range": "bytes=5-2"}, 200),
        ({"Range": "bytes=-"}, 200),
        ({"Range": "bytes=0-1,5-6"}, 200),
        ({"Range": "frames=0-1"}, 200),
        ({"Range": "bytes=0-1", "If-Range": "{etag}"}, 206),
        ({"Range": "bytes=0-1", "If-Range": "W/{etag}"}, 200),
        ({"Range": "bytes=0-1", "If-Range": '"other"'}, 200),
        ({"If-None-Match": '"other", {etag}'}, 304),
        ({"If-None-Match": "W/{etag}", "Range": "bytes=0-1"}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"other"'}, 200),
        ({"If-Match": "{etag}"}, 200),
        ({"If-Match": "W/{etag}"}, 412),
    ],
)
async def test_conditions_and_odd_ranges(fetch, headers, expected):
    etag = CATALOGUE.find(SEGMENT).etag
    status, _, _ = await fetch(SEGMENT, {k: v.format(etag=etag) for k, v in headers.items()})
    assert status == expected


@pytest.mark.parametrize(
    "path",
    [
        "/titles/0/video.mp4",
        "/titles/4/video.mp4",
        "/titles/01/video.mp4",
        "/titles/1/500k/0.ts",
        "/titles/1/400k/3.ts",
        "/titles/" + "9" * 5000 + "/video.mp4",
        "/<script>",
    ],
    ids=lambda path: path[:24],
)
async def test_unknown_paths(fetch, path):
    status, _, body = await fetch(path)
    assert status == 404
    assert b"script" not in body


async def test_other_methods(fetch):
    status, headers, _ = await fetch(MP4, method="OPTIONS")
    assert (status, headers["Access-Control-Allow-Headers"]) == (204, "*")
    status, headers, _ = await fetch(MP4, method="DELETE")
    assert (status, headers["Allow"]) == (405, "GET, HEAD, OPTIONS")


def test_different_files_have_different_bytes_and_etags():
    reseeded = Catalogue(titles=3, seconds=6, seed=1)
    longer = Catalogue(titles=3, seconds=8, seed=0)
    files = [
        *((path, catalogue) for path in (SEGMENT, MP4) for catalogue in (CATALOGUE, reseeded)),
        (MP4, longer),
        ("/titles/1/800k/1.ts", CATALOGUE),
        ("/titles/2/800k/2.ts", CATALOGUE),
    ]
    assert len({content(path, catalogue)[-1000:] for path, catalogue in files}) == len(files)
    assert len({catalogue.find(path).etag for path, catalogue in files}) == len(files)


def test_the_largest_mp4_is_read_in_small_pieces():
    resource = Catalogue(titles=1, seconds=4 * 3600, seed=0).find("/titles/1/video.mp4")
    pieces = list(resource.read(resource.size - 3_000_000, resource.size))
    assert sum(map(len, pieces)) == 3_000_000
    assert max(map(len, pieces)) <= 400_000


def test_transfers_queue_on_the_link_and_idle_time_is_not_saved_up():
    link = Backhaul(delay=0, bytes_a_second=1000)
    waits = [link.reserve(1000, now) for now in (10, 10, 10.5, 60)]
    assert waits == pytest.approx([1, 2, 2.5, 1], abs=0.01)


async def test_every_connection_uses_the_one_link(fetch, backhaul, monkeypatch):
    carried = []
    monkeypatch.setattr(backhaul, "reserve", lambda size, now: carried.append(size) or 0)
    answers = await asyncio.gather(fetch(MP4), fetch(SEGMENT))
    assert sum(carried) == sum(len(body) for _, _, body in answers)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("5MB/s", 5_000_000), ("1MiB", 2**20), ("40Mbit/s", 5_000_000), ("1bit", 1), ("0", 0)],
)
def test_bandwidth(text, expected):
    assert parse_bandwidth(text) == expected


@pytest.mark.parametrize(
    "flag",
    [
        "--bandwidth=40Mb/s",
        "--bandwidth=fast",
        "--delay=-1",
        "--titles=0",
        "--title-length=0",
        "--title-length=5h",
        "--listen=8000",
    ],
)
def test_a_bad_flag_is_one_line(flag, capsys):
    assert main(["origin", flag]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert all(part in line for part in flag.split("="))


def test_the_command_serves_the_same_bytes_and_stops_on_sigterm():
    flags = ["--listen=127.0.0.1:0", "--delay=1ms", "--title-length=6s"]
    command = [sys.executable, "-m", "edgeproxy", "origin", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as origin:
        try:
            base = origin.stdout.readline().split()[-1].rstrip("/")
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(base + MP4) as response:
                assert response.read() == content(MP4)
        finally:
            origin.send_signal(signal.SIGTERM)
        assert origin.wait() == 0


def test_a_port_in_use_is_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        command = [sys.executable, "-m", "edgeproxy", "origin", "--listen", address]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2
    assert result.stderr == f"edgeproxy: cannot listen on {address}: Address already in use\n"
