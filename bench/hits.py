"""1 KiB hits on one core: edgeproxy against nginx's proxy_cache. Run it with `make bench`.

Both proxies are pinned to one core and wrk to another. Rounds alternate between the proxies, so
that a change in the machine's speed falls on both.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from tests.support.nginx import running, running_nginx
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY, clean_environment

BODY = bytes(range(256)) * 4
CONNECTIONS = 32

_ORIGIN = """
    server {{ listen 127.0.0.1:{port}; root {root}; expires 1h; access_log {root}/origin.log; }}
"""
_PEER = """
    proxy_cache_path {root}/nginx-cache keys_zone=cache:10m use_temp_path=off;
    open_file_cache max=1000;
    keepalive_requests 100000000;
    server {{
        listen 127.0.0.1:{port};
        location / {{ proxy_pass http://127.0.0.1:{origin}; proxy_cache cache; }}
    }}
"""


def program(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        sys.exit(f"the benchmark needs {name}: apt-get install nginx-light wrk util-linux")
    return path


def pinned(core: int) -> list[str]:
    return [program("taskset"), "-c", str(core)]


def get(port: int, path: str, timeout: float = 10) -> bytes:
    url = f"http://127.0.0.1:{port}{path}"
    with build_opener(ProxyHandler({})).open(url, timeout=timeout) as reply:
        return bytes(reply.read())


def check_body(name: str, port: int) -> None:
    if get(port, "/object") != BODY:
        sys.exit(f"{name} served the wrong bytes")


def requests_a_second(port: int, core: int, seconds: int) -> float:
    command = [*pinned(core), program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s"]
    output = subprocess.check_output([*command, f"http://127.0.0.1:{port}/object"], text=True)
    rate = re.search(r"Requests/sec:\s*([\d.]+)", output)
    if rate is None or "Non-2xx" in output or "Socket errors" in output:
        sys.exit(f"wrk saw errors:\n{output}")
    return float(rate[1])


def measure(root: Path, rounds: int, seconds: int, flags: list[str]) -> dict[str, list[float]]:
    cores = sorted(os.sched_getaffinity(0))
    proxy_core, load_core = cores[0], cores[-1]
    origin, peer, ours, admin = free_ports(4)
    (root / "object").write_bytes(BODY)
    serve = [*pinned(proxy_core), *EDGEPROXY, "serve", "--log-level", "warning"]
    serve += ["--origin", f"http://127.0.0.1:{origin}", "--cache-dir", str(root / "cache")]
    serve += ["--listen", f"127.0.0.1:{ours}", "--admin", f"127.0.0.1:{admin}", *flags]

    with ExitStack() as servers:
        for name, port, http, core in (
            ("origin", origin, _ORIGIN, load_core),
            ("peer", peer, _PEER, proxy_core),
        ):
            text = http.format(root=root, port=port, origin=origin)
            command = [*pinned(core), program("nginx")]
            servers.enter_context(running_nginx(command, root / name, port, text))
        servers.enter_context(running(serve, ours, env=clean_environment()))

        proxies = {"nginx": peer, "edgeproxy": ours}
        rates: dict[str, list[float]] = {name: [] for name in proxies}
        for _ in range(rounds):
            for name, port in proxies.items():
                check_body(name, port)
                rates[name].append(requests_a_second(port, load_core, seconds))
                check_body(name, port)
        hits = json.loads(get(admin, "/api/v1/status"))["outcomes"]["hit"]["requests"]

    fetches = len((root / "origin.log").read_text().splitlines())
    if fetches != len(proxies) or hits < 0.9 * seconds * sum(rates["edgeproxy"]):
        sys.exit(f"the load was not all counted hits: {fetches} origin fetches, {hits} hits")
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=5, help="of load a proxy in each round")
    parser.epilog = "Any other flag goes to edgeproxy serve."
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
        rates = measure(Path(root), arguments.rounds, arguments.seconds, flags)
    print(f"{'requests/s':<12}{'median':>10}{'lowest':>10}{'highest':>10}")
    for name, each in rates.items():
        print(f"{name:<12}{statistics.median(each):>10,.0f}{min(each):>10,.0f}{max(each):>10,.0f}")
    ratio = statistics.median(rates["edgeproxy"]) / statistics.median(rates["nginx"])
    print(f"edgeproxy / nginx: {ratio:.2f}")


if __name__ == "__main__":
    main()
