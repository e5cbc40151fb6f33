"""The ways in which packagers name a title's manifest and its segments."""

from collections.abc import Callable
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

_WORDS = ("the", "long", "night", "river", "of", "glass", "a", "winter", "road", "home", "2")
_HEIGHTS = (240, 360, 540, 720, 1080)


class Style(NamedTuple):
    manifest: Callable[[int], str]
    segment: Callable[[int, int | None, int, int, float], str]
    """Is given the title, the rung or None for sound, its kbit/s, and the number and the time."""
    has_sound_apart: bool = False


def _hashed(title: int) -> str:
    return xxh3_64_hexdigest(str(title).encode())


def _slug(title: int) -> str:
    words = [_WORDS[int(digit, 16) % len(_WORDS)] for digit in _hashed(title)[: 1 + title % 4]]
    return "-".join([*words, f"s{title // 10:02}e{title % 10:02}"])


def _by_time(title: int, rung: int | None, kbit: int, _: int, begins: float) -> str:
    # Frames of sound do not divide a segment evenly.
    ticks = round(begins * 48000 / 1024) * 1024 if rung is None else round(begins * 90000)
    return (
        f"/{_hashed(title)}.ism/dash/{'audio' if rung is None else 'video'}={kbit}000-{ticks}.dash"
    )


STYLES = {
    "folders": Style(
        lambda title: f"/titles/{title}/master.m3u8",
        lambda title, _, kbit, number, __: f"/titles/{title}/{kbit}k/{number}.m4s",
    ),
    "names": Style(
        lambda title: f"/vod/{_slug(title)}.m3u8",
        lambda title, rung, _, number, __: (
            f"/vod/{_slug(title)}_{_HEIGHTS[rung or 0]}p_{number + 1:05}.ts"
        ),
    ),
    "streams": Style(
        lambda title: f"/v/{_hashed(title)}/manifest.mpd",
        lambda title, rung, _, number, __: (
            f"/v/{_hashed(title)}/chunk-stream{5 if rung is None else rung}-{number + 1:05}.m4s"
        ),
        has_sound_apart=True,
    ),
    "times": Style(lambda title: f"/{_hashed(title)}.ism/.mpd", _by_time, has_sound_apart=True),
    "queries": Style(
        lambda title: f"/play.m3u8?id={title}",
        lambda title, rung, _, number, __: f"/play?sq={number}&id={title}&itag={133 + (rung or 0)}",
    ),
}
