"""Caches parsed header values, since origins and viewers send the same few again and again."""

from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value", bound=bytes | None)
T = TypeVar("T")

MAX_VALUES, LONGEST_VALUE = 512, 1024


class ParseCache(dict[Value, T]):
    """Maps a value to what `parse` makes of it. A result is shared, and must not be changed."""

    def __init__(
        self, parse: Callable[[Value], T], most: int = MAX_VALUES, longest: int = LONGEST_VALUE
    ) -> None:
        self._parse, self._most, self._longest = parse, most, longest

    def __missing__(self, value: Value) -> T:
        parsed = self._parse(value)
        if value is None or len(value) <= self._longest:
            if len(self) >= self._most:
                self.clear()
            self[value] = parsed
        return parsed
