"""What cells say to each other, as msgpack under /v<version>/<kind>.

Within a version, add kinds freely and fields only with defaults. A release that needs a new version
must still speak the one before, so that a group can be upgraded cell by cell.
"""

import zlib
from enum import IntEnum
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.placement.sightings import MAX_UNTOLD, Sighting
from edgeproxy.plugin import Segment
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES

VERSIONS: tuple[int, ...] = (2,)
LOOSE_VERSIONS, SCHEDULING, TITLES = 1, 2, 3
"""What cells know beyond the first release, which states no revision: loose versions and schemes;
then read-ahead, classes and claims on the backhaul; then viewers' places in titles."""
REVISION = TITLES

HELLO = "hello"
ITEM = "item"
ITEM_PRIORITY = "item-priority"
CLAIMS = "claims"
FAR_LINK = "far-link"
READER_LEFT = "reader-left"
SIGHTINGS = "sightings"
INVALIDATE = "invalidate"
PURGE = "purge"
PURGE_IDS = "purge-ids"
PURGE_ORDERS = "purge-orders"
REPORT = "report"
PLAN = "plan"
LATEST_PLAN = "latest-plan"
CONTROLS = "controls"
SUMMARY = "summary"
HEALTH = "vitals"
WANTED = "wanted"
ITEM_STATUSES = "standings"
RESOURCE_STATUS = "testimony"

PURPOSES = {
    HELLO: "probe",
    REPORT: "report",
    **dict.fromkeys((PLAN, LATEST_PLAN), "plan"),
    **dict.fromkeys((INVALIDATE, PURGE, PURGE_IDS, PURGE_ORDERS), "purge"),
}
"""The label of each kind of message in edgeproxy_cluster_sent_bytes_total."""

MAX_MESSAGE_BYTES = 256 << 20
PURGE_ID_BYTES = 8

Message = TypeVar("Message")

encode = msgspec.msgpack.encode


class Status(IntEnum):
    """The status of a refusal. These stay the same in every version."""

    MALFORMED = 400
    NEW_TICKET = 401
    STRANGER = 403
    UNKNOWN_KIND = 404
    BUSY = 429
    OTHER_VERSIONS = 505
    UNRECORDED = 507


class MalformedMessage(Exception):
    pass


def versions_spoken() -> str:
    return " ".join(map(str, VERSIONS))


def pack(encoded: bytes) -> bytes:
    """Compresses a report or a plan. A large one belongs in a thread."""
    return zlib.compress(encoded, 1)


def unpack(packed: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        encoded = inflater.decompress(packed, MAX_MESSAGE_BYTES)
    except zlib.error:
        raise MalformedMessage("sent a garbled message") from None
    if not inflater.eof:
        raise MalformedMessage("sent a truncated or oversized message")
    return encoded


def decode(raw: bytes, kind: type[Message]) -> Message:
    try:
        return msgspec.msgpack.decode(raw, type=kind)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedMessage(f"sent a malformed message: {error}") from None


class Hello(Struct, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=100)]
    instance: str
    """A random word, new at each start."""
    origin: str
    capacity: Annotated[int, Meta(ge=0)]
    requests: int = 0
    """Viewers' requests since the start."""
    purges: int = 0
    """The position of its purge log's end."""
    plan: tuple[int, str] = (0, "")
    """The version and planner of the plan in force."""
    policy: str = ""
    """The policy that made it."""
    revision: int = 0
    choice: str = ""
    """A digest of the cell's own policy and options."""
    controls: str = ""
    """A digest of the orders for controls that it knows, if any."""


class Fetching(IntEnum):
    """When the sibling that is asked should go to the origin."""

    NEVER = 0
    TO_REFRESH = 1
    """It fetches only to refresh a copy that it holds."""
    ALWAYS = 2


class Urgency(Struct, array_like=True):
    """The class of a query just now. It is sent again whenever that changes."""

    query_id: int
    priority: Annotated[int, Meta(ge=0, le=2)]


class LinkFigures(Struct, array_like=True):
    """What the sender knows of the link to the item's origin."""

    bandwidth: Annotated[float, Meta(ge=1, le=1e15)] | None
    round_trip: Annotated[float, Meta(ge=0, le=1e9)] | None


class FarLink(Struct):
    """News that an origin is in use, and so far away that a connection should be kept ready."""

    origin: str
    figures: LinkFigures


Sightings = Annotated[list[Sighting], Meta(max_length=MAX_UNTOLD)]


class ItemQuery(Struct, kw_only=True):
    """A request for one item. The answer is a stream of frames."""

    scope: bytes = b""
    target: bytes
    fields: list[Pair]
    slice_index: Annotated[int, Meta(ge=0, lt=1 << 32)]
    version: int | None
    ranged: bool
    fetching: Fetching
    heartbeat_seconds: Annotated[float, Meta(gt=0)]
    motive: Motive = Motive.DEMAND
    slices_wanted: Annotated[int, Meta(ge=1)] = 1
    revision: int = 0
    offset: Annotated[int, Meta(ge=0, lt=SLICE_BYTES)] = 0
    """Where in the slice the asker begins to read."""
    awaited_end: Annotated[int, Meta(gt=0)] | None = None
    likely_size: Annotated[int, Meta(ge=0)] | None = None
    urgency: Urgency | None = None
    link: LinkFigures | None = None
    segment: Segment | None = None
    sightings: Sightings = []


class ItemFound(Struct, kw_only=True, tag="offer"):
    """The reply that an item's bytes follow."""

    head: Head
    age: float
    """The copy's age. It stands in for `head.born`, so that clocks need not agree."""
    outcome: Outcome
    personal: list[Pair]
    """The fields that may not be shared, if this very query caused the fetch."""
    offset: Annotated[int, Meta(ge=0, lt=SLICE_BYTES)] = 0
    """Where in the slice the bytes begin: at 0, or at the query's offset."""
    link: LinkFigures | None = None


class ItemPassed(Struct, kw_only=True, tag="relayed"):
    """The origin's unshareable response to this very query. Its body follows."""

    status: int
    reason: bytes
    fields: list[Pair]
    length: int | None


class ItemMissing(Struct, kw_only=True, tag="lacking"):
    origin_is_away: bool = False


Reply = ItemFound | ItemPassed | ItemMissing


class Invalidate(Struct):
    resources: list[bytes]


class ReportWanted(Struct):
    max_items: Annotated[int, Meta(gt=0)]


class LoggedPurge(Struct):
    id: Annotated[bytes, Meta(min_length=PURGE_ID_BYTES, max_length=PURGE_ID_BYTES)]
    order: bytes | None
    """The encoded order, or None if it is too old to be remembered."""


class PurgeIds(Struct):
    """The ids in a purge log after the position asked for."""

    instance: str
    through: int
    joined: bytes
