"""Reads TOML tables key by key. A reader raises ValueError, to which the place is added here."""

import difflib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from edgeproxy.errors import UserError

T = TypeVar("T")
Reader = Callable[[object], T]


def scalar(parse: Callable[[str], T]) -> Reader[T]:
    def read(value: object) -> T:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ValueError("must be a string or a number")
        return parse(str(value))

    return read


def several(parse: Callable[[str], T]) -> Reader[tuple[T, ...]]:
    """Makes a reader that takes one value, or a list of them."""

    def read(value: object) -> tuple[T, ...]:
        listed = value if isinstance(value, list) else [value]
        return tuple(dict.fromkeys(map(scalar(parse), listed)))

    return read


def boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def subtable(example: str) -> Reader[dict[str, Any]]:
    def read(value: object) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"must be a table, as in {example}")
        return value

    return read


def tables(header: str) -> Reader[list[dict[str, Any]]]:
    def read(value: object) -> list[dict[str, Any]]:
        if not (isinstance(value, list) and all(isinstance(each, dict) for each in value)):
            raise ValueError(f"must be a list of tables; begin each with [[{header}]]")
        return value

    return read


def read_table(
    table: Mapping[str, object],
    readers: Mapping[str, Reader[Any]],
    place: str,
    *,
    directory: Path,
    elsewhere: Mapping[str, str],
) -> dict[str, Any]:
    """Reads a table, with paths from `directory`. `elsewhere` has advice for misplaced keys."""
    settings: dict[str, Any] = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key not in readers and key.removesuffix("s") in readers:
            key = key.removesuffix("s")
        if key not in readers:
            near = difflib.get_close_matches(key.lower(), readers, n=1)
            guess = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(readers)}"
            raise UserError(f"{place}: unknown key {written!r}; {elsewhere.get(key, guess)}")
        if key in settings:
            raise UserError(f"{place}: {key} is set twice")
        try:
            read = readers[key](value)
        except ValueError as error:
            raise UserError(f"{place}: {key}: {error}") from None
        settings[key] = directory / read if isinstance(read, Path) else read
    return settings
