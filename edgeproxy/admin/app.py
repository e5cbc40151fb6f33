"""The admin port, with its routes for metrics and health."""

from collections.abc import Callable

import msgspec
from aiohttp import web
from aiohttp.typedefs import Middleware
from prometheus_client.aiohttp import make_aiohttp_handler

from edgeproxy.observe.metrics import make_registry
from edgeproxy.observe.stats import Stats
from edgeproxy.observe.status import CellStatus


def json_answer(value: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")


def make_admin_app(
    stats: Stats, status: Callable[[], CellStatus], guard: Middleware
) -> web.Application:
    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        if status().ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="starting or stopping\n")

    app = web.Application(middlewares=[guard])
    app.router.add_get("/healthz", alive)
    app.router.add_get("/readyz", ready)
    app.router.add_get("/metrics", make_aiohttp_handler(make_registry(stats, status)))
    return app
