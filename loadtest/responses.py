"""A response as a viewer got it: which cache outcome it names, and whether its body is right."""

import re
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from http.client import HTTPMessage

from xxhash import xxh3_128

from edgeproxy.demo.catalogue import MAX_SECONDS, MAX_TITLES, Catalogue
from edgeproxy.demo.traced import read_file
from edgeproxy.observe.outcome import Outcome

MAX_REMEMBERED = 200_000

_OURS = re.compile(rf"\s*edgeproxy;.*\bdetail=({'|'.join(Outcome)})\s*")


class BadResponse(Exception):
    """The message names no URL, so that Locust's table of errors stays short."""


@dataclass(frozen=True)
class Response:
    status: int
    headers: HTTPMessage
    length: int
    digest: bytes
    body: bytes
    """Empty unless it was asked to be kept."""
    seconds: float


Check = Callable[[Response], None]
"""Raises BadResponse."""


def outcome_of(headers: HTTPMessage) -> str:
    """The nearest cache's. Another make's is hit or miss, so that it can be compared."""
    nearest = ",".join(headers.get_all("Cache-Status", [])).rpartition(",")[2]  # RFC 9211
    if ours := _OURS.fullmatch(nearest):
        return ours[1]
    said = nearest.partition(";")[2] or headers.get("X-Cache-Status") or headers.get("X-Cache")
    if not said:
        return "unknown"
    return "hit" if re.search(r"(?<![a-z=])hit\b", said, re.IGNORECASE) else "miss"


def check_status(response: Response, span: range | None) -> None:
    if response.status != (200 if span is None else 206):
        raise BadResponse(f"status {response.status}")
    if span is not None:
        stated = response.headers.get("Content-Range", "").partition("/")[0]
        if stated != f"bytes {span.start}-{span.stop - 1}" or response.length != len(span):
            raise BadResponse("wrong range")


def check_traced(target: str, seed: int, size: int, span: range | None, got: Response) -> None:
    check_status(got, span)
    _require(got.digest == _traced_digest(target, seed, range(size) if span is None else span))


def check_video(path: str, seed: int, got: Response) -> None:
    check_status(got, None)
    _require(got.digest == _video_digest(path, seed))


class Witness:
    """For a real origin, whose bytes are not known: one version of a URL has one body."""

    def __init__(self) -> None:
        self._digests: OrderedDict[int, bytes] = OrderedDict()

    def check(self, url: str, span: range | None, never_changes: bool, got: Response) -> None:
        if span is None and 200 < got.status < 400 and got.status != 206:
            return
        check_status(got, span)
        version = got.headers.get("ETag") or got.headers.get("Last-Modified") or ""
        if never_changes or (version and not version.startswith("W/")):
            name = hash((url, span, "" if never_changes else version))
            first = self._digests.setdefault(name, got.digest)
            if len(self._digests) > MAX_REMEMBERED:
                self._digests.popitem(last=False)
            _require(got.digest == first)


def _require(is_right: bool) -> None:
    if not is_right:
        raise BadResponse("wrong body")


def _digest(pieces: Iterable[bytes]) -> bytes:
    digest = xxh3_128()
    for piece in pieces:
        digest.update(piece)
    return digest.digest()


@lru_cache(MAX_REMEMBERED)
def _traced_digest(target: str, seed: int, span: range) -> bytes:
    return _digest(read_file(target, seed, span.start, span.stop))


@lru_cache(MAX_REMEMBERED)
def _video_digest(path: str, seed: int) -> bytes | None:
    # A segment's bytes depend neither on the number of titles nor on their length.
    segment = Catalogue(MAX_TITLES, MAX_SECONDS, seed).find(path)
    return None if segment is None else _digest(segment.read(0, segment.size))
