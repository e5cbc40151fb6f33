"""ffmpeg plays and seeks real video from nginx through three cells."""

import asyncio
import subprocess
from collections import Counter
from itertools import cycle

import pytest

from tests.support.nginx import running_nginx
from tests.support.origin import MIB
from tests.support.ports import free_ports
from tests.support.programs import require
from tests.support.wire import StrictViewer, fetch

SECONDS, FRAMES_A_SECOND = 12, 15
# Noise keeps the encoder from making the files smaller than a few slices.
SOURCE = (
    f"-f lavfi -i testsrc2=size=480x270:rate={FRAMES_A_SECOND},noise=alls=40:allf=t "
    f"-f lavfi -i sine=frequency=440 -t {SECONDS} "
    "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 15 -sc_threshold 0 -c:a aac"
)
LADDER = (
    "-map 0:v -map 1:a -map 0:v -map 1:a -b:v:0 6M -s:v:1 240x136 -b:v:1 400k "
    "-f hls -hls_time 2 -hls_playlist_type vod -master_pl_name master.m3u8"
)
PLAYS = {
    "mp4, seeking": ("/film.mp4", "-ss 7", ""),
    "hls, seeking": ("/hls/master.m3u8", "-ss 5", "-map 0:p:0"),
    "mp4": ("/film.mp4", "", ""),
    "hls, high rung": ("/hls/master.m3u8", "", "-map 0:p:0"),
    "hls, low rung": ("/hls/master.m3u8", "", "-map 0:p:1"),
}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    root = tmp_path_factory.mktemp("media")
    (root / "hls").mkdir()
    encode = [require("ffmpeg"), "-v", "error", *SOURCE.split()]
    subprocess.run([*encode, "-b:v", "8M", root / "film.mp4"], check=True)
    rungs = ["-var_stream_map", "v:0,a:0 v:1,a:1", root / "hls" / "rung%v.m3u8"]
    subprocess.run([*encode, *LADDER.split(), *rungs], check=True)
    assert (root / "film.mp4").stat().st_size > 9 * MIB
    assert (root / "hls" / "rung01.ts").stat().st_size > MIB
    return root


class Nginx:
    def __init__(self, port, tls_port, log):
        self.address, self.url, self._log = ("127.0.0.1", port), f"http://127.0.0.1:{port}", log
        self.tls_url = f"https://127.0.0.1:{tls_port}"

    async def take_log(self):
        """(path, range) of each request since the last call."""
        await fetch(self.address, "/sync")  # One worker logs each request before the next.
        lines = [tuple(line.split()) for line in self._log.read_text().splitlines()]
        self._log.write_text("")
        return [line for line in lines if line[0] != "/sync"]


@pytest.fixture
def nginx(media, certificates, tmp_path):
    (port, tls_port), log = free_ports(2), tmp_path / "access.log"
    http = f"""
        types {{ application/vnd.apple.mpegurl m3u8; video/mp2t ts; video/mp4 mp4; }}
        log_format plain '$uri $http_range';
        server {{ listen 127.0.0.1:{port}; root {media}; expires 1h; access_log {log} plain; }}
        server {{
            listen 127.0.0.1:{tls_port} ssl; root {media}; expires 1h; keepalive_timeout 0;
            ssl_certificate {certificates.file}; ssl_certificate_key {certificates.file};
        }}
    """
    with running_nginx([require("nginx")], tmp_path / "nginx", port, http):
        yield Nginx(port, tls_port, log)


async def frame_checksums(base_url, play):
    path, before, after = PLAYS[play]
    command = [require("ffmpeg"), "-v", "error", "-nostdin", *before.split(), "-i", base_url + path]
    command += [*after.split(), "-f", "framemd5", "-"]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr
    frames = [line for line in done.stdout.splitlines() if not line.startswith(b"#")]
    assert len(frames) > 4 * FRAMES_A_SECOND
    return frames


@pytest.mark.parametrize("plan_every", ["1h", "1s"])
async def test_playback_through_three_cells_equals_direct_playback(nginx, processes, plan_every):
    direct = {play: await frame_checksums(nginx.url, play) for play in PLAYS}
    first, second, third = await processes.group(
        3, origin=nginx.url, capacity="100MB", memory="4MB", plan_every=plan_every
    )

    async def play_everything(cell):
        await nginx.take_log()
        for play in PLAYS:
            assert await frame_checksums(cell.url, play) == direct[play], play
        return await nginx.take_log()

    cold = await play_everything(first)
    assert len(cold) > 20
    assert max(Counter(cold).values()) == 1, "the group fetched a slice twice"
    for cell in (second, third, first):
        assert await play_everything(cell) == []
    assert await second.metric("sibling_fetches_total", result="served") > 0
    for cell in (first, second, third):
        assert await cell.metric("cut_responses_total") == 0


async def test_and_so_it_does_with_tls_on_every_connection(nginx, media, processes, certificates):
    ports, film = free_ports(3), (media / "film.mp4").read_bytes()
    group = await processes.group(
        3,
        lambda place: {"tls_listen": f"127.0.0.1:{ports[place]}"},
        origin=nginx.tls_url,
        memory="4MB",
        tls_cert=certificates.file,
        **certificates.for_origin | certificates.for_siblings,
    )
    for play, port in zip(PLAYS, cycle(ports)):
        direct = await frame_checksums(nginx.url, play)
        assert await frame_checksums(f"https://127.0.0.1:{port}", play) == direct, play
    for port, target in zip(ports * 2, ["/film.mp4?cold"] * 3 + ["/film.mp4"] * 3, strict=True):
        async with StrictViewer(("127.0.0.1", port), **certificates.client) as viewer:
            assert (await (await viewer.begin(target)).read_slowly(0.002)).body == film
    assert sum([await cell.metric("sibling_fetches_total", result="served") for cell in group]) > 0
    assert [await cell.metric("cut_responses_total") for cell in group] == [0] * 3
