"""Finds which items are layers, descriptions or renditions of the same stretch of video."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeproxy.plugin import IntArray, Problem

PLAIN = -1  # The layer of an object that has no others.
MAX_LAYERS = 256
_PLACEHOLDER = re.compile(r"(\{[^{}]*\}|\*)")


@dataclass(frozen=True)
class Titles:
    title: IntArray
    """Each item's title, from 0. Items share a title if their keys differ only in the layer."""
    layer: IntArray
    """Each item's layer: 0 for the lowest, or PLAIN."""
    layer_count: int


class TitlePatterns:
    def __init__(self, patterns: Sequence[str], layer_names: Sequence[str]) -> None:
        if len(set(layer_names)) < len(layer_names) or not all(layer_names):
            raise ValueError("layers: each must have a name of its own")
        if len(layer_names) > MAX_LAYERS:
            raise ValueError(f"layers: there are {len(layer_names)}; the limit is {MAX_LAYERS}")
        self._layer_names = layer_names
        layer = "|".join(map(re.escape, layer_names)) or r"(?<!\d)\d{1,9}(?!\d)"
        self._patterns = [_compiled(pattern, layer) for pattern in patterns]

    def find(self, keys: Sequence[str]) -> Titles:
        numbers: dict[tuple[str, str | None], int] = {}
        titles, labels = [], []
        for key in keys:
            path = key.partition(" ")[0].partition("?")[0]
            found = next(filter(None, (each.fullmatch(path) for each in self._patterns)), None)
            rest = (key[: found.start(1)], key[found.end(1) :]) if found else (key, None)
            titles.append(numbers.setdefault(rest, len(numbers)))
            labels.append(found[1] if found else "")
        # Viewers choose the URLs, so there can be any number of labels.
        known = self._layer_names or sorted(set(labels) - {""}, key=lambda n: (int(n), n))
        layers = {label: place for place, label in enumerate(known[:MAX_LAYERS])}
        title = np.array(titles, np.int64)
        layer = np.array([layers.get(label, PLAIN) for label in labels], np.int64)
        title[layer == PLAIN] = len(numbers) + np.flatnonzero(layer == PLAIN)
        return Titles(np.unique(title, return_inverse=True)[1], layer, len(layers))


def known_titles(problem: Problem) -> Titles:
    """Titles by what the cells know of segments. A rendition's layer is its rank by size."""
    ranks = _ranks_by_size(problem)
    title, layer = np.arange(len(problem.keys)), np.full(len(problem.keys), PLAIN)
    first_item: dict[tuple[int, int, str], int] = {}
    taken: set[tuple[int, int]] = set()
    for item, (key, segment) in enumerate(zip(problem.keys, problem.segments, strict=True)):
        if segment is not None:
            # As under a pattern, each slice and variant is placed by itself.
            stretch = (segment.title, segment.position, key.partition(" ")[2])
            place = first_item.setdefault(stretch, item), ranks[segment.title, segment.rendition]
            # Viewers choose the URLs, so any number of them can claim one place.
            if place[1] < MAX_LAYERS and place not in taken:
                taken.add(place)
                title[item], layer[item] = place
    title[layer == PLAIN] += len(title)
    return Titles(np.unique(title, return_inverse=True)[1], layer, int(layer.max(initial=-1)) + 1)


def _ranks_by_size(problem: Problem) -> dict[tuple[int, int], int]:
    """For each title and rendition, how many of the title's others have smaller segments."""
    total: Counter[tuple[int, int]] = Counter()
    positions: dict[tuple[int, int], set[int]] = defaultdict(set)
    for segment, size in zip(problem.segments, problem.size.tolist(), strict=True):
        if segment is not None:
            total[segment.title, segment.rendition] += size
            positions[segment.title, segment.rendition].add(segment.position)
    ranks: dict[tuple[int, int], int] = {}
    smaller: Counter[int] = Counter()
    for title, rendition in sorted(total, key=lambda each: total[each] / len(positions[each])):
        ranks[title, rendition] = smaller[title]
        smaller[title] += 1
    return ranks


def _compiled(pattern: str, layer: str) -> re.Pattern[str]:
    parts = _PLACEHOLDER.split(pattern)
    literals, placeholders = parts[::2], parts[1::2]
    if not pattern.startswith("/") or placeholders.count("{layer}") != 1:
        raise ValueError(
            f"pattern {pattern!r} must begin with / and have {{layer}} once, "
            "as in /vod/{title}/{layer}/*"
        )
    if unknown := [each for each in placeholders if each not in ("{title}", "{layer}", "*")]:
        raise ValueError(f"pattern {pattern!r} has {unknown[0]}; use {{title}}, {{layer}} or *")
    if re.search(r"[{}? ]", "".join(literals)):
        raise ValueError(f"pattern {pattern!r} must be a path, with no query or stray brace")
    # More could make the match of a long URL take too long.
    for segment in pattern.split("/"):
        if segment.count("*") + segment.count("{title}") > 2:
            raise ValueError(f"pattern {pattern!r} has more than two wildcards in one segment")
    wildcards = [f"({layer})" if each == "{layer}" else "[^/]*" for each in placeholders]
    if pattern.endswith("*"):
        wildcards[-1] = ".*"
    return re.compile(
        "".join(re.escape(a) + b for a, b in zip(literals, [*wildcards, ""], strict=True))
    )
