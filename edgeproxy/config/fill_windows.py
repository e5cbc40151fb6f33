"""The times of day at which plans may take from the origin."""

import re
from typing import NamedTuple

from edgeproxy.config.values import parse_words

DAY_SECONDS = 86400
MAX_WINDOWS = 24
_WINDOW = re.compile(r"([0-9]{1,2}):([0-5][0-9])-([0-9]{1,2}):([0-5][0-9])")


class Window(NamedTuple):
    opens: int
    """Seconds after midnight."""
    length: int

    def __str__(self) -> str:
        closes = (self.opens + self.length - 1) % DAY_SECONDS + 1
        return "-".join(f"{each // 3600:02}:{each // 60 % 60:02}" for each in (self.opens, closes))


def parse_windows(text: str) -> tuple[Window, ...]:
    words = parse_words(re.sub(r" ?[-\N{EN DASH}] ?", "-", text))
    if len(words) > MAX_WINDOWS:
        raise ValueError(f"there are {len(words)} windows; the limit is {MAX_WINDOWS}")
    return tuple(dict.fromkeys(map(_parse_window, words)))


def _parse_window(text: str) -> Window:
    if match := _WINDOW.fullmatch(text):
        opens, closes = (int(match[at]) * 3600 + int(match[at + 1]) * 60 for at in (1, 3))
        if opens == closes:
            raise ValueError(f"{text!r} has no length; for always, write 00:00-24:00")
        if opens < DAY_SECONDS and closes <= DAY_SECONDS:
            return Window(opens, (closes - opens) % DAY_SECONDS or DAY_SECONDS)
    raise ValueError(f"{text!r} is not two times of day, such as 02:00-06:00 or 22:00-05:30")
