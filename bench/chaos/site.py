"""The origin's files. Every version's bytes can be worked out again, to check a body against."""

import random
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import inf
from time import monotonic

from tests.support.origin import FRAMINGS, MIB, File, Request

FILES, FILES_A_TITLE = 1500, 5
_KINDS = ({}, {}, {"ranges": False}, {"etag": None}, *FRAMINGS.values())
_FILM_EVERY = 61


@dataclass(eq=False)
class Asset:
    path: str
    title: str
    size: int
    options: dict[str, object]
    caching: str
    closes: bool
    """The connection ends with the response."""
    varies: bool
    version: int = 1
    failed_at: float = -inf
    """When the origin last failed a request for it on purpose, or the link did."""


@lru_cache(maxsize=2 * FILES)
def body_of(asset: Asset, version: int, variant: str) -> bytes:
    # Every other change keeps the length, so that only the validator tells the two apart.
    seed = f"{asset.path} {version} {variant if asset.varies else ''}"
    return random.Random(seed).randbytes(asset.size + version // 2)


class Site:
    def __init__(self, seed: int) -> None:
        self._rng = rng = random.Random(seed)
        self.assets = [_asset(number, rng) for number in range(FILES)]
        self.large = [asset for asset in self.assets if asset.size > MIB]
        self._by_path = {asset.path: asset for asset in self.assets}
        # The slow viewers, who choose evenly among the large files, ask for most of those.
        shares = (0.1 if asset.size > MIB else 1 for asset in self.assets)
        self._weights = list(accumulate(s / rank**1.1 for rank, s in enumerate(shares, 1)))
        self.failing_share = 0.0

    def pick(self, rng: random.Random) -> Asset:
        return rng.choices(self.assets, cum_weights=self._weights)[0]

    def note_broken_link(self) -> None:
        for asset in self.assets:
            asset.failed_at = monotonic()

    async def answer(self, request: Request) -> None:
        request.origin.requests.clear()
        asset, variant = self._by_path[request.target], request.headers.get("x-variant", "")
        headers = {
            "Cache-Control": asset.caching,
            "Cache-Tag": asset.title,
            "X-Version": asset.version,
            **({"Vary": "X-Variant"} if asset.varies else {}),
            **({"Connection": "close"} if asset.closes else {}),
        }
        body = body_of(asset, asset.version, variant)
        if self._rng.random() >= self.failing_share:
            await File(body, headers, **{"etag": f'"{asset.version}"'} | asset.options)(request)
            return
        asset.failed_at = monotonic()
        if "range" in request.headers or self._rng.random() < 0.5:
            await request.reply(status=503)
        else:
            unframed = bool(asset.options.get("unframed"))
            request.start(200, headers, None if "chunked" in asset.options else len(body), unframed)
            await request.write(body[: len(body) // 2])
            # Nobody could tell an orderly close from the end of such a body.
            request.reset() if unframed else request.hang_up()


def _asset(number: int, rng: random.Random) -> Asset:
    size, kind = rng.randrange(200, 20_000), rng.choice(_KINDS)
    if number % 40 == 25:
        size = rng.randrange(MIB, 3 * MIB)
    elif number % _FILM_EVERY == 0 and number > 200:
        size, kind = rng.randrange(6 * MIB, 10 * MIB), _KINDS[number // _FILM_EVERY % len(_KINDS)]
    title = f"title-{number % (FILES // FILES_A_TITLE)}"
    caching = "no-store" if number % 13 == 12 else f"max-age={2 if number % 10 == 7 else 3600}"
    return Asset(
        f"/{title}/{number}", title, size, kind, caching, number % 9 == 4, number % 11 == 3
    )
