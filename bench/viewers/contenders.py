"""What stands between the viewer and the backhaul. Each starts empty, and gives its port."""

import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

from bench.viewers.programs import SLICE_PLUGIN, program
from tests.support.nginx import running, running_nginx
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY, clean_environment

DIRECT, NGINX, TRAFFIC_SERVER, OURS = "none", "nginx", "trafficserver", "edgeproxy"
TITLES = {DIRECT: "No cache", NGINX: "nginx", TRAFFIC_SERVER: "Traffic Server", OURS: "edgeproxy"}

# Segments are not sliced: each further slice would cost them a round trip.
_NGINX = """
    proxy_cache_path {directory}/cache keys_zone=cache:8m inactive=1d use_temp_path=off;
    sendfile on;
    upstream origin {{ server 127.0.0.1:{backhaul}; keepalive 16; }}
    server {{
        listen 127.0.0.1:{port};
        proxy_http_version 1.1;
        proxy_cache cache;
        proxy_cache_lock on;
        location / {{
            proxy_pass http://origin;
            proxy_set_header Connection "";
        }}
        location = /film.mp4 {{
            proxy_pass http://origin;
            proxy_set_header Connection "";
            proxy_set_header Range $slice_range;
            proxy_cache_key $uri$slice_range;
            proxy_cache_valid 200 206 1d;
            slice {slice_bytes};
        }}
    }}
"""

_RECORDS = {
    "admin.user_id": "#-1",
    "crash_log_helper": "NULL",
    "log.logging_enabled": 0,
    "http.wait_for_cache": 1,
    # It asks for no name, and so needs no resolver.
    "dns.resolv_conf": "NULL",
    "dns.nameservers": "127.0.0.1",
    # A viewer who asks for a segment that is being prefetched joins that fetch, and has its bytes
    # a fragment at a time. By default it would soon give up, and fetch the segment a second time.
    "cache.enable_read_while_writer": 1,
    "cache.target_fragment_size": 256 << 10,
    "cache.read_while_writer.max_retries": 1000,
    "cache.read_while_writer_retry.delay": 10,
    "http.cache.max_open_read_retries": 200,
    "http.cache.open_read_retry_time": 10,
    "http.background_fill_active_timeout": 0,
    "http.background_fill_completed_threshold": 0.0,
    # Any thread may use any idle connection to the origin.
    "http.server_session_sharing.pool": "global",
}
_KINDS = {int: "INT", float: "FLOAT", str: "STRING"}
_SLICING = "@plugin=slice.so @pparam=--blockbytes={} @plugin=cache_range_requests.so"
# A second segment ahead takes the link from the one that the viewer waits for.
_PREFETCHING = (
    "@plugin=cachekey.so @pparam=--remove-all-params=true "
    "@plugin=prefetch.so @pparam=--front=true @pparam=--fetch-policy=simple "
    r"@pparam=--fetch-path-pattern=/(.*-)(\d+)(\.m4s)/$1{$2+1}$3/ @pparam=--fetch-count=1"
)


class Place(NamedTuple):
    directory: Path
    backhaul: int
    """The port that leads to the origin."""
    rate: float
    """Of the backhaul, in bytes a second. edgeproxy is not told."""
    flags: Sequence[str] = ()
    """For `edgeproxy serve`."""

    @property
    def slice_bytes(self) -> int:
        """The usual 1 MiB, unless a seek would then wait for seconds."""
        return 1 << 20 if self.rate >= 1e6 else 256 << 10


def direct(place: Place) -> AbstractContextManager[int]:
    return nullcontext(place.backhaul)


@contextmanager
def nginx(place: Place) -> Iterator[int]:
    [port] = free_ports(1)
    http = _NGINX.format(port=port, slice_bytes=place.slice_bytes, **place._asdict())
    with running_nginx([program("nginx")], place.directory, port, http):
        yield port


@contextmanager
def traffic_server(place: Place) -> Iterator[int]:
    [port], directory = free_ports(1), place.directory
    front, back = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{place.backhaul}"
    records = _RECORDS | {"http.server_ports": f"{port}:ip-in=127.0.0.1"}
    layout = dict.fromkeys(("sysconfdir", "localstatedir", "runtimedir", "logdir"), directory)
    layout |= {"prefix": directory, "cachedir": directory, "libexecdir": SLICE_PLUGIN.parent}
    files = {
        "runroot.yaml": [f"{name}: {path}" for name, path in layout.items()],
        "records.config": [
            f"CONFIG proxy.config.{name} {_KINDS[type(value)]} {value}"
            for name, value in records.items()
        ],
        "remap.config": [
            f"map {front}/film.mp4 {back}/film.mp4 {_SLICING.format(place.slice_bytes)}",
            f"map {front}/ {back}/ {_PREFETCHING}",
        ],
        "storage.config": [f"{directory} 1G"],
        "ip_allow.yaml": ["ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow}]"],
    }
    for name, lines in files.items():
        (directory / name).write_text("\n".join(lines) + "\n")
    command = [program("traffic_server"), f"--run-root={directory / 'runroot.yaml'}"]
    with running(command, port, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        time.sleep(0.2)  # It listens before its threads have started.
        yield port


@contextmanager
def edgeproxy(place: Place) -> Iterator[int]:
    port, admin = free_ports(2)
    settings = {
        "origin": f"http://127.0.0.1:{place.backhaul}",
        "listen": f"127.0.0.1:{port}",
        "admin": f"127.0.0.1:{admin}",
        "cache-dir": place.directory / "cache",
        "log-level": "warning",
    }
    flags = [f"--{name}={value}" for name, value in settings.items()]
    with running([*EDGEPROXY, "serve", *flags, *place.flags], port, env=clean_environment()):
        yield port


CONTENDERS: dict[str, Callable[[Place], AbstractContextManager[int]]] = {
    DIRECT: direct,
    NGINX: nginx,
    TRAFFIC_SERVER: traffic_server,
    OURS: edgeproxy,
}
