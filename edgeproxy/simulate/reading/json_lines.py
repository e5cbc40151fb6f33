"""Logs with one JSON object a line."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from edgeproxy.errors import errors_placed
from edgeproxy.simulate.reading.columns import layout_of
from edgeproxy.simulate.reading.findings import Findings, Reason
from edgeproxy.simulate.reading.options import ReadOptions
from edgeproxy.simulate.reading.rows import Rows, is_blank_or_comment, trimmed
from edgeproxy.simulate.reading.source import Lines

MAX_KEYS = 1000

_decode = msgspec.json.Decoder(dict[str, Any]).decode


def json_object(line: str) -> dict[str, Any] | None:
    try:
        return _decode(line)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return None


def read_json_lines(
    batches: Iterable[Lines], options: ReadOptions, findings: Findings
) -> Iterator[Rows]:
    # Writers may leave out empty fields, so the keys of all the objects so far count.
    names: dict[str, None] = {}
    for first_number, texts in batches:
        numbers, lines, objects = [], [], []
        for number, line in enumerate(texts, first_number):
            if (found := json_object(line)) is not None:
                numbers.append(number)
                lines.append(line)
                objects.append(found)
            elif not is_blank_or_comment(line):
                findings.skip(Reason.MISSHAPEN, number, line)
        if not objects:
            continue
        for sample in {tuple(each): each for each in objects}.values():
            if len(names) < MAX_KEYS:
                names |= dict.fromkeys(_names_in(sample))
        with errors_placed(findings.place(numbers[0])):
            layout = layout_of(list(names), "jsonl", options)
        columns = {role: _column(objects, name) for role, name in layout.names.items()}
        yield Rows(layout, numbers, lines, columns, findings)


def _names_in(sample: dict[str, Any]) -> Iterator[str]:
    for name, value in sample.items():
        if isinstance(value, dict):
            yield from (f"{name}.{inner}" for inner in value)
        else:
            yield name


def _column(objects: list[dict[str, Any]], name: str) -> list[str]:
    values = [each.get(name) for each in objects]
    if "." in name:
        outer, _, inner = name.partition(".")
        for index, each in enumerate(objects):
            if isinstance(nested := each.get(outer), dict):
                values[index] = nested.get(inner)
    return trimmed(["" if value is None else str(value) for value in values])
