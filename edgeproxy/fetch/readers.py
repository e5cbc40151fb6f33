"""Where in each resource responses are being read, which tells what fetches are still for."""

from msgspec import Struct

from edgeproxy.fetch.item_request import ItemRequest


class Reading(Struct, eq=False):
    """One response's place in an object. Its reader moves it on."""

    request: ItemRequest
    first: int
    """The slice that it is sending."""
    last: int
    """The furthest that it has looked ahead to."""


class Readers:
    def __init__(self) -> None:
        self._by_resource: dict[bytes, list[Reading]] = {}

    def add(self, reading: Reading) -> None:
        self._by_resource.setdefault(reading.request.resource, []).append(reading)

    def remove(self, reading: Reading) -> None:
        (listed := self._by_resource[reading.request.resource]).remove(reading)
        if not listed:
            del self._by_resource[reading.request.resource]

    def of(self, resource: bytes) -> list[Reading]:
        return self._by_resource.get(resource, [])
