"""The Redis client's connections, made as the cell's others are, and only kept to a primary."""

import asyncio
from dataclasses import dataclass
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import ResponseError

from edgeproxy.network.connecting import Server

_FROM_A_REPLICA = "against a read only replica", "instance state changed", "Link with MASTER"


@dataclass
class Primary:
    """The registry's primary server, and what the connections to it share."""

    server: Server
    failovers: int = 0


class RegistryConnection(Connection):
    """A connection to the primary. After a failover, a name or a balancer leads to the new one."""

    def __init__(self, *, primary: Primary, **options: Any) -> None:
        super().__init__(**options)
        self._primary = primary
        self._failovers = primary.failovers

    async def _connect(self) -> None:
        reader, self._failovers = asyncio.StreamReader(), self._primary.failovers
        protocol = asyncio.StreamReaderProtocol(reader)
        transport = await self._primary.server.connect(protocol)
        self._reached = str(transport.get_extra_info("peername", ("",))[0])
        self._reader = reader
        self._writer = asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())

    async def send_packed_command(self, *arguments: Any, **options: Any) -> None:
        if self._failovers != self._primary.failovers:
            await self.disconnect(nowait=True)
        await super().send_packed_command(*arguments, **options)

    async def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().read_response(*arguments, **options)
        except ResponseError as error:
            if any(words in str(error) for words in _FROM_A_REPLICA):
                server = self._primary.server
                server.resolver.shun(server.address.host, self._reached)
                self._primary.failovers += 1
            raise
