"""Hits as a cell is really run: with TLS, two sites and an access log. nginx is set up alike."""

import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from bench.speed.load import BROWSER, CONNECTIONS, Ask, Load, Sample, zipf
from bench.speed.machine import LOAD_CORE, cpu_seconds, family, pinned, program, resident_bytes
from bench.speed.proxies import HOST, Proxy, Setup, edgeproxy, nginx
from bench.speed.rates import LARGE, MEDIUM, SMALL, compared, hit_round, in_turn, warming
from bench.speed.report import Goal, Result
from bench.speed.site import Objects
from tests.support.ports import free_ports

WORK = "TLS, two routes, access log"
KEYS, REQUESTS = 1000, 30_000

_CELL = """
tls_listen = "127.0.0.1:{port}"
tls_cert = "{root}/site.pem"
access_log = "{root}/edgeproxy.log"

[[route]]
host = "live.example.com"

[[route]]
host = "{host}"
"""
_SITES = """
    ssl_certificate ROOT/site.pem;
    ssl_certificate_key ROOT/site.pem;
    ssl_protocols TLSv1.2 TLSv1.3;
    log_format json escape=json '{{"time":"$time_iso8601","cell":"$hostname",'
        '"client":"$remote_addr","method":"$request_method","scheme":"$scheme","host":"$host",'
        '"target":"$request_uri","route":"$server_name","status":$status,"range":"$http_range",'
        '"bytes":$body_bytes_sent,"outcome":"$upstream_cache_status","duration_s":$request_time,'
        '"complete":"$request_completion","referer":"$http_referer",'
        '"user_agent":"$http_user_agent","protocol":"$server_protocol"}}';
    server {{
        listen 127.0.0.1:{port} ssl http2 backlog=4096;
        server_name live.example.com;
        location / {{ proxy_pass http://origin; }}
    }}
    server {{
        listen 127.0.0.1:{port} ssl http2;
        server_name HOST;
        access_log ROOT/nginx.log json buffer=64k flush=1s;
        location / {{ proxy_pass http://origin; }}
    }}
"""


class Http2Load(Load):
    """h2load, with one stream at a time on each connection. nghttp checks bodies beforehand."""

    def run_for(self, proxy: Proxy, seconds: float) -> Sample:
        urls = [proxy.url + ask.objects.target(ask.number) for ask in self._asks]
        fields = {":authority": HOST, **self._asks[0].fields}
        flags = [f"-H{name}: {value}" for name, value in fields.items() if name != "Connection"]
        fetched = subprocess.run([program("nghttp"), *flags, urls[-1]], capture_output=True)
        if fetched.stdout != (body := self._asks[-1].body()):
            sys.exit(f"{proxy.name} sent the wrong bytes over HTTP/2")
        self._file.write_text("")
        flags += [f"-c{CONNECTIONS}", f"-D{int(seconds * 1000)}ms", "--warm-up-time=200ms"]
        command = [*pinned(LOAD_CORE), program("h2load"), *flags, f"--log-file={self._file}"]
        cpu_before = cpu_seconds(proxy.pid)
        output = subprocess.check_output([*command, *urls], text=True)
        cpu = (cpu_seconds(proxy.pid) - cpu_before) * seconds / (seconds + 0.2)
        rows = [line.split() for line in self._file.read_text().splitlines()]
        micros = sorted(int(took) for _, status, took in rows if status == "200")
        received = int(re.findall(r"\((\d+)\) data", output)[0])
        is_short = received < (len(micros) - CONNECTIONS) * len(body)
        if is_short or "protocol: h2" not in output or " 0 failed" not in output or not micros:
            sys.exit(f"{proxy.name} failed requests:\n{output}")
        count, memory = len(micros), sum(map(resident_bytes, family(proxy.pid)))
        return Sample(count, count / seconds, cpu / count, micros[count * 99 // 100] / 1e6, memory)


def over_http_1(setup: Setup) -> Iterator[Result]:
    numbers = zipf(setup.scaled(KEYS), setup.scaled(REQUESTS))
    yield _hits(setup, "1 KiB hit", Goal(0.9, 1.1, "× nginx"), Load, SMALL, numbers)
    yield _hits(setup, "1 MiB hit", Goal(1, 1.2, "× nginx"), Load, LARGE, [*range(8)])


def over_http_2(setup: Setup) -> Iterator[Result]:
    for name, goal, objects in (("64 KiB", (0.7, 1.1), MEDIUM), ("1 MiB", (0.9, 1.2), LARGE)):
        work = f"{name} hit over HTTP/2"
        yield _hits(setup, work, Goal(*goal, "× nginx"), Http2Load, objects, [*range(8)])


def _hits(
    setup: Setup,
    work: str,
    goal: Goal,
    make_load: Callable[[Path, list[Ask]], Load],
    objects: Objects,
    numbers: list[int],
) -> Result:
    load = make_load(setup.site.root, [Ask(objects, each, BROWSER) for each in numbers])
    warm = warming(setup, objects, 1 + max(numbers))
    with setup.scratch() as root, _deployed(setup, Path(root)) as proxies:
        for proxy in proxies:
            warm.check_each(proxy)
        runs = {proxy.name: partial(hit_round, setup, load, proxy) for proxy in proxies}
        samples = in_turn(setup, runs)
        if b"edgeproxy_access_log_dropped_total 0" not in proxies[0].admin_page("/metrics"):
            sys.exit("edgeproxy left requests out of its log")
    return compared(f"{WORK}: {work}", goal, samples)


@contextmanager
def _deployed(setup: Setup, root: Path) -> Iterator[list[Proxy]]:
    [port], certificate = free_ports(1), root / "site.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench"
    request += " -addext subjectAltName=IP:127.0.0.1 -keyout -"
    made = subprocess.run([program("openssl"), *request.split()], capture_output=True, check=True)
    certificate.write_bytes(made.stdout)
    (config := root / "cell.toml").write_text(_CELL.format(port=port, root=root, host=HOST))
    sites = _SITES.replace("ROOT", str(root)).replace("HOST", HOST)
    with edgeproxy(setup, f"--config={config}") as cell, nginx(setup, sites) as peer:
        yield [each._replace(certificate=certificate) for each in (cell._replace(port=port), peer)]
