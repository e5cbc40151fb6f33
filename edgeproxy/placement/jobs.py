"""What passes between a cell and its policy process: msgpack, each behind its length."""

import struct

from msgspec import Struct

LENGTH = struct.Struct(">Q")


class Setup(Struct, kw_only=True):
    """Sent once, when the process starts."""

    planner: str
    policy: str
    options: dict[str, object]
    smoothing: float
    max_items: int
    sibling_delay: float | None
    origin_delay: float | None
    timeout: float


class Job(Struct, kw_only=True):
    """Reports and the plan stay encoded, so the serving process never walks through them."""

    reports: list[bytes]
    seconds: float
    in_force: bytes


class Verdict(Struct, kw_only=True):
    plan: bytes | None = None
    failure: str | None = None
    """A label of edgeproxy_plan_failures_total."""
    why: str = ""
    malformed_reports: int = 0
