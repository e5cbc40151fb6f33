"""Reads logs that have one JSON object a line."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from operator import attrgetter
from typing import Any

import msgspec

from edgeproxy.errors import errors_placed
from edgeproxy.simulate.reading.columns import Columns, find_roles, layout_of
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.hosts import is_address
from edgeproxy.simulate.reading.names import MAX_DEPTH, missing_roles
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.rows import Rows, skip_unread, trimmed
from edgeproxy.simulate.reading.source import Lines

MAX_KEYS = 1000

_UNDECODABLE = (msgspec.DecodeError, RecursionError, UnicodeError)
_PLAIN_KEY = re.compile(r'[^"\\\0-\x1f]+')
"""Matches the keys that msgspec accepts as a field's name."""
_BYTE_ESCAPE = re.compile(r"(?<!\\)((?:\\\\)*+)\\x")
_IN_MESSAGES = frozenset(("level", "msg", "message", "MESSAGE", "log"))
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def json_object(line: str) -> dict[str, Any] | None:
    try:
        # JSON has no \xNN, but nginx writes it, and so does decoding for a stray byte.
        return _decode(_BYTE_ESCAPE.sub(r"\1\\\\x", line) if "\\x" in line else line)
    except _UNDECODABLE:
        return None


def flattened(found: dict[str, Any], depth: int = MAX_DEPTH) -> dict[str, Any]:
    """Flattens an object: `uri` inside `request` becomes `request.uri`."""
    if not depth or dict not in map(type, found.values()):
        return found
    flat = {}
    for name, value in found.items():
        if isinstance(value, dict):
            for inner, each in flattened(value, depth - 1).items():
                flat[f"{name[:100]}.{inner}"] = each
        else:
            flat[name] = value
    return flat


def keys_of(line: str) -> tuple[str, ...]:
    """Returns a line's flattened keys, or none if it is not a JSON object."""
    return tuple(flattened(json_object(line) or {}))


@lru_cache(256)
def roles_of(keys: tuple[str, ...], chosen: tuple[tuple[str, str], ...]) -> Mapping[str, str]:
    return find_roles(keys, dict(chosen))


class JsonLinesReader:
    def __init__(self, options: ReadOptions, findings: Findings) -> None:
        self._options = options
        self._chosen = tuple(options.columns.items())
        self._findings = findings
        self._names: dict[str, None] = {}
        """The keys of all the objects so far, since writers may leave out what is empty."""
        self._is_flat = True
        self._host_is_client: bool | None = None
        self._known: tuple[Columns, Callable[[str], Any]] | None = None

    def read(self, batches: Iterable[Lines]) -> Iterator[Rows]:
        for batch in batches:
            if (rows := self._rows_with_known_keys(batch) or self._any_rows(batch)) is not None:
                yield rows

    def _rows_with_known_keys(self, batch: Lines) -> Rows | None:
        """Reads a batch by the fast path. None unless each line is a request with no new key."""
        if self._known is None or not batch.texts:
            return None
        layout, decode = self._known
        try:
            objects = list(map(decode, batch.texts))
        except _UNDECODABLE:
            return None
        places = {name: place for place, name in enumerate(self._names)}
        columns = {
            role: _texts(list(map(attrgetter(f"key{places[name]}"), objects)))
            for role, name in layout.names.items()
        }
        if not (all(columns["key"]) or _IN_MESSAGES.isdisjoint(self._names)):
            return None
        return Rows(layout, batch.numbers, batch.texts, columns, self._findings)

    def _any_rows(self, batch: Lines) -> Rows | None:
        numbers, lines, objects = [], [], []
        for number, line in zip(*batch, strict=True):
            if (found := json_object(line)) is None:
                skip_unread(number, line, self._findings)
            elif self._is_message(flat := flattened(found)):
                self._findings.skip(Reason.MESSAGE, number, line)
            else:
                self._is_flat &= flat is found
                numbers.append(number)
                lines.append(line)
                objects.append(flat)
        if not objects:
            return None
        unseen = dict.fromkeys(chain.from_iterable(objects))
        self._names = dict.fromkeys(islice(self._names | unseen, MAX_KEYS))
        with errors_placed(self._findings.place(numbers[0])):
            layout = layout_of(list(self._names), "jsonl", self._options)
        layout = self._with_a_client(layout, objects[0])
        self._known = None
        if self._is_flat and all(map(_PLAIN_KEY.fullmatch, self._names)):
            self._known = layout, _decoder_for(self._names, layout)
        columns = {
            role: _texts([each.get(name) for each in objects])
            for role, name in layout.names.items()
        }
        return Rows(layout, numbers, lines, columns, self._findings)

    def _with_a_client(self, layout: Columns, first: dict[str, Any]) -> Columns:
        """Takes `host` for the client, if nothing else is one and it first holds an address."""
        names = dict(layout.names)
        if "client" in names or names.get("host") != "host" or "host" in self._options.columns:
            return layout
        if self._host_is_client is None:
            self._host_is_client = "cell" not in names and is_address(_text(first.get("host")))
        if self._host_is_client:
            names["client"] = names.pop("host")
        return replace(layout, names=names)

    def _is_message(self, found: dict[str, Any]) -> bool:
        """Whether an object is one of the server's other messages, whose keys would mislead."""
        if _IN_MESSAGES.isdisjoint(found):
            return False
        return bool(missing_roles(roles_of(tuple(found), self._chosen)))


def _decoder_for(names: Iterable[str], layout: Columns) -> Callable[[str], Any]:
    """Makes a decoder that builds only the values with a role, and fails on an unknown key."""
    used = set(layout.names.values())
    fields = [
        (
            f"key{place}",
            Any if name in used else msgspec.Raw,
            msgspec.field(default=None, name=name),
        )
        for place, name in enumerate(names)
    ]
    line = msgspec.defstruct("Line", fields, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(line).decode


def _texts(values: list[Any]) -> list[str]:
    kinds = set(map(type, values))
    if kinds == {str}:
        return trimmed(values)
    if kinds == {int}:
        return list(map(str, values))
    return ["" if value is None else _text(value) for value in values]


def _text(value: object) -> str:
    """Returns a JSON value as text. Containers give none, except a header's values or a range."""
    if isinstance(value, list) and value and isinstance(value[0], str):
        return value[0].strip()
    is_nested = isinstance(value, list) and not all(isinstance(each, int) for each in value)
    return "" if is_nested or isinstance(value, dict) else str(value).strip()
