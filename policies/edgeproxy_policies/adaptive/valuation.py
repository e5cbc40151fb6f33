"""What a copy is worth: its requests, times what each saves, for each byte of its room."""

from typing import Literal, NamedTuple, TypeAlias

Objective: TypeAlias = Literal["delay", "bytes"]

HEAD_ITEMS = 1024  # How many of the most wanted items a plan looks at.
_SPARE = 1e-6
"""The least saving, so that a copy that saves nothing may use room that nothing else wants."""


class Savings(NamedTuple):
    """What a request that a copy answers saves, as a part of the origin's delay."""

    first_copy: float
    further_copy: float
    for_each_byte: float = 0
    """What a first copy saves beyond that, as the origin's bytes take time to come."""
    grows_with_size: bool = False

    @classmethod
    def of(
        cls,
        objective: Objective,
        delays: tuple[float, float],
        bandwidth: float | None,
        from_siblings: float,
    ) -> "Savings":
        """The savings, if `from_siblings` of a first copy's requests come from other cells."""
        sibling, origin = delays
        if objective == "bytes" or (origin <= 0 and bandwidth):
            return cls(1, _SPARE, grows_with_size=True)
        if origin <= 0:
            return cls(1, _SPARE)
        further = max(min(sibling / origin, 1), _SPARE)
        for_each_byte = 1 / (bandwidth * origin) if bandwidth else 0
        return cls(max(1 - further * from_siblings, _SPARE), further, for_each_byte)

    def a_byte(self, size: float, at_home: bool) -> float:
        saved = self.first_copy if at_home else self.further_copy
        if size and not self.grows_with_size:
            saved /= size
        return saved + self.for_each_byte if at_home else saved
