"""The `closer` policy: the hottest items in every cell, warm ones once in the group. Mahboob, Kar,
Chakareski, Alam, "CLoSER: Video Caching in Small-Cell Edge Networks with Local Content Sharing"."""

from edgeproxy_policies.closer.levels import Level
from edgeproxy_policies.closer.policy import Closer

__all__ = ["Closer", "Level"]
