"""The faults, in an order that follows from the seed alone."""

import random
from collections.abc import Iterator
from typing import NamedTuple

KINDS = ("kill", "freeze", "partition", "restart", "origin errors", "bad link", "full disk")


class Round(NamedTuple):
    """Faults that begin together and end together."""

    kinds: tuple[str, ...]
    victims: dict[str, list[int]]
    seconds: float


def rounds(seed: int, cells: int, bound: float) -> Iterator[Round]:
    """Each kind by itself first, then in pairs. Cell 0, the planner, is often a victim."""
    rng = random.Random(seed)
    for kind in rng.sample(KINDS, len(KINDS)):
        yield _round((kind,), cells, bound, rng)
    while True:
        yield _round(tuple(rng.sample(KINDS, rng.choice((1, 2, 2)))), cells, bound, rng)


def _round(kinds: tuple[str, ...], cells: int, bound: float, rng: random.Random) -> Round:
    order = rng.sample(range(cells), cells)
    if rng.random() < 0.4:
        order.sort(key=bool)
    victims = {}
    for kind in kinds:
        if kind == "partition":
            victims[kind] = sorted(rng.sample(range(cells), rng.randint(1, cells // 2)))
        elif kind == "full disk":
            victims[kind] = sorted(rng.sample(range(cells), rng.randint(1, cells)))
        elif kind in ("kill", "freeze", "restart"):
            count = rng.choice((1, 1, 2))
            victims[kind], order = sorted(order[:count]), order[count:]
    shortest = bound + 2 if "partition" in kinds else 3 if {"freeze", "full disk"} & {*kinds} else 1
    return Round(kinds, victims, shortest + 2 * rng.random())
