"""What the connections of one listener have in common."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

from edgeproxy.observe.logs import Warnings
from edgeproxy.server.exchange import Handler
from edgeproxy.server.parsing import RequestHeaders, parse_headers
from edgeproxy.server.trust import QUIET_SECONDS, Caller, TrustedProxies
from edgeproxy.turn import Turn

LINGER_SECONDS = 2.0
SHARED_HEADS, MAX_SHARED_HEAD_BYTES = 1024, 1024


class Connection(Protocol):
    def drain(self) -> None:
        """Closes once the responses under way have been sent."""

    def check_progress(self, elapsed: float) -> None:
        """Times a quiet connection out. It is called for all in turn, so none needs a timer."""

    def reset(self) -> None: ...


@dataclass
class ServerState:
    handler: Handler
    max_connections: int
    header_timeout: float
    viewer_timeout: float
    tunnel_timeout: float
    proxies: TrustedProxies | None = None
    proxy_protocol: bool = False
    connections: set[Connection] = field(default_factory=set)
    further_streams: int = 0
    """The HTTP/2 responses under way beside another. Each costs as much as a connection."""
    turn: Turn = field(default_factory=Turn)
    none_left: asyncio.Event = field(default_factory=asyncio.Event)
    warnings: Warnings = field(default_factory=lambda: Warnings(__name__, QUIET_SECONDS))
    _parse_shared: Callable[..., RequestHeaders] = field(
        default_factory=lambda: lru_cache(SHARED_HEADS)(parse_headers)
    )

    @property
    def room(self) -> int:
        return self.max_connections - len(self.connections) - self.further_streams

    def parser_for(self, caller: Caller | None, block: bytes) -> Callable[..., RequestHeaders]:
        """Proxies spread the fields that a viewer repeats over all their connections."""
        is_shared = caller and caller.node.is_trusted and len(block) <= MAX_SHARED_HEAD_BYTES
        return self._parse_shared if is_shared else parse_headers

    def forget(self, connection: Connection) -> None:
        self.connections.discard(connection)
        if not self.connections:
            self.none_left.set()

    def reset_all(self) -> None:
        for connection in list(self.connections):
            connection.reset()
