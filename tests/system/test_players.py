"""hls.js, dash.js and <video> play and seek in Chromium, through a group of three."""

import re
import time

import pytest

from tests.support.browser import running_browser
from tests.support.matrix import matrix, start_cells
from tests.support.origin import MIB
from tests.support.programs import output_of, require
from tests.support.recipes import ORIGIN, recipe
from tests.support.site import append, publish
from tests.support.web_servers import KINDS

SECONDS, RECORDED_SECONDS, FRAMES_A_SECOND = 30, 8, 10
# Noise makes even so small a picture fill several slices.
ENCODING = (
    f"-f lavfi -i testsrc2=size=160x90:rate={FRAMES_A_SECOND},noise=alls=80:allf=t "
    f"-f lavfi -i sine=frequency=440 -t {SECONDS} -c:a aac -b:a 32k "
    f"-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {FRAMES_A_SECOND} -qp 8 film.mp4"
)
PACKAGINGS = [
    "-f hls -hls_time 2 -hls_playlist_type vod film.m3u8",
    "-f dash -seg_duration 2 film.mpd",
    f"-t {RECORDED_SECONDS} -f hls -hls_time 1 -hls_playlist_type event "
    "-hls_flags single_file recording.m3u8",
]
TARGETS = {"hls.js": "/film.m3u8", "dash.js": "/film.mpd", "video": "/film.mp4"}
LIFETIMES = {"unstated": "", "an hour": "[[route.lifetime]]\npath = '*.ts'\nforced = '1h'"}


@pytest.fixture
def clock():
    return time.time


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    directory, ffmpeg = tmp_path_factory.mktemp("media"), [require("ffmpeg"), "-v", "error"]
    output_of(*ffmpeg, *ENCODING.split(), cwd=directory)
    for packaging in PACKAGINGS:
        output_of(*ffmpeg, "-i", "film.mp4", "-c", "copy", *packaging.split(), cwd=directory)
    files = {each.name: each.read_bytes() for each in directory.iterdir()}
    assert len(files["film.mp4"]) > 3 * MIB
    assert len(files["recording.ts"]) > MIB
    return files


@pytest.fixture
async def browser(web_servers):
    async with running_browser(web_servers) as started:
        yield started


async def start_group(cells, server, lifetimes=""):
    toml = recipe("Browser players", {ORIGIN: server.url}) + lifetimes
    return await start_cells(cells, "group", toml=toml)


async def watch_a_second(playing, start):
    before = await playing.seek(start) if start else await playing.until(lambda state: state.time)
    after = await playing.until(
        lambda state: state.time >= before.time + 1 and state.frames > before.frames
    )
    assert start <= before.time < after.time


@matrix(
    [("hls.js", "apache"), ("dash.js", "caddy"), ("video", "express")], player=TARGETS, kind=KINDS
)
async def test_it_plays_and_seeks(media, site, web_servers, cells, browser, player, kind):
    group = await start_group(cells, await web_servers.start(kind))
    for name, content in media.items():
        publish(site / name, content)
    # The second viewer, at another cell, meets what the first left in the group.
    for cell, starts in [(group[0], [0, 21, 11]), (group[1], [0, 17])]:
        async with browser.playing(player, f"http://{cell.viewer_address}{TARGETS[player]}") as it:
            for start in starts:
                await watch_a_second(it, start)
            await it.seek(SECONDS - 1)
            # After such a seek, dash.js may play the last frame and never say that it has ended.
            await it.until(lambda state: state.time > SECONDS - 0.2)
    assert [await cell.metric("cut_responses_total") for cell in group] == [0] * 3


class Recorder:
    """Writes out a finished recording as it once grew: a segment's bytes, then its entry."""

    def __init__(self, media, site):
        playlist = media["recording.m3u8"].decode().removesuffix("#EXT-X-ENDLIST\n")
        self._playlist, *self._entries = re.split("(?=#EXTINF)", playlist)
        self._content, self._site = media["recording.ts"], site
        self.seconds = 0
        publish(site / "recording.ts", b"", modified=None)

    @property
    def has_ended(self):
        return not self._entries

    def record_a_second(self):
        entry = self._entries.pop(0)
        length, start = map(int, re.search(r"BYTERANGE:(\d+)@(\d+)", entry).groups())
        append(self._site / "recording.ts", self._content[start : start + length])
        self._playlist += entry + "#EXT-X-ENDLIST\n" * self.has_ended
        publish(self._site / "recording.m3u8", self._playlist.encode(), modified=None)
        self.seconds += 1


@matrix([("nginx", "an hour")], kind=KINDS, lifetime=LIFETIMES)
async def test_hls_js_plays_a_growing_recording_to_its_end(
    media, site, web_servers, cells, browser, kind, lifetime
):
    group = await start_group(cells, await web_servers.start(kind), LIFETIMES[lifetime])
    recorder = Recorder(media, site)
    for _ in range(3):
        recorder.record_a_second()
    async with browser.playing("hls.js", f"http://{group[0].viewer_address}/recording.m3u8") as it:
        while not recorder.has_ended:
            # Only when the cell has seen the file at its last length.
            await it.until(lambda state: state.buffered > recorder.seconds - 0.5)
            recorder.record_a_second()
        end = await it.until(lambda state: state.ended)
    assert end.time > RECORDED_SECONDS - 0.5
    assert end.frames > RECORDED_SECONDS * FRAMES_A_SECOND / 2
    assert [await cell.metric("cut_responses_total") for cell in group] == [0] * 3
