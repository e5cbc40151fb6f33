"""All that a placement policy may import. docs/plugins.md is the reference.

This API only grows: every class is built by keyword, and every later field has a default.
Cells and items are named by their position in `Problem.cells` and `Problem.keys`.
"""

from edgeproxy.plugin.options import Duration, Size, TextFile
from edgeproxy.plugin.problem import CellDemand, Placement, Problem
from edgeproxy.plugin.result import LimitingPolicy, Policy, Result
from edgeproxy.plugin.values import FloatArray, IntArray, Report, State
from edgeproxy.rules.limits import Limits, Quota
from edgeproxy.rules.tenants import Tenant

__all__ = [
    "CellDemand",
    "Duration",
    "FloatArray",
    "IntArray",
    "LimitingPolicy",
    "Limits",
    "Placement",
    "Policy",
    "Problem",
    "Quota",
    "Report",
    "Result",
    "Size",
    "State",
    "Tenant",
    "TextFile",
]
