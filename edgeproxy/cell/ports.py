"""Listening sockets, and aiohttp servers on them."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack

from aiohttp import web

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.server.listener import BACKLOG
from edgeproxy.server.port import Port
from edgeproxy.units import Address

IDLE_SECONDS = 75
SHUTDOWN_SECONDS = 1
LONGEST_LINE = 8190
LONGEST_ADMIN_LINE = 65536
"""The admin port's longest request line: a viewer's longest target, percent-encoded."""


def listen_on(address: Address, flag: str) -> socket.socket:
    try:
        choices = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        # A name with both kinds of address, such as localhost, means IPv4 to most clients.
        family, *_, place = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        both = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(place, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        why = describe_os_error(error)
    except UnicodeError:
        why = "the name is not valid"
    raise UserError(f"cannot listen on {address} ({flag}): {why}")


def address_of(listening: socket.socket) -> Address:
    return Address(*listening.getsockname()[:2])


async def serve_app(
    stops: AsyncExitStack,
    app: web.Application,
    listening: socket.socket,
    secured: Callable[[asyncio.Protocol], asyncio.Protocol] = lambda plain: plain,
    longest_line: int = LONGEST_LINE,
) -> None:
    runner = web.AppRunner(
        app,
        access_log=None,
        max_line_size=longest_line,
        auto_decompress=False,
        handler_cancellation=True,
        keepalive_timeout=IDLE_SECONDS,
        shutdown_timeout=SHUTDOWN_SECONDS,
    )
    await runner.setup()
    stops.push_async_callback(runner.cleanup)
    handlers = runner.server
    assert handlers is not None
    stops.push_async_callback(Port(listening, lambda: secured(handlers())).close)
