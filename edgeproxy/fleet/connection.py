"""The Redis client's connections, made as the cell's others are, and only kept to a primary."""

import asyncio
from typing import Any

from redis.asyncio import Connection
from redis.exceptions import ResponseError

from edgeproxy.network.connecting import Server

_FROM_A_REPLICA = "against a read only replica", "instance state changed"


class RegistryConnection(Connection):
    def __init__(self, *, server: Server, **options: Any) -> None:
        super().__init__(**options)
        self._server = server

    async def _connect(self) -> None:
        reader = asyncio.StreamReader()
        transport = await self._server.connect(protocol := asyncio.StreamReaderProtocol(reader))
        self._reached = str(transport.get_extra_info("peername", ("",))[0])
        self._reader = reader
        self._writer = asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())

    async def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().read_response(*arguments, **options)
        except ResponseError as error:
            # After a failover, the name or the balancer leads new connections to the new primary.
            if any(words in str(error) for words in _FROM_A_REPLICA):
                self._server.resolver.shun(self._server.address.host, self._reached)
                await self.disconnect(nowait=True)
            raise
