"""The origin: an nginx that serves random files, each under any number of URLs."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bench.speed.machine import LOAD_CORE, pinned, program
from tests.support.nginx import running_nginx
from tests.support.ports import free_ports

KIB, MIB = 1 << 10, 1 << 20

_ORIGIN = """
    sendfile on;
    keepalive_requests 100000000;
    open_file_cache max=1000;
    log_format mark '';
    server {{
        listen 127.0.0.1:{port};
        location /public/ {{
            alias {root}/files/;
            expires 1d;
            access_log {root}/public.log mark;
        }}
        location /private/ {{
            alias {root}/files/;
            add_header Cache-Control no-store;
            access_log {root}/private.log mark;
        }}
    }}
"""


class Objects(NamedTuple):
    """Numbered objects of one size. Neighbours differ, so a mix-up shows."""

    size: int
    cacheable: bool = True

    @property
    def files(self) -> int:
        return 61 if self.size <= MIB else 1

    def target(self, number: int) -> str:
        place = "public" if self.cacheable else "private"
        return f"/{place}/{self.size}-{number % self.files}.mp4?n={number}"

    def body(self, number: int) -> bytes:
        return _content(self.size, number % self.files)


@cache
def _content(size: int, file: int) -> bytes:
    return random.Random(f"{size} {file}").randbytes(size)


class Site(NamedTuple):
    root: Path
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def requests(self, *, cacheable: bool = True) -> int:
        """Each has left an empty line."""
        return (self.root / ("public.log" if cacheable else "private.log")).stat().st_size

    def publish(self, objects: Objects) -> None:
        for file in range(objects.files):
            path = self.root / "files" / f"{objects.size}-{file}.mp4"
            if not path.exists():
                path.write_bytes(objects.body(file))
                os.utime(path, (1e9, 1e9))


@contextmanager
def running_site(root: Path) -> Iterator[Site]:
    (root / "files").mkdir()
    [port] = free_ports(1)
    command = [*pinned(LOAD_CORE), program("nginx")]
    with running_nginx(command, root / "origin", port, _ORIGIN.format(root=root, port=port)):
        yield Site(root, port)
