"""The JSON that the admin API takes and gives. Add fields, never change one."""

import re
from typing import Literal, NamedTuple

from msgspec import Struct

from edgeproxy.config.route_values import as_sent
from edgeproxy.server.parsing import HOST, MAX_TARGET_BYTES

MAX_ORDER_BYTES = 16_000_000
MAX_PURGE_SELECTORS = 10_000
MAX_PREFETCH_URLS = 100_000
UNRECORDED = "cannot record the purge, which is in force but may not outlast a restart"

_URL = re.compile(r"(?:https?://([^/?#]+)|(?=/))([^#]*)(?:#.*)?", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


class PurgeOrder(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    urls: list[str] = []
    prefixes: list[str] = []
    tags: list[str] = []
    soft: bool = False
    fleet: bool = True


class PrefetchOrder(Struct, kw_only=True, forbid_unknown_fields=True):
    urls: list[str]
    follow: bool = True
    headers: dict[str, str] = {}


class Problem(Struct):
    url: str
    why: str


class CellResult(Struct):
    name: str
    reached: bool
    group: str = ""
    why: str = ""


class JobStatus(Struct, kw_only=True):
    id: str
    kind: Literal["purge", "prefetch"]
    state: Literal["running", "done", "cancelled", "failed"] = "running"
    total: int = 0
    done: int = 0
    """How many items a purge has checked, or how many URLs a prefetch is through with."""
    purged: int = 0
    cells: list[CellResult] = []
    fleet_problem: str = ""
    """Why a purge may not have reached the other groups yet."""
    bytes: int = 0
    skipped: int = 0
    failed: int = 0
    problems: list[Problem] = []


class Busy(Exception):
    """Too much of the same work is under way."""


class Url(NamedTuple):
    host: bytes | None
    """The URL's host, or None if only a path was given."""
    target: bytes


def parse_url(text: str) -> Url:
    """Splits a URL as a viewer's client would send it. Raises ValueError."""
    match = None if _CONTROL.search(text) else _URL.fullmatch(text.strip())
    host = match[1].lower().encode(errors="replace") if match and match[1] else None
    if match is None or not HOST.fullmatch(host or b""):
        raise ValueError(f"{text[:200]!r} is not a path such as /film.mp4, or an http(s):// URL")
    target = as_sent(match[2]).encode()
    if len(target) >= MAX_TARGET_BYTES:
        raise ValueError(f"{text[:60]!r}... is longer than {MAX_TARGET_BYTES} bytes")
    if host is not None:
        host = host.removesuffix(b":443" if text.strip()[4] in "sS" else b":80")
    return Url(host, target if target.startswith(b"/") else b"/" + target)
