"""Cells behind a slow link to the scripted origin, and what that origin was asked for."""

from contextlib import asynccontextmanager

from tests.support.links import Link
from tests.support.origin import FRESH

SETTLED = FRESH | {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
"""The fields of a file that is not growing."""
LAYOUTS = ["lone", "group", "tls"]


@asynccontextmanager
async def behind_link(cells, origin, certificates, layout, *, rate, round_trip, **settings):
    secure = {"tls": certificates.server} if layout == "tls" else {}
    async with Link(origin.port, rate=rate, round_trip=round_trip, **secure) as link:
        settings |= {"origin": link.url} | (certificates.for_origin if secure else {})
        is_group = layout == "group"
        yield (
            await cells.group(3, **settings) if is_group else [await cells.start(**settings)],
            link,
        )


def spans_asked(origin, path):
    """The start and stop of each range, in order."""
    ranges = (each.headers.get("range") for each in origin.requests if each.target == path)
    pairs = (each.removeprefix("bytes=").split("-") for each in ranges if each)
    return [(int(first), int(last) + 1) for first, last in pairs]


async def all_settled(group):
    for cell in group * 2:
        await cell.settled()
