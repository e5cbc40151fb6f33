"""CLoSER's valuation of a copy, applied at every request to a forecast that each cell learns."""

from edgeproxy_policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
