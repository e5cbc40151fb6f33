"""De Pellegrini, Massaro, Goratti and El-Azouzi, "Competitive Caching of Contents in 5G Edge Cloud
Networks": content providers bid for the cache, and each gets a share in proportion to its bid."""

from edgeproxy_policies.kelly.policy import Kelly
from edgeproxy_policies.kelly.tenants import Terms

__all__ = ["Kelly", "Terms"]
