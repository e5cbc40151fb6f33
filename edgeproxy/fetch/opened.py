"""What asking the origin or a sibling gives: a head, and a body that is still to come."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec import Struct

from edgeproxy.fetch.fill import Fill
from edgeproxy.observe.outcome import Outcome
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.head import Head
from edgeproxy.upstream.response import Body, UpstreamResponse


class Beginning(NamedTuple):
    """The bytes of a slice that a seek has skipped. Nothing is asked for until `body` is read."""

    fill: Fill
    body: Body


class CacheableResponse(Struct, frozen=True):
    """A response that can be shared."""

    head: Head
    personal: list[Pair]
    outcome: Outcome
    body: Body
    first_slice: int = 0
    end_slice: int | None = None
    """The first slice that is not to be read from this body; None to read on to its end."""
    changed: bool = True
    """Whether an item's file is to be written again, though it holds the same bytes."""
    ends_with_tcp: bool = False
    is_part: bool = False
    """Whether the body ends where `end_slice` begins, or before that with the object."""
    offset: int = 0
    """Where in the first slice the body begins."""
    beginning: Beginning | None = None


Opened = CacheableResponse | UpstreamResponse
Opening = Callable[[], Awaitable[Opened]]
