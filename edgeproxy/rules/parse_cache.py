"""Caches parsed header values, since origins and viewers send the same few again and again."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

MAX_VALUES, LONGEST_VALUE = 512, 1024


class ParseCache(dict[bytes, T]):
    """Maps a value to what `parse` makes of it. A result is shared, and must not be changed."""

    def __init__(self, parse: Callable[[bytes], T]) -> None:
        self._parse = parse

    def __missing__(self, value: bytes) -> T:
        parsed = self._parse(value)
        if len(value) <= LONGEST_VALUE:
            if len(self) >= MAX_VALUES:
                self.clear()
            self[value] = parsed
        return parsed
