"""What passes between a cell and its policy process: msgpack, each behind its length."""

import struct

from msgspec import Struct

from edgeproxy.plugin import Control
from edgeproxy.rules.limits import Limits

LENGTH = struct.Struct(">Q")
SET_PREFIX = "set_"
"""Before a control's name, it names the figure that says which value a plan was made with."""


class Setup(Struct, kw_only=True):
    """What the process is told once, when it starts."""

    planner: str
    policy: str
    options: dict[str, object]
    option_directories: dict[str, str]
    smoothing: float
    max_items: int
    sibling_delay: float | None
    origin_delay: float | None
    timeout: float


class CheckJob(Struct, tag=True):
    """Asks whether the policy starts with its options, and for its first limits."""


class PlanJob(Struct, kw_only=True, tag=True):
    """One round's input. It stays encoded, so that the serving process never walks through it."""

    reports: list[bytes]
    seconds: float
    in_force: bytes
    route_hosts: dict[bytes, str]
    state_file: bytes
    controls: list[tuple[str, str, float]] = []
    """The name, `of` and value of each control that is set."""
    even_if_idle: bool = False


class JobResult(Struct, kw_only=True):
    plan: bytes | None = None
    had_demand: bool = False
    failure: str | None = None
    """A label of edgeproxy_plan_failures_total."""
    why: str = ""
    malformed_reports: int = 0
    first_limits: Limits | None = None
    plans: bool = True
    keeps: bool = False
    demand_items: int = 0
    controls: list[Control] = []
    warnings: list[str] = []
