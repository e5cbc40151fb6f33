"""The question that the cache is asked, and the answers that it gives."""

from msgspec import Struct

from edgeproxy.fetch.fill import Fill
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.request import RequestFields
from edgeproxy.upstream.connection import InterimHandler, UpstreamError


class Forwarding(Struct, gc=False):
    """What Cache-Status says of a request that goes beyond this cell's store."""

    reason: ForwardReason | None = None
    origin_status: int | None = None


class ItemRequest(Struct, frozen=True):
    """One item, wanted for a viewer, a sibling or a plan."""

    to: Destination
    fields: RequestFields
    slice_index: int = 0
    version: int | None = None
    """Set for the later slices of a response, which must match the first, fresh or not."""
    ranged: bool = False
    """The object is or may be large, so the origin is asked for the slice alone."""
    use_siblings: bool = True
    use_origin: bool = True
    on_interim: InterimHandler | None = None
    motive: Motive = Motive.DEMAND
    for_sibling: bool = False
    is_noted: bool = False
    """The policy has heard of this request already."""
    forwarding: Forwarding | None = None
    """To be filled in, for a viewer's first slice."""

    @property
    def home_slice(self) -> int:
        """An object that cannot be fetched in parts stays together at its first slice's home."""
        return self.slice_index if self.ranged else 0

    @property
    def resource(self) -> bytes:
        return self.to.resource


class LookupResult(Struct, frozen=True):
    head: Head
    slice_index: int
    content: bytes | Fill
    outcome: Outcome
    personal: list[Pair] = []


class CannotValidate(UpstreamError):
    """No origin answers, and the copy that is held must not be used without asking one."""


class Unavailable(Exception):
    """None of the places that the ItemRequest allows can supply the item."""
