"""Keeps names' addresses and the group's members on disk, for a start while DNS is down."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from ipaddress import ip_address
from typing import TypeVar

import msgspec

from edgeproxy.network.resolver import Resolver
from edgeproxy.store.directory import ADDRESSES, MEMBERS
from edgeproxy.store.disk import Disk
from edgeproxy.units import Address, parse_address

log = logging.getLogger(__name__)

S = TypeVar("S")
T = TypeVar("T")

SAVE_EVERY_SECONDS = 10
"""The least time between two saves, as some names have other addresses at every look-up."""


# Both are part of the disk format: add fields only with defaults.
class _Addresses(msgspec.Struct):
    names: dict[str, list[str]]


class _Members(msgspec.Struct):
    members: list[str]


async def _load(disk: Disk, file: str, kind: type[S], read: Callable[[S], T]) -> T | None:
    try:
        saved = await disk.read(partial(disk.directory.load, file))
        return read(msgspec.json.decode(saved, type=kind)) if saved else None
    except (msgspec.DecodeError, ValueError):
        log.warning("%s is damaged, and is passed over", file)
        return None


async def saved_members(disk: Disk) -> list[Address]:
    found = await _load(disk, MEMBERS, _Members, lambda s: list(map(parse_address, s.members)))
    return found or []


def save_members(disk: Disk, members: list[Address]) -> None:
    encoded = msgspec.json.encode({"format": 1, "members": list(map(str, members))})
    disk.change(partial(disk.directory.save, MEMBERS, encoded))


async def restore_addresses(resolver: Resolver, disk: Disk) -> None:
    def checked(saved: _Addresses) -> dict[str, list[str]]:
        return {name: [str(ip_address(a)) for a in found] for name, found in saved.names.items()}

    resolver.restore(await _load(disk, ADDRESSES, _Addresses, checked) or {})


async def keep_addresses(resolver: Resolver, disk: Disk) -> None:
    def save() -> None:
        resolver.changed.clear()
        encoded = msgspec.json.encode(_Addresses(resolver.known))
        disk.change(partial(disk.directory.save, ADDRESSES, encoded))

    try:
        while await resolver.changed.wait():
            save()
            await asyncio.sleep(SAVE_EVERY_SECONDS)
    finally:
        if resolver.changed.is_set():
            save()
