"""ffmpeg plays the generated catalogue, and shows exactly what was drawn."""

import asyncio
import subprocess

import pytest

from edgeproxy.demo import h264
from edgeproxy.demo.catalogue import LADDER, Catalogue, master_path, mp4_path
from edgeproxy.demo.origin import Backhaul, Origin
from edgeproxy.demo.pictures import Tint, draw
from edgeproxy.units import Address
from tests.support.programs import require

TITLE, SECONDS = 12, 36


@pytest.fixture
async def play():
    ffmpeg = require("ffmpeg")
    origin = Origin(Catalogue(TITLE, SECONDS, seed=5).find, Backhaul(0, 0))
    async with origin.listening(Address("127.0.0.1", 0)) as address:

        async def play(path, *, stream=0, start=None):
            """Each frame's luma plane. A warning, such as one of lost packets, fails the test."""
            command = [ffmpeg, "-nostdin", "-v", "warning", "-err_detect", "explode"]
            command += ["-ss", str(start)] if start else []
            command += ["-i", f"http://{address}{path}", "-map", f"0:v:{stream}"]
            command += ["-f", "rawvideo", "-"]
            result = await asyncio.to_thread(subprocess.run, command, capture_output=True)
            assert (result.returncode, result.stderr) == (0, b"")
            plane = h264.WIDTH * h264.HEIGHT
            starts = range(0, len(result.stdout), plane * 3 // 2)
            return [result.stdout[start : start + plane] for start in starts]

        yield play


def drawn(kilobits, start=0):
    for frame in range(start * h264.FRAME_RATE, SECONDS * h264.FRAME_RATE):
        picture = draw(TITLE, kilobits, frame, Tint(0, 0))
        yield b"".join(
            block[16 * line : 16 * line + 16]
            for row in range(h264.ROWS)
            for line in range(16)
            for block in picture[row * h264.COLUMNS : (row + 1) * h264.COLUMNS]
        )


def wrong_frames(shown, expected):
    return [n for n, (one, other) in enumerate(zip(shown, expected, strict=True)) if one != other]


@pytest.mark.parametrize(("stream", "kilobits"), list(enumerate(LADDER)))
async def test_every_rung_plays(play, stream, kilobits):
    assert not wrong_frames(await play(master_path(TITLE), stream=stream), drawn(kilobits))


@pytest.mark.parametrize("start", [0, 31])
async def test_the_mp4_plays_and_seeks(play, start):
    assert not wrong_frames(await play(mp4_path(TITLE), start=start), drawn(LADDER[-1], start))
