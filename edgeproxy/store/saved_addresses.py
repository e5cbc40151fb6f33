"""Keeps the resolver's answers in the cache directory, for a start while DNS is down."""

import asyncio
import logging
from functools import partial
from ipaddress import ip_address

import msgspec

from edgeproxy.network.resolver import Resolver
from edgeproxy.store.directory import ADDRESSES
from edgeproxy.store.disk import Disk

log = logging.getLogger(__name__)

SAVE_EVERY_SECONDS = 10
"""The least time between two saves, as some names have other addresses at every look-up."""


class _Saved(msgspec.Struct):
    """The file's content. It is part of the disk format: add fields only with defaults."""

    names: dict[str, list[str]]


async def restore_addresses(resolver: Resolver, disk: Disk) -> None:
    if saved := await disk.read(partial(disk.directory.load, ADDRESSES)):
        try:
            names = msgspec.json.decode(saved, type=_Saved).names
            resolver.restore({name: [str(ip_address(a)) for a in names[name]] for name in names})
        except (msgspec.DecodeError, ValueError):
            log.warning("%s is damaged, and is passed over", ADDRESSES)


async def keep_addresses(resolver: Resolver, disk: Disk) -> None:
    def save() -> None:
        resolver.changed.clear()
        encoded = msgspec.json.encode(_Saved(resolver.known))
        disk.change(partial(disk.directory.save, ADDRESSES, encoded))

    try:
        while await resolver.changed.wait():
            save()
            await asyncio.sleep(SAVE_EVERY_SECONDS)
    finally:
        if resolver.changed.is_set():
            save()
