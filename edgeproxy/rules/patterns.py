"""Wildcard patterns for the names of query parameters, in which `*` stands for anything."""

import re
from collections.abc import Iterable


def any_of(patterns: Iterable[str]) -> bytes:
    """A regular expression for a name that any of the patterns matches."""
    return b"|".join(map(_expression, patterns))


def _expression(pattern: str) -> bytes:
    first, *rest = (re.escape(part.encode()) for part in pattern.split("*"))
    # Atomic groups take each inner part where it first occurs, so matching stays linear.
    inner = b"".join(b"(?>[^=]*?%b)" % part for part in rest[:-1])
    return first + inner + b"".join(b"[^=]*" + last for last in rest[-1:])
