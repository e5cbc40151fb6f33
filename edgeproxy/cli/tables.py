"""Prints text and lays out tables for a terminal."""

import sys
from collections.abc import Sequence

from edgeproxy.errors import printable


def print_text(text: str) -> None:
    """Prints text, escaping the characters that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> str:
    """Formats rows as aligned columns. Those whose indexes are in `right` are flush right."""
    rows = [[printable(field) for field in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if place in right else str.ljust for place in range(len(widths))]
    lines = (
        "  ".join(pad(field, width) for pad, field, width in zip(pads, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
