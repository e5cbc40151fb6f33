"""Argument types that check the values of flags which are not settings."""

import argparse
import math
import re
from collections.abc import Callable
from typing import TypeVar

from edgeproxy.units import parse_size

T = TypeVar("T")


def flag_type(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Wraps a parser so that argparse shows its ValueError's message instead of dropping it."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (re.fullmatch(r"[0-9]{1,20}", text) and lowest <= int(text) <= highest):
            raise ValueError(f"{text!r} is not a whole number from {lowest} to {highest}")
        return int(text)

    return flag_type(parse)


def number(lowest: float, highest: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        value = float(text) if re.fullmatch(r"[0-9]*\.?[0-9]+", text) else math.nan
        if not lowest <= value <= highest:
            raise ValueError(f"{text!r} is not a number from {lowest:g} to {highest:g}")
        return value

    return flag_type(parse)


def parse_bandwidth(text: str) -> int:
    """Parses `5MB/s` or `40Mbit/s` into bytes a second. The `/s` is optional."""
    amount = text.strip().removesuffix("/s")
    in_bits = amount.endswith("bit")
    problem = f"{text!r} is not a bandwidth; write 5MB/s, 40Mbit/s, or 0 for no limit"
    # To some `40Mb` means bits, to others bytes.
    if amount.endswith("b"):
        raise ValueError(problem)
    try:
        count = parse_size(amount.removesuffix("bit"))
    except ValueError:
        raise ValueError(problem) from None
    return -(-count // 8) if in_bits else count
