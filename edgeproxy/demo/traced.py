"""A trace's objects as files of the test origin. Any byte can be made, and checked, by itself."""

import random
import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from urllib.parse import quote

from xxhash import xxh3_64_intdigest, xxh3_128_digest, xxh3_128_hexdigest

from edgeproxy.demo.catalogue import Resource

_RENAMED = "/_trace/"
_LONGEST_TARGET = 2000
_BLOCK_BYTES = 1 << 16
_NOISE_BYTES = 1 << 20
_CACHING = "public, max-age=86400"
_SEGMENT = r"(?!\.\.?(?:[/?]|\Z))[\w.~!$&'()*+,=:@-]+"
# What no cache or server rewrites, and none takes for another target.
_PLAIN_TARGET = re.compile(rf"/(?:{_SEGMENT}(?:/|(?=\?)|\Z))*+(?:\?[\w.~!$&'()*+,;=:@/%-]+)?", re.A)


def target_of(url: str) -> str:
    """Maps a trace's key, which may be any text, to a request target that no other key gets."""
    is_short = len(url) <= _LONGEST_TARGET
    if (
        is_short
        and _PLAIN_TARGET.fullmatch(url)
        and not (url.startswith(_RENAMED) or "CMCD=" in url)
    ):
        return url
    encoded = url.encode(errors="surrogatepass")
    return f"{_RENAMED}{xxh3_128_hexdigest(encoded)}/{quote(encoded[-40:], safe='')}.bin"


def shrunk(size: int, divisor: int) -> int:
    return -(-size // divisor)


def read_file(target: str, seed: int, start: int, stop: int) -> Iterator[bytes]:
    """Yields a file's bytes. A block is a hash of its file and index, then noise picked by it."""
    for index in range(start // _BLOCK_BYTES, -(-stop // _BLOCK_BYTES)):
        stamp = xxh3_128_digest(f"{index} {target}".encode(), seed)
        at, offset = xxh3_64_intdigest(stamp) % _NOISE_BYTES, index * _BLOCK_BYTES
        block = stamp + _noise()[at : at + _BLOCK_BYTES - len(stamp)]
        yield block[max(start - offset, 0) : stop - offset]


@cache
def _noise() -> bytes:
    return random.Random(0).randbytes(_NOISE_BYTES + _BLOCK_BYTES)


class TracedFiles:
    def __init__(self, urls: Iterable[str], sizes: Iterable[int], seed: int) -> None:
        self.sizes = dict(zip(map(target_of, urls), sizes, strict=True))
        self._seed = seed

    def find(self, target: str) -> Resource | None:
        size = self.sizes.get(target)
        if size is None:
            return None
        read = partial(read_file, target, self._seed)
        return Resource(size, "application/octet-stream", _CACHING, f'"{self._seed}-{size}"', read)
