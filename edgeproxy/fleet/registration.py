"""A cell's entry in the registry, through which it and its siblings find each other."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from edgeproxy.errors import describe_os_error
from edgeproxy.fleet.registry import Registry, RegistryError
from edgeproxy.group.auth import Keyring
from edgeproxy.group.discovery import MemberList, Pacer, of_listening_kind
from edgeproxy.observe.status import CellSummary
from edgeproxy.units import Address, parse_address

log = logging.getLogger(__name__)

_SUBJECT = b"address"


@dataclass(eq=False, repr=False)
class Registration:
    _registry: Registry
    _member_list: MemberList
    _keyring: Keyring
    _address: Address
    _summarise: Callable[[], CellSummary]
    _digest: bytes = b""
    _has_warned: bool = False
    _strangers: int = 0

    async def run(self, pacer: Pacer, asked: asyncio.Event) -> None:
        """Checks in again and again, and sets `asked` after the first attempt."""
        while True:
            try:
                await self._check_in()
            except RegistryError as error:
                if not self._has_warned:
                    log.warning("%s; the known members stay", error)
                self._registry.up, self._has_warned = False, True
            else:
                if self._has_warned:
                    log.info("the registry %s answers again", self._registry.url)
                self._registry.up, self._has_warned = True, False
            self._member_list.update()
            asked.set()
            await pacer.pause()

    async def leave(self) -> None:
        if self._registry.up:
            summary = self._summarise()
            with suppress(RegistryError):
                await self._registry.leave(summary.group, summary.name)

    async def _check_in(self) -> None:
        if self._address.is_wildcard:
            host = await _own_host_towards(self._registry, self._address)
            self._address = Address(host, self._address.port)
        summary = self._summarise()
        summary.address = str(self._address)
        own = self._keyring.seal(_SUBJECT, summary.address.encode())
        self._digest, members = await self._registry.check_in(summary, own, self._digest)
        if members is None:
            return
        opened = [self._keyring.unseal(_SUBJECT, each) for each in members]
        if self._strangers != (strangers := opened.count(None)) and strangers:
            log.warning(
                "%d cells that are registered under the group %r do not share its secret",
                *(strangers, summary.group),
            )
        self._strangers = strangers
        addresses = {parse_address(each.decode()) for each in opened if each is not None}
        self._member_list.note(self._registry.url, addresses - {self._address})


async def _own_host_towards(registry: Registry, listening: Address) -> str:
    other = registry.url.address
    try:
        host = of_listening_kind(await registry.resolver.addresses_of(other.host), listening)[0]
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # Connecting a datagram socket chooses a route, and sends nothing.
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((host, other.port))
            return str(probe.getsockname()[0])
    except OSError as error:
        why = describe_os_error(error)
        raise RegistryError(f"the registry at {other} cannot be reached: {why}") from None
