"""What the test videos show: a caption, a clock and a moving square, one character a macroblock."""

import functools
from typing import NamedTuple

from edgeproxy.demo.h264 import COLUMNS, FRAME_RATE, Picture

# Five rows of three dots, one octal digit a row.
_FONT = {
    " ": "00000", "0": "75557", "1": "26227", "2": "71747", "3": "71717", "4": "55711",
    "5": "74717", "6": "74757", "7": "71111", "8": "75757", "9": "75717", ":": "02020",
    ".": "00002", "#": "07770", "B": "65656", "E": "74647", "I": "72227", "K": "55655",
    "L": "44447", "P": "65644", "S": "34216", "T": "72222",
}  # fmt: skip
_INK, _PAPER = 235, 70


class Tint(NamedTuple):
    blue: int
    red: int


@functools.cache
def _luma(character: str) -> bytes:
    rows = [f"{int(digit):03b}".center(5, "0") for digit in _FONT[character]] + ["00000"]
    return bytes(
        _INK if rows[y // 3][x * 5 // 16] == "1" else _PAPER for y in range(16) for x in range(16)
    )


@functools.lru_cache(maxsize=256)
def _macroblock(character: str, tint: Tint) -> bytes:
    return _luma(character) + bytes([tint.blue]) * 64 + bytes([tint.red]) * 64


def draw(title: int, kilobits: int, frame: int, tint: Tint) -> Picture:
    minutes, seconds = divmod(frame / FRAME_RATE, 60)
    last_column = COLUMNS - 1
    square = last_column - abs(frame % (2 * last_column) - last_column)
    lines = [
        "",
        f"TITLE {title}",
        "",
        f"{kilobits} KBPS",
        "",
        f"{minutes:02.0f}:{seconds:04.1f}",
        "",
        "#".rjust(square + 1).ljust(COLUMNS),
        "",
    ]
    return [_macroblock(character, tint) for line in lines for character in line.center(COLUMNS)]
