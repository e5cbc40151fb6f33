"""What reading a manifest gives, and its limits: a few bytes can describe URLs without end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

from msgspec import Struct

from edgeproxy.jobs.orders import MAX_ORDER_BYTES, MAX_PREFETCH_URLS
from edgeproxy.routing.urls import HttpUrl, check_length

MAX_MANIFEST_BYTES = 8_000_000
MAX_EXPANDED_BYTES = 4 * MAX_ORDER_BYTES

Variables = frozenset[tuple[str, str]]
"""The names and values that an HLS playlist has defined."""


class Named(NamedTuple):
    url: str
    is_manifest: bool = False


class Listed(Struct, frozen=True, gc=False):
    """A segment, as its manifest lists it."""

    url: str
    seconds: float = 0.0
    start: int = 0
    stop: int | None = None
    """The end of its byte range, or None if it is the whole file."""
    available_at: float = 0.0
    """When a live origin will have it, in seconds since 1970."""


class Track(Struct):
    """One rendition."""

    ladder: str = ""
    """What it has in common with the tracks that a player may switch to."""
    bitrate: int = 0
    """Bits a second, or 0 if the manifest does not say."""
    playlist: str | None = None
    """The HLS playlist that lists its segments, if that is another."""
    segments: list[Listed] = []
    initialization: Listed | None = None
    is_live: bool = False
    is_indexed: bool = False
    """Whether it is one file, whose segments only an index inside it lists."""


class Manifest(NamedTuple):
    named: list[Named]
    """Each URL once, in the manifest's order."""
    variables: Variables = frozenset()
    """What the playlists among them may import."""
    tracks: tuple[Track, ...] = ()
    good_until: float = inf
    """When it is to be read again, as its segments follow from the time."""


class ManifestError(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


def check_size(manifest: bytes | bytearray, limit: int = MAX_MANIFEST_BYTES) -> None:
    if len(manifest) > limit:
        raise ValueError(f"the manifest is larger than {limit} bytes")


@contextmanager
def on_line(line: int) -> Iterator[None]:
    """Gives a place to the errors that have none yet."""
    try:
        yield
    except ManifestError:
        raise
    except ValueError as error:
        raise ManifestError(line, error) from None


class Findings:
    """The URLs and tracks found in one manifest so far."""

    def __init__(self, pause: Callable[[], None]) -> None:
        self.named: dict[Named, None] = {}
        self.tracks: list[Track] = []
        self.good_until = inf
        self.pause = pause
        """Is called at every small step, so that the reading thread can give way."""
        self._count = self._bytes = self._expanded = 0

    def add(self, url: HttpUrl | None, is_manifest: bool = False) -> str | None:
        """Takes None for what nobody fetches by HTTP, such as a key for a DRM system to find."""
        self.pause()
        self._count += 1
        text = None
        if url is not None:
            check_length(url.target)
            text = str(url)
            self._bytes += len(text)
            self.named[Named(text, is_manifest)] = None
        if self._count > MAX_PREFETCH_URLS or self._bytes > MAX_ORDER_BYTES:
            raise ValueError(f"it names over {MAX_PREFETCH_URLS} URLs or {MAX_ORDER_BYTES} bytes")
        return text

    def spend(self, size: int) -> None:
        """Counts text that is about to be made or read again, which may never become a URL."""
        self.pause()
        self._expanded += size
        if self._expanded > MAX_EXPANDED_BYTES:
            raise ValueError(f"it expands to over {MAX_EXPANDED_BYTES} bytes")
