"""The `kelly` policy: providers get shares of the cache in proportion to their bids. De Pellegrini,
Massaro, Goratti and El-Azouzi, "Competitive Caching of Contents in 5G Edge Cloud Networks"."""

from edgeproxy_policies.kelly.policy import Kelly
from edgeproxy_policies.kelly.tenants import Terms

__all__ = ["Kelly", "Terms"]
