"""When this cell last knew all that a sibling knew of purges. Times are `perf_counter`'s."""

from dataclasses import dataclass, field
from math import inf
from time import perf_counter

NEVER = -inf


@dataclass
class Contact:
    listed_at: float = field(default_factory=perf_counter)
    synced_at: float = NEVER
    refused_at: float = NEVER
    """When its host last said that it does not run, so that it could take no purge."""
    unknown_until: float = NEVER
    """The time before which a stopped sibling may have taken purges that were missed here."""

    @property
    def fresh_at(self) -> float:
        return max(self.listed_at, self.synced_at)
