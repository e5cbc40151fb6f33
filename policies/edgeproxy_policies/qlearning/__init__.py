"""The `qlearning` policy: cells learn what to replace, and buy their misses in a double auction.
Dai, Su, Xu and Chen, "A Q-Learning Based Scheme to Securely Cache Content in Edge-Enabled
Heterogeneous Networks"."""

from edgeproxy_policies.qlearning.auction import Auction, Guesses
from edgeproxy_policies.qlearning.policy import QLearning

__all__ = ["Auction", "Guesses", "QLearning"]
