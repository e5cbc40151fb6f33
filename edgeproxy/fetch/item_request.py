"""The question that the cache is asked, and the answers that it gives."""

from msgspec import Struct

from edgeproxy.fetch.fill import Fill
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.waiting import Priority
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.plugin import Segment
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.ranges import MAX_OBJECT_BYTES, ByteRange, first_run
from edgeproxy.rules.request import RequestFields
from edgeproxy.upstream.parsing import InterimHandler
from edgeproxy.upstream.pool import SentRequest
from edgeproxy.upstream.response import UpstreamResponse


class Forwarding(Struct, gc=False):
    """What Cache-Status says of a request that goes beyond this cell's store."""

    reason: ForwardReason | None = None
    origin_status: int | None = None


class ItemRequest(Struct, eq=False):
    """A request for one item, from a viewer, a sibling, a plan or a prefetch."""

    to: Destination
    fields: RequestFields
    slice_index: int = 0
    version: int | None = None
    """The version that a response began with, which its later slices must have, fresh or not."""
    ranged: bool = False
    """Whether the origin is asked for slices alone, as the object is or may be large."""
    use_siblings: bool = True
    use_origin: bool = True
    on_interim: InterimHandler | None = None
    motive: Motive = Motive.DEMAND
    for_sibling: bool = False
    is_counted: bool = False
    """Whether the policy has heard of this request already."""
    is_ahead: bool = False
    """Whether its reader has yet to reach the slice."""
    forwarding: Forwarding | None = None
    """Where to note why a viewer's first slice was not simply a hit."""
    slices_wanted: int = 1
    """How many slices, from this one on, are worth asking the origin for at once."""
    is_loose: bool = False
    """Whether `version` is one that the first release would not recognise."""
    offset: int = 0
    """Where in the slice its reader begins. The answer may lack the bytes before that."""
    awaited_end: int | None = None
    """Where in the object its reader stops, if it is known to."""
    likely_size: int | None = None
    """A guess at the size of an object that is asked for whole."""
    told: Priority | None = None
    """Its class, as the sibling that asked has last said."""
    segment: Segment | None = None
    sent: SentRequest | None = None
    """The origin request for it, if that has had a head start."""

    @property
    def priority(self) -> Priority:
        if self.told is not None:
            return self.told
        if self.motive is Motive.READ_AHEAD:
            return Priority.READ_AHEAD
        if self.motive is not Motive.DEMAND:
            return Priority.BACKGROUND
        return Priority.READ_AHEAD if self.is_ahead else Priority.VIEWER

    @property
    def home_slice(self) -> int:
        """The slice that decides the home: the first, unless the object can be fetched in parts."""
        return self.slice_index if self.ranged else 0

    def aim_at(self, wanted: tuple[ByteRange, ...], link: OriginLink) -> None:
        """Makes it the request for the slice in which the first of a viewer's ranges begins."""
        first, last = wanted[0].first, wanted[0].last
        if first is None:
            self.awaited_end = 1  # Only the head is needed, to learn the length.
        elif len(wanted) == 1 and first // SLICE_BYTES == self.slice_index:
            self.offset = first % SLICE_BYTES
            self.awaited_end = last + 1 if last is not None and last < MAX_OBJECT_BYTES else None
        self.ranged, self.slices_wanted = True, first_run(wanted[0], link.shortest_run(self.offset))

    def accepts(self, head: Head, now: float) -> bool:
        """Whether a copy will do as it is: fresh, or of the version that a response began with."""
        if self.version is not None:
            return head.version == self.version
        return is_fresh(head, self.fields, now) and not reaches_past(head, self.fields)

    @property
    def resource(self) -> bytes:
        return self.to.resource


class LookupResult(Struct, frozen=True):
    """An item that was found, whose content may still be arriving."""

    head: Head
    slice_index: int
    content: bytes | Fill
    outcome: Outcome
    personal: list[Pair] = []


Answer = LookupResult | UpstreamResponse
"""What an ItemRequest gets: the item, or a response that is for this request alone."""
