"""Types for a policy's options, which users write as they do the cell's own settings."""

from pathlib import Path


class Size(int):
    """A size in bytes, written as a number or as in `8MB`."""


class Duration(float):
    """A duration in seconds, written as a number or as in `50ms`."""


class TextFile:
    """A file that the user names by its path, already read and decoded."""

    # Not a dataclass, which msgspec would want to build from a table.
    def __init__(self, *, path: Path, text: str) -> None:
        self.path = path
        self.text = text
