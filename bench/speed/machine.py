"""Cores, outside programs, and what a process and its children have used."""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

PACKAGES = "nginx-light varnish wrk nghttp2-client openssl util-linux"
PROXY_CORE, LOAD_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


def program(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        sys.exit(f"the benchmark needs {name}: apt-get install {PACKAGES}")
    return path


def pinned(core: int) -> list[str]:
    return [program("taskset"), "-c", str(core)]


def family(pid: int) -> list[int]:
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):  # The thread has ended.
            children += map(int, listing.read_text().split())
    return [pid, *(each for child in children for each in family(child))]


def cpu_seconds(pid: int) -> float:
    """In user space and in the kernel."""
    stats = (Path(f"/proc/{each}/stat").read_text().rpartition(")")[2] for each in family(pid))
    ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int) -> int:
    """Of this process alone. The kernel's cache of files and its sockets are not in it."""
    return 1024 * int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def touch_free_memory(size: int) -> None:
    """A virtual machine hands idle memory back to its host, and the next to use it pays dearly.

    That would be whichever proxy was slower to start after the last one's files were deleted.
    """
    bytearray(b"x") * size
