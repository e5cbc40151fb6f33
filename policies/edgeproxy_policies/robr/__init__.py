"""Avrachenkov, Goseling and Serbetci, "Distributed Cooperative Caching for VoD with Geographic
Constraints": cells whose coverage overlaps take turns to complete what their neighbours hold."""

from edgeproxy_policies.robr.policy import Robr
from edgeproxy_policies.robr.sites import Site

__all__ = ["Robr", "Site"]
