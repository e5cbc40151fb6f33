"""The film, as an HLS ladder, a DASH ladder and a plain file, and the nginx that serves it."""

import hashlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bench.viewers.programs import program
from tests.support import npm
from tests.support.nginx import running_nginx
from tests.support.ports import free_ports
from tests.support.web_servers import TYPES

FILM_SECONDS, SEGMENT_SECONDS, FRAMES_A_SECOND = 300, 2, 10
LADDER = {36: 400, 54: 1000, 72: 3000, 90: 8000}
"""kbit/s by the picture's height, which tells the page what it shows whatever the player."""
PLAIN_HEIGHT = 54
TARGETS = {"hls.js": "/master.m3u8", "dash.js": "/film.mpd", "video": "/film.mp4"}
_KEPT = Path(__file__).parents[2] / ".viewers_cache"

_SERVERS = """
    types {{ {types} }}
    sendfile on;
    log_format asked $uri;
    server {{
        listen 127.0.0.1:{origin};
        root {film};
        access_log {log} asked;
        add_header Cache-Control "public, max-age=86400";
        add_header Access-Control-Allow-Origin *;
        add_header Timing-Allow-Origin *;
    }}
    server {{
        listen 127.0.0.1:{pages};
        root {here};
        location /node_modules/ {{ root {npm}; }}
    }}
"""


class Site(NamedTuple):
    directory: Path
    origin_port: int
    pages_url: str
    """The page and its scripts do not cross the backhaul."""

    def asked(self) -> list[str]:
        return (self.directory / "origin.log").read_text().split()


def _ffmpeg_runs() -> list[str]:
    frames = SEGMENT_SECONDS * FRAMES_A_SECOND
    # Filler brings a tiny picture up to its rate, and costs nothing to decode.
    renditions = " ".join(
        f"-map 0 -s:v:{place} {height * 16 // 9}x{height} -b:v:{place} {rate}k "
        f"-maxrate:v:{place} {rate}k -bufsize:v:{place} {rate // 4}k"
        for place, (height, rate) in enumerate(LADDER.items())
    )
    return [
        f"-f lavfi -i testsrc2=size=160x90:rate={FRAMES_A_SECOND} -f lavfi -i sine=r=24000 "
        f"-t {FILM_SECONDS} {renditions} -map 1 -c:a aac -aac_coder fast -b:a 48k -c:v libx264 "
        f"-preset ultrafast -pix_fmt yuv420p -g {frames} -x264-params nal-hrd=cbr all.mp4",
        f"-i all.mp4 -map 0:v:{list(LADDER).index(PLAIN_HEIGHT)} -map 0:a -c copy "
        "-movflags +faststart film.mp4",
        # Traffic Server's plugin needs numbers that are not padded.
        f"-i all.mp4 -map 0 -c copy -f dash -seg_duration {SEGMENT_SECONDS} -use_timeline 0 "
        "-hls_playlist 1 -init_seg_name init$RepresentationID$.mp4 "
        "-media_seg_name track$RepresentationID$-$Number$.m4s film.mpd",
    ]


def film() -> Path:
    """Its directory. It is made once for each recipe."""
    runs = _ffmpeg_runs()
    directory = _KEPT / hashlib.sha256(repr(runs).encode()).hexdigest()[:12]
    if not directory.exists():
        _KEPT.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_KEPT) as scratch:
            (made := Path(scratch, "film")).mkdir()
            for words in runs:
                command = [program("ffmpeg"), "-nostdin", "-v", "error", *words.split()]
                if words.endswith(".mpd"):
                    command[-1:-1] = ["-adaptation_sets", "id=0,streams=v id=1,streams=a"]
                subprocess.run(command, cwd=made, check=True)
            (made / "all.mp4").unlink()
            for path in made.iterdir():
                os.utime(path, (1e9, 1e9))  # Or the first run would see a file that may still grow.
            with suppress(OSError):  # Another run was quicker.
                made.rename(directory)
    return directory


@contextmanager
def running_site(directory: Path) -> Iterator[Site]:
    origin, pages = free_ports(2)
    http = _SERVERS.format(
        types=" ".join(f"{kind} {suffix};" for suffix, kind in TYPES.items()),
        origin=origin,
        pages=pages,
        film=film(),
        log=directory / "origin.log",
        here=Path(__file__).parent,
        npm=npm.DIRECTORY,
    )
    with running_nginx([program("nginx")], directory / "origin", origin, http):
        yield Site(directory, origin, f"http://127.0.0.1:{pages}")
