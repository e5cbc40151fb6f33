"""The three proxies, each on the same core with an empty cache."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, NamedTuple

from bench.speed.machine import PROXY_CORE, pinned, program
from bench.speed.site import Site
from tests.support.nginx import running, running_nginx
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY, clean_environment

NAMES = OURS, NGINX, VARNISH = "edgeproxy", "nginx", "Varnish"
HOST = "video.example.com"

# Over loopback, one large write is up to twice as fast as sendfile, and tcp_nopush is far slower.
_NGINX = """
    proxy_cache_path {root}/cache levels=1 keys_zone=cache:64m inactive=1d use_temp_path=off;
    open_file_cache max=10000;
    output_buffers 1 1m;
    keepalive_requests 100000000;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 64; keepalive_requests 100000000; }}
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_buffer_size 128k;
    proxy_buffers 8 128k;
    proxy_max_temp_file_size 0;
    proxy_cache cache;
"""
_ONE_SITE = """
    server {{ listen 127.0.0.1:{port} backlog=4096; location / {{ proxy_pass http://origin; }} }}
"""
# The others keep no log either.
_UNLOGGED = "-ReqHeader,-ReqUnset,-RespHeader,-RespUnset,-BereqHeader,-BerespHeader,-Timestamp"
_VARNISH = ("thread_pools=1", "http_gzip_support=off", f"vsl_mask={_UNLOGGED}")


class Proxy(NamedTuple):
    name: str
    port: int
    pid: int
    admin: int = 0
    certificate: Path | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.certificate else 'http'}://127.0.0.1:{self.port}"

    def admin_page(self, path: str) -> bytes:
        connection = HTTPConnection("127.0.0.1", self.admin, timeout=120)
        try:
            connection.request("GET", path)
            return connection.getresponse().read()
        finally:
            connection.close()

    def status(self) -> Any:
        return json.loads(self.admin_page("/api/v1/status"))


class Setup(NamedTuple):
    site: Site
    flags: Sequence[str]
    """For `edgeproxy serve`."""
    rounds: int
    seconds: float
    scale: float

    def scaled(self, count: int) -> int:
        return max(int(count * self.scale), 1)

    def scratch(self) -> AbstractContextManager[str]:
        return tempfile.TemporaryDirectory(dir=self.site.root)


@contextmanager
def edgeproxy(setup: Setup, *flags: str, core: int = PROXY_CORE) -> Iterator[Proxy]:
    port, admin = free_ports(2)
    with setup.scratch() as root:
        serve = [*pinned(core), *EDGEPROXY, "serve", "--origin", setup.site.url]
        serve += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
        serve += ["--cache-dir", root, "--log-level", "warning", *flags, *setup.flags]
        environment = clean_environment() | {"EDGEPROXY_SECRET": "only for this benchmark's cells"}
        with running(serve, port, env=environment) as process:
            yield Proxy(OURS, port, process.pid, admin)


@contextmanager
def nginx(setup: Setup, sites: str = _ONE_SITE) -> Iterator[Proxy]:
    [port] = free_ports(1)
    with setup.scratch() as root:
        http = (_NGINX + sites).format(root=root, port=port, origin=setup.site.port)
        command = [*pinned(PROXY_CORE), program("nginx")]
        with running_nginx(command, Path(root), port, http) as process:
            yield Proxy(NGINX, port, process.pid)


@contextmanager
def varnish(setup: Setup, *, on_disk: bool = False) -> Iterator[Proxy]:
    [port] = free_ports(1)
    with setup.scratch() as root:
        command = [*pinned(PROXY_CORE), program("varnishd"), "-F", "-j", "none", "-n", root]
        command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{setup.site.port}", "-T", "none"]
        command += ["-s", f"file,{root}/cache,10G" if on_disk else "malloc,512M"]
        command += [word for parameter in _VARNISH for word in ("-p", parameter)]
        with open(os.path.join(root, "log"), "wb") as log:
            starting = running(command, port, stdout=log, stderr=subprocess.STDOUT)
            with starting as process:
                time.sleep(0.2)  # It listens before its threads have started.
                yield Proxy(VARNISH, port, process.pid)
