"""The `stackelberg` policy: a provider sets a rent, and the operator caches what is worth it.
Zou, Li, Zhai, Xiong and Steinbach, "Joint Pricing and Cache Placement for Video Caching: A Game
Theoretic Approach"."""

from edgeproxy_policies.stackelberg.policy import Stackelberg, Tier

__all__ = ["Stackelberg", "Tier"]
