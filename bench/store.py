"""A store of a million items: how soon it serves, and how long a purge takes. `make bench-store`.

Each item is a real file of 4 KiB, so the default run needs 4 GB in the temporary directory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from xxhash import xxh3_64_intdigest

from bench.speed.load import Ask, check, connect
from bench.speed.proxies import OURS, Proxy
from bench.speed.site import KIB, Objects
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.storing import FetchContext, describe
from edgeproxy.store.directory import Directory, file_name
from edgeproxy.store.index import Entry, make_item_id
from edgeproxy.store.item import Item
from edgeproxy.store.record import encode_record
from tests.support.nginx import running
from tests.support.ports import free_ports
from tests.support.processes import EDGEPROXY, clean_environment

SMALL = Objects(KIB)


def fill(path: Path, origin: str, objects: Iterable[tuple[str, bytes]]) -> None:
    """Writes the targets and bodies as a cell would have. Each body must be of 1 KiB."""
    now, namespace = time.time(), xxh3_64_intdigest(origin.encode())
    fields = Fields([(b"Cache-Control", b"max-age=86400"), (b"ETag", b'"1"')])
    fetch = FetchContext(b"/", RequestFields([]), now, now, 0)
    head = describe(fetch, 200, b"OK", fields, KIB).head
    directory = Directory(path)
    for target, body in objects:
        item = Item(ItemName(target.encode()), head, body)
        name = file_name(make_item_id(item.name, namespace), Entry(head.version, item.size))
        directory.write(name, encode_record(item, namespace))
    directory.close()


def timed(command: list[str]) -> tuple[float, str]:
    began = time.monotonic()
    output = subprocess.check_output(command, env=clean_environment(), text=True)
    return time.monotonic() - began, output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1_000_000)
    count = parser.parse_args().items
    # Nothing listens at the origin, so only the store can answer.
    nowhere, listen, admin = free_ports(3)
    origin, admin_flag = f"http://127.0.0.1:{nowhere}", f"--admin=127.0.0.1:{admin}"
    with tempfile.TemporaryDirectory(prefix="edgeproxy-bench-") as root:
        print(f"writing {count:,} items", file=sys.stderr)
        fill(Path(root), origin, ((SMALL.target(n), SMALL.body(n)) for n in range(count)))
        listing, _ = timed(["find", root, "-name", "none"])
        serve = [*EDGEPROXY, "serve", "--origin", origin, "--cache-dir", root, admin_flag]
        serve += ["--listen", f"127.0.0.1:{listen}", "--capacity", "1TB", "--log-level", "warning"]
        began = time.monotonic()
        with running(serve, listen, env=clean_environment()) as process:
            cell = Proxy(OURS, listen, process.pid, admin)
            with connect(cell) as connection:
                check(cell, connection, Ask(SMALL, 0))
            start_up = time.monotonic() - began
            if (held := cell.status()["store"]["items"]) != count:
                sys.exit(f"the cell holds {held:,} items")
            prefix = SMALL.target(0).partition("?")[0]
            purge, output = timed([*EDGEPROXY, "purge", admin_flag, "--prefix", prefix, "--json"])
    print(
        f"first hit: {start_up:.1f} s after launch, {start_up / listing:.1f} times find's listing"
    )
    print(f"purge by prefix: {json.loads(output)['purged']:,} items deleted in {purge:.1f} s")


if __name__ == "__main__":
    main()
