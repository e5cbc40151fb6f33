"""What the cache knows of a response, apart from its body."""

import msgspec

from edgeproxy.rules.fields import Fields, deserialise
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.ranges import says_it_is_a_part


class Head(msgspec.Struct, kw_only=True, gc=False):
    """A response's metadata. It goes to disk and to siblings: add fields only with defaults."""

    status: int
    reason: bytes
    block: bytes
    """The shareable fields, serialised, without Age and without those that frame the body."""
    length: int | None
    """The length of the whole body. None until a response of unannounced length has ended."""
    version: int
    """A number that identifies the body. Slices may be joined only if they agree on it."""
    strong: bool
    """Whether the version comes from validators. If not, it belongs to a single fetch."""
    sliceable: bool
    """Whether single slices of this version can be fetched from the origin."""
    vary: tuple[bytes, ...]
    variant: bytes
    storable: bool
    open_to_authorized: bool
    """Whether it may answer requests with Authorization (RFC 9111 section 3.5)."""
    born: float
    """When, by this cell's clock, the response's age was zero."""
    lifetime: float
    never_stale: bool
    stale_while_revalidate: int
    stale_if_error: int
    stale_if_unreachable: int = 0
    end_is_proven: bool = False
    """Whether the body's end is trusted. The first release could take a cut under TLS for it."""
    is_loose: bool = False
    """Whether the first release would number this version otherwise, or not at all."""
    suits_any_coding: bool = False
    """Whether it is uncompressed media that varies on Accept-Encoding, and so serves nearly all."""

    @property
    def is_of_a_part(self) -> bool:
        """Whether the fields say that the body is a part. Only the first release stored such."""
        block = self.block.lower()
        may_be = b"content-range" in block or b"multipart/byteranges" in block
        return may_be and says_it_is_a_part(self.fields(), self.length)

    def fields(self) -> Fields:
        return deserialise(self.block)

    def stale_from(self, moment: float) -> "Head":
        lifetime = min(self.lifetime, max(moment - self.born, 0))
        return msgspec.structs.replace(self, lifetime=lifetime)

    @property
    def slice_count(self) -> int:
        """The number of slices in the body: 1 as long as the length is unknown."""
        return max(-(-(self.length or 0) // SLICE_BYTES), 1)

    def slice_size(self, slice_index: int) -> int:
        """The bytes in a slice or, as long as the length is unknown, the most that it can hold."""
        if self.length is None:
            return SLICE_BYTES
        return max(min(self.length - slice_index * SLICE_BYTES, SLICE_BYTES), 0)

    def is_last_slice(self, slice_index: int) -> bool:
        return self.length is not None and (slice_index + 1) * SLICE_BYTES >= self.length
