"""The question that the cache is asked, and the answers that it gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.fill import Fill
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import resource_key
from edgeproxy.rules.request import RequestFields


@dataclass(frozen=True, slots=True)
class Want:
    """One item, wanted for a viewer, a sibling or a plan."""

    target: bytes
    fields: RequestFields
    slice_index: int = 0
    version: int | None = None
    """Set for the later slices of a response, which must match the first, fresh or not."""
    ranged: bool = False
    """The object is or may be large, so the origin is asked for the slice alone."""
    use_siblings: bool = True
    use_origin: bool = True

    @property
    def resource(self) -> bytes:
        return resource_key(self.target)


class Found(NamedTuple):
    head: Head
    slice_index: int
    content: bytes | Fill
    outcome: Outcome
    personal: list[Pair] = []  # noqa: RUF012 - never changed


class Body(Protocol):
    async def read(self) -> bytes:
        """The next bytes, or b"" at the proper end. Raises UpstreamError if it is cut."""

    def close(self) -> None: ...


class Relay(NamedTuple):
    """A response that is not for sharing. Whoever receives it must close its body."""

    status: int
    reason: bytes
    fields: Fields
    length: int | None
    body: Body
    via_sibling: bool = False


class Unavailable(Exception):
    """None of the places that the Want allows can supply the item."""
