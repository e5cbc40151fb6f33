"""What a copy is worth: its requests, times what each saves, for each byte of its room."""

from typing import Literal, NamedTuple, TypeAlias

Objective: TypeAlias = Literal["delay", "bytes"]

HEAD_ITEMS = 1024  # How many of the most wanted items a plan looks at.
_SPARE = 1e-6
"""The least saving, so that a copy that saves nothing may use room that nothing else wants."""


class Savings(NamedTuple):
    """What a first copy and a further copy save on each request that they answer."""

    first_copy: float
    further_copy: float
    grows_with_size: bool

    @classmethod
    def of(
        cls, objective: Objective, sibling: float, origin: float, from_siblings: float
    ) -> "Savings":
        """The savings, if `from_siblings` of a first copy's requests come from other cells."""
        if objective == "bytes" or origin <= 0:
            return cls(1, _SPARE, objective == "bytes")
        further = max(min(sibling / origin, 1), _SPARE)
        return cls(max(1 - further * from_siblings, _SPARE), further, False)
