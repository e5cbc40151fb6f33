"""The `adaptive` policy: values copies as CLoSER does, at every request, by a learned forecast."""

from edgeproxy_policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
