"""What reading a manifest gives, and its limits: a few bytes can describe URLs without end."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from edgeproxy.jobs.orders import MAX_ORDER_BYTES, MAX_PREFETCH_URLS
from edgeproxy.routing.urls import HttpUrl, check_length

MAX_MANIFEST_BYTES = 8_000_000
MAX_EXPANDED_BYTES = 4 * MAX_ORDER_BYTES

Variables = frozenset[tuple[str, str]]
"""The names and values that an HLS playlist has defined."""


class Named(NamedTuple):
    url: str
    is_manifest: bool = False


class Manifest(NamedTuple):
    named: list[Named]
    """Each URL once, in the manifest's order."""
    variables: Variables = frozenset()
    """What the playlists among them may import."""


class ManifestError(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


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
    """The URLs found in one manifest so far, each once."""

    def __init__(self) -> None:
        self.named: dict[Named, None] = {}
        self._count = self._bytes = self._expanded = 0

    def add(self, url: HttpUrl | None, is_manifest: bool = False) -> None:
        """Takes None for what nobody fetches by HTTP, such as a key for a DRM system to find."""
        self._count += 1
        if url is not None:
            check_length(url.target)
            text = str(url)
            self._bytes += len(text)
            self.named[Named(text, is_manifest)] = None
        if self._count > MAX_PREFETCH_URLS or self._bytes > MAX_ORDER_BYTES:
            raise ValueError(f"it names over {MAX_PREFETCH_URLS} URLs or {MAX_ORDER_BYTES} bytes")

    def spend(self, size: int) -> None:
        """Counts text that is about to be made or read again, which may never become a URL."""
        self._expanded += size
        if self._expanded > MAX_EXPANDED_BYTES:
            raise ValueError(f"it expands to over {MAX_EXPANDED_BYTES} bytes")
