"""The status page and its JSON on the admin port, and what siblings ask for theirs."""

import asyncio
from collections.abc import Awaitable, Callable
from urllib.parse import unquote_to_bytes

from aiohttp import web
from aiohttp.typedefs import Handler

from edgeproxy.admin.app import json_answer
from edgeproxy.admin.status import page
from edgeproxy.admin.status.explain import Explainer
from edgeproxy.admin.status.item_map import ItemMapper
from edgeproxy.admin.status.overview import Overview
from edgeproxy.admin.status.queries import SingleFlight
from edgeproxy.admin.status.views import Explanation
from edgeproxy.group import messages
from edgeproxy.group.port import Answerer
from edgeproxy.observe.status import CellStatus
from edgeproxy.server.parsing import HttpError

StatusSource = Callable[[], CellStatus]


def _as_json(source: Callable[[], Awaitable[object]]) -> Handler:
    async def handle(_: web.Request) -> web.Response:
        return json_answer(await source())

    return handle


class StatusRoutes:
    def __init__(
        self, overview: Overview, mapper: ItemMapper, explainer: Explainer, status: StatusSource
    ) -> None:
        self._explainer, self._fleet = explainer, overview.fleet_status
        self._status = status
        self._view, self._map = SingleFlight(overview.view), SingleFlight(mapper.draw)
        self.answerers: dict[str, Answerer] = {
            messages.HEALTH: overview.answer_health,
            messages.WANTED: mapper.answer_wanted,
            messages.ITEM_STATUSES: mapper.answer_item_statuses,
            messages.RESOURCE_STATUS: self._explainer.answer_resource_status,
        }

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/", self._page)
        app.router.add_get("/api/v1/status", _as_json(self._own))
        app.router.add_get("/api/v1/fleet", _as_json(self._fleet))
        app.router.add_get("/api/v1/group", _as_json(self._view))
        app.router.add_get("/api/v1/map", _as_json(self._map))
        app.router.add_get("/api/v1/explain", self._explanation_json)

    async def _own(self) -> CellStatus:
        return self._status()

    async def _explanation_json(self, request: web.Request) -> web.Response:
        explanation = await self._explain(request)
        if explanation is None:
            raise HttpError(400, "name what to explain, as in ?url=/film.mp4")
        return json_answer(explanation)

    async def _page(self, request: web.Request) -> web.Response:
        """The whole page, or the part that its script asks for."""
        match request.query.get("part"):
            case "group":
                html = page.group_part(await self._view())
            case "map":
                html = page.map_part(await self._map())
            case "cell":
                html = page.cell_part(self._status())
            case _:
                view, item_map = await asyncio.gather(self._view(), self._map())
                html = page.whole(self._status(), view, item_map, await self._question(request))
        return web.Response(text=html, content_type="text/html", headers=page.HEADERS)

    async def _question(self, request: web.Request) -> page.Question:
        typed = request.query.get("url", "")
        try:
            return page.Question(typed, await self._explain(request), "")
        except HttpError as refusal:
            return page.Question(typed, None, str(refusal))

    async def _explain(self, request: web.Request) -> Explanation | None:
        try:
            # Not from the decoded query, since a key's bytes need not be UTF-8.
            for parameter in request.rel_url.raw_query_string.split("&"):
                if parameter.startswith("key="):
                    key = unquote_to_bytes(parameter.removeprefix("key="))
                    return await self._explainer.explain_key(key)
            url = request.query.get("url", "").strip()
            return await self._explainer.explain_url(url) if url else None
        except ValueError as error:
            raise HttpError(400, str(error)) from None
