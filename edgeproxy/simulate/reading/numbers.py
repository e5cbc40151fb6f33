"""Parses numbers as spreadsheets write them, with either decimal mark and with grouped digits."""

import math
import re

import numpy as np
from numpy.typing import NDArray

_GROUPING = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_POINT_IS_DECIMAL = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)?(\.\d*)?([eE][+-]?\d+)?")
_COMMA_IS_DECIMAL = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
_LONGEST = 40


def are_digits(texts: list[str]) -> bool:
    return all(texts) and "".join(texts).encode().isdigit()


def whole_numbers(texts: list[str]) -> NDArray[np.int64] | None:
    """Parses a column, or gives None unless all are plain digits. Too large a value is clamped."""
    return np.fromstring(" ".join(texts), np.int64, sep=" ") if are_digits(texts) else None


def could_be_either(text: str) -> bool:
    """Whether a number's one mark could be a decimal one or could group thousands, as in 1.234."""
    return _EITHER.fullmatch(text) is not None


def parse_number(text: str, decimal_comma: bool) -> float:
    """Parses a number, or gives NaN. `decimal_comma` decides only what could be either."""
    if len(text) > _LONGEST:
        return math.nan
    text = _GROUPING.sub("", text.removeprefix("'"))
    with_comma = _COMMA_IS_DECIMAL.fullmatch(text)
    if _POINT_IS_DECIMAL.fullmatch(text) and not (decimal_comma and with_comma):
        plain = text.replace(",", "")
    elif with_comma:
        plain = text.replace(".", "").replace(",", ".")
    else:
        return math.nan
    try:
        return float(plain)
    except ValueError:
        return math.nan
