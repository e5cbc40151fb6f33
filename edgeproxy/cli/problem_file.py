"""Reads the JSON that `edgeproxy plan` is given. docs/reference/plugins.md describes it."""

import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean
from typing import Any, TypeVar

from edgeproxy.config.sources import MAX_CELLS
from edgeproxy.errors import UserError, did_you_mean
from edgeproxy.plugin import CellDemand, Placement, Problem, Segment
from edgeproxy.units import parse_duration, parse_size

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_FILE_BYTES = 256_000_000
_MAX_NUMBER = 1e18
_DELAYS = ("sibling_delay", "origin_delay")
_PROBLEM_FIELDS = frozenset(("cells", "items", *_DELAYS, "period_s", "seed", "options"))
_CELL_FIELDS = frozenset(("name", "capacity", "holds", *_DELAYS))
_ITEM_FIELDS = frozenset(("key", "size", "rate", "rates", "host", "segment", *_DELAYS))
_MAX_WARNINGS = 10


@dataclass(frozen=True)
class ProblemFile:
    problem: Problem
    options: Mapping[str, Mapping[str, object]]
    """Each policy's options, by the policy's name."""


def read_problem(text: str) -> ProblemFile:
    """Parses and checks the text of a problem file. Raises UserError, which names the field."""
    top = _object(_parse(text), "the problem")
    cells, items = _rows(top, "cells"), _rows(top, "items")
    if len(cells) > MAX_CELLS:
        raise UserError(f"cells: there are {len(cells)}; a group has at most {MAX_CELLS}")
    _warn_of_unknown([top], _PROBLEM_FIELDS, "")
    _warn_of_unknown(cells, _CELL_FIELDS, "cells[{}].")
    _warn_of_unknown(items, _ITEM_FIELDS, "items[{}].")
    names, keys = _index_by_name(cells, "cells", "name"), _index_by_name(items, "items", "key")
    rates, demand = _demand(items, names)
    options = _object(top.get("options", {}), "options")
    try:
        problem = Problem(
            cells=list(names),
            capacity=_column(cells, "cells", "capacity", _size),
            keys=list(keys),
            size=_column(items, "items", "size", _size),
            rate=rates,
            sibling_delay=_delays(top, cells, items, "sibling_delay"),
            origin_delay=_delays(top, cells, items, "origin_delay"),
            cell_sibling_delay=_cell_delays(top, cells, "sibling_delay"),
            cell_origin_delay=_cell_delays(top, cells, "origin_delay"),
            segments=_segments(items),
            demand=demand,
            previous=_previous(cells, keys),
            period_s=_field(top, "", "period_s", _duration, 30.0),
            seed=top.get("seed", 0),
            hosts=[host.lower() for host in _column(items, "items", "host", _text, "")],
        )
    except ValueError as error:
        raise UserError(str(error)) from None
    by_policy = {name: _object(each, f"options.{name}") for name, each in options.items()}
    return ProblemFile(problem, by_policy)


def _parse(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise UserError(f"{place}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise UserError("not valid JSON: it nests too deeply, or a number is too long") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise UserError(f"the field {name!r} stands twice in one object")
    return fields


def _object(value: object, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise UserError(f"{place}: must be an object, not {_shown(value)}")
    return value


def _rows(top: Mapping[str, Any], name: str) -> list[dict[str, Any]]:
    rows = _field(top, "", name, _list)
    return [_object(row, f"{name}[{place}]") for place, row in enumerate(rows)]


def _warn_of_unknown(rows: Sequence[Mapping[str, Any]], known: frozenset[str], place: str) -> None:
    for name in sorted(set().union(*rows) - known)[:_MAX_WARNINGS]:
        first = next(number for number, row in enumerate(rows) if name in row)
        log.warning("%r is ignored%s", place.format(first) + name, did_you_mean(name, known))


def _field(
    row: Mapping[str, Any],
    place: str,
    name: str,
    read: Callable[[Any], T],
    default: T | None = None,
) -> T:
    """Reads one field of a JSON object. With no default, the field is required."""
    if name not in row:
        if default is None:
            raise UserError(f"{place}{name}: the field is missing")
        return default
    try:
        return read(row[name])
    except ValueError as error:
        raise UserError(f"{place}{name}: {error}") from None


def _column(
    rows: Sequence[Mapping[str, Any]],
    table: str,
    name: str,
    read: Callable[[Any], T],
    default: T | None = None,
) -> list[T]:
    # Naming each place takes longer than reading it, so that waits until something is wrong.
    with suppress(KeyError, ValueError):
        return [read(row[name]) if default is None or name in row else default for row in rows]
    return [_field(row, f"{table}[{at}].", name, read, default) for at, row in enumerate(rows)]


def _index_by_name(rows: Sequence[Mapping[str, Any]], table: str, name: str) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, label in enumerate(_column(rows, table, name, _text)):
        if not label:
            raise UserError(f"{table}[{place}].{name}: must not be empty")
        if places.setdefault(label, place) != place:
            raise UserError(
                f"{table}[{place}].{name}: {label!r} is a duplicate of {table}[{places[label]}]"
            )
    return places


def _delays(
    top: Mapping[str, Any],
    cells: Sequence[Mapping[str, Any]],
    items: Sequence[Mapping[str, Any]],
    name: str,
) -> list[float]:
    if by_cell := _cell_delays(top, cells, name):
        return _column(items, "items", name, _duration, fmean(by_cell))
    each_has_one = name not in top and all(name in item for item in items)
    general = None if each_has_one else _field(top, "", name, _duration)
    return _column(items, "items", name, _duration, general)


def _cell_delays(
    top: Mapping[str, Any], cells: Sequence[Mapping[str, Any]], name: str
) -> list[float] | None:
    if not any(name in cell for cell in cells):
        return None
    general = _field(top, "", name, _duration) if name in top else None
    return _column(cells, "cells", name, _duration, general)


def _segments(items: Sequence[Mapping[str, Any]]) -> list[Segment | None]:
    return [
        _field(item, f"items[{at}].", "segment", _segment) if "segment" in item else None
        for at, item in enumerate(items)
    ]


def _segment(value: object) -> Segment:
    names = Segment.__struct_fields__
    if not isinstance(value, dict) or value.keys() != set(names):
        raise ValueError("must be an object of title, rendition and position")
    if any(type(each) is not int or each < 0 for each in value.values()):
        raise ValueError("must have whole numbers, zero or more")
    return Segment(**value)


def _demand(
    items: Sequence[Mapping[str, Any]], cells: Mapping[str, int]
) -> tuple[list[float], CellDemand | None]:
    if not any("rates" in item for item in items):
        return _column(items, "items", "rate", _number), None
    rows: list[tuple[list[int], list[float]]] = [([], []) for _ in cells]
    totals = []
    for place, item in enumerate(items):
        by_cell = dict(_rates_by_cell(item, f"items[{place}].", cells))
        totals.append(sum(by_cell.values()))
        stated = _field(item, f"items[{place}].", "rate", _number, totals[-1])
        if not math.isclose(stated, totals[-1], rel_tol=1e-6):
            raise UserError(
                f"items[{place}].rate: is {stated:g}, but rates add up to {totals[-1]:g}"
            )
        for cell, rate in by_cell.items():
            rows[cell][0].append(place)
            rows[cell][1].append(rate)
    return totals, CellDemand.from_cells(rows)


def _rates_by_cell(
    item: Mapping[str, Any], place: str, cells: Mapping[str, int]
) -> Iterator[tuple[int, float]]:
    if "rates" not in item:
        rate = _field(item, place, "rate", _number)
        yield from ((cell, rate / len(cells)) for cell in cells.values())
    for name in _object(item.get("rates", {}), f"{place}rates"):
        if name not in cells:
            raise UserError(f"{place}rates: there is no cell {name!r}{did_you_mean(name, cells)}")
        yield cells[name], _field(item["rates"], f"{place}rates.", name, _number)


def _previous(cells: Sequence[Mapping[str, Any]], keys: Mapping[str, int]) -> Placement | None:
    def held(value: object) -> list[int]:
        listed = dict.fromkeys(map(_text, _list(value)))
        if unknown := [key for key in listed if key not in keys]:
            raise ValueError(f"no item has the key {unknown[0]!r}")
        return [keys[key] for key in listed]

    if not any("holds" in cell for cell in cells):
        return None
    return Placement.from_cells(_column(cells, "cells", "holds", held, []))


def _list(value: object) -> list[object]:
    if not isinstance(value, list):
        raise ValueError(f"must be a list, not {_shown(value)}")
    return value


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be a string, not {_shown(value)}")
    if not value.isascii() and value != value.encode(errors="replace").decode():
        raise ValueError("has half of a surrogate pair")
    return value


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise ValueError(f"must be a number, not {_shown(value)}")
    if not 0 <= value <= _MAX_NUMBER:
        raise ValueError(f"must be from 0 to {_MAX_NUMBER:g}, not {_shown(value)}")
    return value


def _size(value: object) -> int:
    size = parse_size(value) if isinstance(value, str) else _number(value)
    if size != int(size):
        raise ValueError(f"must be a whole number of bytes, not {size}")
    return int(size)


def _duration(value: object) -> float:
    return parse_duration(value) if isinstance(value, str) else float(_number(value))


def _shown(value: object) -> str:
    kinds: dict[type, str] = {dict: "an object", list: "a list"}
    return kinds.get(type(value)) or f"{json.dumps(value):.40}"
