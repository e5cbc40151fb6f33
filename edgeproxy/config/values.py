"""Readers for settings' values, beyond those in `units`. Bad text raises ValueError."""

import re
from pathlib import Path

from edgeproxy.units import Address, parse_address, parse_duration

LOG_LEVELS = ("debug", "info", "warning", "error")
LOG_FORMATS = ("json", "combined")
STANDARD_OUTPUT = Path("/dev/stdout")


def parse_name(text: str) -> str:
    # The name goes into Via, where only a token may stand (RFC 9110 section 7.6.3).
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,100}", text):
        raise ValueError(f"{text!r} must be 1 to 100 letters, digits, dots, hyphens or underscores")
    return text


def parse_path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError(f"{text!r} is not a path")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f"{text!r} names a home directory that does not exist") from None


def parse_output(text: str) -> Path:
    return STANDARD_OUTPUT if text == "-" else parse_path(text)


def parse_words(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


def parse_peers(text: str) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(map(parse_address, parse_words(text))))


def parse_timeout(text: str) -> float:
    seconds = parse_duration(text)
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def parse_bound(text: str) -> float:
    seconds = parse_duration(text)
    if seconds < 1:
        raise ValueError("must be at least 1s; for no bound to speak of, give a long one: 30d")
    return seconds


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or int(text) == 0:
        raise ValueError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)


def parse_weight(text: str) -> float:
    if not re.fullmatch(r"[01]?\.[0-9]+|1", text.strip()) or not 0 < float(text) <= 1:
        raise ValueError(f"{text!r} is not a number above 0 and at most 1, such as 0.25")
    return float(text)


def parse_log_level(text: str) -> str:
    return one_of(LOG_LEVELS, text)


def parse_log_format(text: str) -> str:
    return one_of(LOG_FORMATS, text)


def one_of(choices: tuple[str, ...], text: str) -> str:
    if text.strip().lower() not in choices:
        raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
    return text.strip().lower()
