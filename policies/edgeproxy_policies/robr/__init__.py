"""The `robr` policy: overlapping cells take turns to complete what neighbours hold. Avrachenkov,
Goseling and Serbetci, "Distributed Cooperative Caching for VoD with Geographic Constraints"."""

from edgeproxy_policies.robr.policy import Robr
from edgeproxy_policies.robr.sites import Site

__all__ = ["Robr", "Site"]
