"""Whom a cell asks for an item that it lacks, and why it wants it."""

from collections.abc import Collection, Sequence
from enum import IntEnum

from edgeproxy.rules.limits import Limits

MAX_HOLDERS_ASKED = 2


class Motive(IntEnum):
    DEMAND = 0
    """A viewer asked. Nothing else counts as a request."""
    PLAN = 1
    PREFETCH = 2
    READ_AHEAD = 3
    """A viewer is likely to ask soon. The first release does not know it."""


def allowed_siblings(limits: Limits, cell: str) -> Collection[str] | None:
    """The siblings that a cell may ask, or None for all."""
    return None if limits.siblings is None else limits.siblings.get(cell, ())


def siblings_to_ask(
    named: Sequence[str], home: str, askable: Collection[str], use_homes: bool
) -> list[tuple[str, bool]]:
    """The cells to ask in order, each with whether it should fetch. `named` come from the plan."""
    holders = [cell for cell in named if cell in askable][:MAX_HOLDERS_ASKED]
    if not use_homes:
        return [(cell, False) for cell in dict.fromkeys([*holders, *askable])]
    if home not in askable:
        return [(cell, False) for cell in holders]
    if holders[-1:] == [home]:
        holders.pop()
    return [*((cell, False) for cell in holders), (home, True)]
