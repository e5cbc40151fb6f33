"""What a copy is worth: its requests, times what each saves, for each byte of its room."""

from typing import Literal, NamedTuple, TypeAlias

Objective: TypeAlias = Literal["delay", "bytes"]

HEAD_ITEMS = 1024
"""Plans look at this many of the most wanted items."""
_SPARE = 1e-6
"""A copy that saves nothing may still use room that nothing else wants."""


class Savings(NamedTuple):
    """For each request that the copy answers."""

    first_copy: float
    further_copy: float
    grows_with_size: bool

    @classmethod
    def of(
        cls, objective: Objective, sibling: float, origin: float, from_siblings: float
    ) -> "Savings":
        """`from_siblings` is the part of a first copy's requests that come from other cells."""
        if objective == "bytes" or origin <= 0:
            return cls(1, _SPARE, objective == "bytes")
        further = max(min(sibling / origin, 1), _SPARE)
        return cls(max(1 - further * from_siblings, _SPARE), further, False)
