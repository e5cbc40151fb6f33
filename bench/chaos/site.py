"""The origin's files. Every version's bytes can be worked out again, to check a body against."""

import random
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import inf
from time import monotonic

from tests.support.origin import MIB, File, Request

FILES, FILES_A_TITLE = 1500, 5
_KINDS = ({}, {}, {}, {"ranges": False}, {"chunked": True}, {"etag": None})


@dataclass(eq=False)
class Asset:
    path: str
    title: str
    size: int
    options: dict[str, object]
    max_age: int
    varies: bool
    version: int = 1
    failed_at: float = -inf
    """When the origin last failed a request for it on purpose."""


@lru_cache(maxsize=2 * FILES)
def body_of(asset: Asset, version: int, variant: str) -> bytes:
    # Every other change keeps the length, so that only the validator tells the two apart.
    seed = f"{asset.path} {version} {variant if asset.varies else ''}"
    return random.Random(seed).randbytes(asset.size + version // 2)


class Site:
    def __init__(self, seed: int) -> None:
        self._rng = rng = random.Random(seed)
        self.assets = [_asset(number, rng) for number in range(FILES)]
        self._by_path = {asset.path: asset for asset in self.assets}
        self._weights = list(accumulate(1 / (rank + 1) ** 0.9 for rank in range(FILES)))
        self.failing_share = 0.0

    def pick(self, rng: random.Random) -> Asset:
        return rng.choices(self.assets, cum_weights=self._weights)[0]

    async def answer(self, request: Request) -> None:
        request.origin.requests.clear()
        asset, variant = self._by_path[request.target], request.headers.get("x-variant", "")
        headers = {
            "Cache-Control": f"max-age={asset.max_age}",
            "Cache-Tag": asset.title,
            "X-Version": asset.version,
            **({"Vary": "X-Variant"} if asset.varies else {}),
        }
        body = body_of(asset, asset.version, variant)
        if self._rng.random() >= self.failing_share:
            await File(body, headers, **{"etag": f'"{asset.version}"'} | asset.options)(request)
            return
        asset.failed_at = monotonic()
        if "range" in request.headers or self._rng.random() < 0.5:
            await request.reply(status=503)
        else:
            request.start(200, headers, len(body))
            await request.write(body[: len(body) // 2])
            request.hang_up()


def _asset(number: int, rng: random.Random) -> Asset:
    size = rng.randrange(200, 20_000)
    if number % 40 == 25:
        size = rng.randrange(MIB, 3 * MIB)
    elif number % 500 == 150:
        size = rng.randrange(9 * MIB, 10 * MIB)
    title = f"title-{number % (FILES // FILES_A_TITLE)}"
    max_age = 2 if number % 10 == 7 else 3600
    return Asset(f"/{title}/{number}", title, size, rng.choice(_KINDS), max_age, number % 11 == 3)
