"""The public API for policies: all that a policy may import. See docs/reference/plugins.md.

This API only grows: every class is built by keyword, and every later field has a default.
Cells and items are named by their position in `Problem.cells` and `Problem.keys`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from edgeproxy.plugin.control import Control, ControlValues
from edgeproxy.plugin.keeping import Keeper, LruKeeper, Site, VideoKeeper, WishingKeeper
from edgeproxy.plugin.options import Duration, Size, TextFile
from edgeproxy.plugin.policy import ControlledPolicy, KeepingPolicy, LimitingPolicy, Policy
from edgeproxy.plugin.segment import Segment
from edgeproxy.rules.limits import Limits, Quota
from edgeproxy.rules.tenants import Tenant

if TYPE_CHECKING:
    from edgeproxy.plugin.problem import CellDemand, Placement, Problem
    from edgeproxy.plugin.result import Result
    from edgeproxy.plugin.values import FloatArray, IntArray, Report, State
else:
    # These bring numpy, which a keeper in the serving process has no use for.
    _ON_FIRST_USE = {
        "problem": ("CellDemand", "Placement", "Problem"),
        "result": ("Result",),
        "values": ("FloatArray", "IntArray", "Report", "State"),
    }

    def __getattr__(name: str) -> object:
        for module, names in _ON_FIRST_USE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "CellDemand",
    "Control",
    "ControlValues",
    "ControlledPolicy",
    "Duration",
    "FloatArray",
    "IntArray",
    "Keeper",
    "KeepingPolicy",
    "LimitingPolicy",
    "Limits",
    "LruKeeper",
    "Placement",
    "Policy",
    "Problem",
    "Quota",
    "Report",
    "Result",
    "Segment",
    "Site",
    "Size",
    "State",
    "Tenant",
    "TextFile",
    "VideoKeeper",
    "WishingKeeper",
]
