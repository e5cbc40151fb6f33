"""The fleet's members, plans and purges, in Redis or Valkey."""

import asyncio
import hashlib
import os
from collections.abc import Awaitable
from typing import Any, NamedTuple

import msgspec

from edgeproxy.config import Config
from edgeproxy.errors import UserError, one_line, printable
from edgeproxy.fleet import scripts
from edgeproxy.group.messages import PURGE_ID_BYTES
from edgeproxy.network.connecting import Server
from edgeproxy.network.resolver import Resolver
from edgeproxy.network.tls import verifying_context
from edgeproxy.observe.status import CellSummary

TIMEOUT_SECONDS = 2.0
SLOWEST_BYTES_A_SECOND = 500_000
BULK_SECONDS = 15.0
MAX_CONNECTIONS = 8
PLAN_SECONDS = 86_400
IDS_A_PAGE = 1000
START = b"0"
_PURGES = f"{scripts.PREFIX}purges"


class RegistryError(Exception):
    pass


class Members(NamedTuple):
    digest: bytes
    sealed_addresses: list[bytes] | None
    """The members' addresses, or None if the digest is the one that the caller knew."""


class Registry:
    """The registry's client. Every call can raise RegistryError, and none waits for long."""

    def __init__(self, config: Config, resolver: Resolver) -> None:
        # Only a cell of a fleet pays for these imports.
        from aiocache import RedisCache
        from aiocache.serializers import NullSerializer
        from redis.asyncio import BlockingConnectionPool
        from redis.exceptions import NoScriptError, RedisError

        from edgeproxy.fleet.connection import Primary, RegistryConnection

        assert config.registry is not None
        if os.environ.get("AIOCACHE_DISABLE") == "1":
            raise UserError("AIOCACHE_DISABLE=1 would silence the registry; unset it")
        self.url = url = config.registry
        self.resolver = resolver
        self.up = False
        self._failures = (RedisError, OSError, UnicodeError)
        self._unknown_script = NoScriptError
        tls = verifying_context(config.registry_ca_file, also_system=True) if url.tls else None
        options = {
            "connection_class": RegistryConnection,
            "primary": Primary(Server(url.address, resolver, tls)),
            "username": url.user,
            "socket_timeout": None,
            "protocol": 2,
        }
        self._cache = RedisCache(
            serializer=NullSerializer(encoding=None),
            endpoint=url.address.host,
            port=url.address.port,
            db=url.database,
            password=config.registry_password,
            timeout=None,
            pool_max_size=MAX_CONNECTIONS,
            connection_pool_class=BlockingConnectionPool,
            connection_pool_kwargs=options,
        )

    async def close(self) -> None:
        await self._cache.client.aclose()

    async def check_in(self, summary: CellSummary, sealed_address: bytes, digest: bytes) -> Members:
        arguments = (summary.group, summary.name, sealed_address, msgspec.json.encode(summary))
        answer = await self._script(scripts.CHECK_IN, *arguments, digest)
        return Members(answer[0], answer[1] if len(answer) > 1 else None)

    async def leave(self, group: str, name: str) -> None:
        await self._script(scripts.LEAVE, group, name)

    async def cells(self) -> list[CellSummary]:
        """The cells that have checked in lately. One whose summary cannot be read is left out."""
        cells = []
        listed = await self._script(scripts.CELLS, seconds=BULK_SECONDS)
        for silent_seconds, encoded in zip(listed[::2], listed[1::2], strict=True):
            try:
                cell = msgspec.json.decode(encoded, type=CellSummary)
            except (msgspec.DecodeError, ValueError):
                continue
            cell.silent_seconds = silent_seconds
            cell.up = silent_seconds < scripts.SILENT_SECONDS
            cells.append(cell)
        return sorted(cells, key=lambda cell: (cell.group, cell.name))

    async def store_plan(self, group: str, sealed: bytes) -> None:
        key, seconds = f"{scripts.PREFIX}plan:{group}", _time_for(sealed)
        await self._command("set", key, sealed, PLAN_SECONDS, seconds=seconds)

    async def load_plan(self, group: str) -> bytes | None:
        sealed = await self._command("get", f"{scripts.PREFIX}plan:{group}", seconds=BULK_SECONDS)
        return None if sealed is None else bytes(sealed)

    async def publish(self, purge_id: bytes, order: bytes) -> None:
        await self._script(scripts.PUBLISH, purge_id, order, seconds=_time_for(order))

    async def remembers(self, cursor: bytes) -> bool:
        return bool(await self._command("xrange", _PURGES, cursor, cursor))

    async def purge_ids(self, cursor: bytes, wait: float = 0) -> tuple[bytes, list[bytes]]:
        """The next cursor, and a page of the purge ids after this one."""
        commands = self._cache.client.pipeline(transaction=False)
        # A write that changes nothing, or this connection could wait at a replica for good.
        commands.delete(f"{scripts.PREFIX}nothing")
        commands.xread({_PURGES: cursor}, IDS_A_PAGE, int(1000 * wait) or None)
        _, streams = await self._answer(commands.execute(), wait + TIMEOUT_SECONDS)
        if not streams:
            return cursor, []
        [(_, entries)] = streams
        ids = (fields.get(b"id", b"") for _, fields in entries)
        return entries[-1][0], [each for each in ids if len(each) == PURGE_ID_BYTES]

    async def orders(self, ids: list[bytes], max_bytes: int) -> list[bytes | None]:
        """The orders of as many of the first ids as fit, and of at least one."""
        found = await self._script(scripts.ORDERS, max_bytes, *ids, seconds=BULK_SECONDS)
        return [order or None for order in found]

    async def note_taken(self, cell: str, ids: list[bytes]) -> None:
        await self._script(scripts.NOTE_TAKEN, cell, *ids)

    async def taken_by(self, purge_id: bytes) -> set[str]:
        cells = await self._command("smembers", f"{scripts.PREFIX}taken:".encode() + purge_id)
        return {cell.decode(errors="replace") for cell in cells}

    async def _script(self, source: str, *values: object, seconds: float = TIMEOUT_SECONDS) -> Any:
        digest = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()
        try:
            return await self._command("evalsha", digest, 0, *values, seconds=seconds)
        except RegistryError as error:
            if not isinstance(error.__cause__, self._unknown_script):
                raise
        return await self._command("eval", source, 0, *values, seconds=seconds)

    async def _command(self, name: str, *values: object, seconds: float = TIMEOUT_SECONDS) -> Any:
        return await self._answer(self._cache.raw(name, *values), seconds)

    async def _answer(self, asking: Awaitable[Any], seconds: float) -> Any:
        try:
            async with asyncio.timeout(seconds):
                return await asking
        except TimeoutError:
            raise RegistryError(f"the registry {self.url} did not answer in time") from None
        except self._failures as error:
            why = printable(one_line(error))[:300]
            raise RegistryError(f"the registry {self.url} failed: {why}") from error


def _time_for(payload: bytes) -> float:
    return TIMEOUT_SECONDS + len(payload) / SLOWEST_BYTES_A_SECOND
