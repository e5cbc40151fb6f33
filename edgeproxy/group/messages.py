"""What cells say to each other, as msgpack under /v1/. Add fields only with defaults."""

from enum import IntEnum
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.asking import Motive
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.head import Head

HELLO = "/v1/hello"
ITEM = "/v1/item"
SCOPED_ITEM = "/v1/scoped-item"
"""Apart, since a cell that knows no scopes would overlook one and fetch from the wrong origin."""
PURGE = "/v1/purge"
INVALIDATE = "/v1/invalidate"
REPORT = "/v1/report"
PLAN = "/v1/plan"

MAX_MESSAGE_BYTES = 256 << 20

Message = TypeVar("Message")

encode = msgspec.msgpack.encode


class MalformedMessage(Exception):
    pass


def decode(raw: bytes, kind: type[Message]) -> Message:
    try:
        return msgspec.msgpack.decode(raw, type=kind)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedMessage(f"sent a malformed message: {error}") from None


class Hello(Struct, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=100)]
    instance: str
    """Random, and new at each start."""
    origin: str
    capacity: Annotated[int, Meta(ge=0)]
    requests: int = 0
    """Viewers' requests since the start."""


class Fetching(IntEnum):
    """When the sibling that is asked should go to the origin."""

    NEVER = 0
    TO_REFRESH = 1
    """Only if it holds a copy that is too old."""
    ALWAYS = 2


class Ask(Struct, kw_only=True):
    """For one item. The answer is a stream of frames."""

    scope: bytes = b""
    target: bytes
    fields: list[Pair]
    slice_index: Annotated[int, Meta(ge=0, lt=1 << 32)]
    version: int | None
    ranged: bool
    fetching: Fetching
    heartbeat_seconds: Annotated[float, Meta(gt=0)]
    motive: Motive = Motive.DEMAND


class Offer(Struct, kw_only=True, tag="offer"):
    """The item's bytes follow."""

    head: Head
    age: float
    """Stands in for `head.born`, so that clocks need not agree."""
    outcome: Outcome
    personal: list[Pair]
    """Only if this very Ask caused the fetch."""


class Relayed(Struct, kw_only=True, tag="relayed"):
    """The origin's unshareable response to this very Ask. Its body follows."""

    status: int
    reason: bytes
    fields: list[Pair]
    length: int | None


class Lacking(Struct, kw_only=True, tag="lacking"):
    pass


Reply = Offer | Relayed | Lacking


class Invalidate(Struct):
    resources: list[bytes]
