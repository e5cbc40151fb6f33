"""The routes of the admin port that show and set the policy's controls, such as tenants' bids."""

import asyncio
from dataclasses import dataclass
from time import monotonic

from aiohttp import web
from msgspec import Struct

from edgeproxy.admin.app import json_answer
from edgeproxy.admin.job_routes import read_order
from edgeproxy.errors import describe_os_error, did_you_mean
from edgeproxy.placement.plan import CurrentPlan
from edgeproxy.planning.controls import ControlBook
from edgeproxy.planning.rounds import PlanningRounds
from edgeproxy.planning.worker_messages import SET_PREFIX
from edgeproxy.plugin import Control
from edgeproxy.server.parsing import HttpError

PLAN_WAIT_SECONDS = 10.0
"""How long an answer waits for the plan that uses the new value."""
_LOOK_EVERY_SECONDS = 0.02


class _Setting(Struct, forbid_unknown_fields=True):
    value: float


@dataclass(eq=False, repr=False)
class ControlRoutes:
    _book: ControlBook
    _rounds: PlanningRounds
    _current: CurrentPlan

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/api/v1/controls", self._list)
        for route in ("/api/v1/controls/{name}", "/api/v1/controls/{name}/{of:.+}"):
            app.router.add_get(route, self._show)
            app.router.add_put(route, self._set)
            app.router.add_delete(route, self._hand_back)

    async def _list(self, _: web.Request) -> web.Response:
        policy = self._rounds.policy
        controls = list(map(self._described, policy.controls))
        return json_answer({"policy": policy.choice.policy, "controls": controls})

    async def _show(self, request: web.Request) -> web.Response:
        return json_answer(self._described(self._control(request)))

    async def _set(self, request: web.Request) -> web.Response:
        value = (await read_order(request, _Setting)).value
        control = self._control(request)
        if not control.least <= value <= control.most:
            bounds = f"from {control.least:g} to {control.most:g}"
            raise HttpError(400, f"{_label(control)} must be {bounds}, not {value}")
        return await self._order(control, value)

    async def _hand_back(self, request: web.Request) -> web.Response:
        return await self._order(self._control(request), None)

    async def _order(self, control: Control, value: float | None) -> web.Response:
        try:
            # A caller that hangs up must not leave the order saved, but not in force.
            setting = self._book.set(self._rounds.policy.choice.policy, control, value)
            unreached = await asyncio.shield(setting)
        except OSError as error:
            why = describe_os_error(error)
            raise HttpError(
                507, f"nothing has changed, as the order was not saved: {why}"
            ) from None
        deadline = monotonic() + PLAN_WAIT_SECONDS
        while not (answer := self._described(control))["in_force"] and monotonic() < deadline:
            await asyncio.sleep(_LOOK_EVERY_SECONDS)
        return json_answer(answer | {"unreached": unreached}, 200 if answer["in_force"] else 202)

    def _control(self, request: web.Request) -> Control:
        name, of = request.match_info["name"], request.match_info.get("of", "")
        policy = self._rounds.policy
        paths = {_path(each.name, each.of): each for each in policy.controls}
        if (path := _path(name, of)) in paths:
            return paths[path]
        words = f"the policy {policy.choice.policy!r} has no control"
        if not paths:
            raise HttpError(404, f"{words}s")
        raise HttpError(404, f"{words} {path!r}{did_you_mean(path, paths)}")

    def _described(self, control: Control) -> dict[str, object]:
        plan, policy = self._current.plan, self._rounds.policy.choice.policy
        value = self._book.values(policy, [control]).get((control.name, control.of))
        figures = {each.name: each.value for each in plan.figures if each.of == control.of}
        return {
            "name": control.name,
            "of": control.of,
            "least": control.least,
            "most": control.most,
            "value": value,
            "in_force": figures.pop(SET_PREFIX + control.name, None) == value,
            "plan": plan.version,
            "figures": figures,
        }


def _path(name: str, of: str) -> str:
    return f"{name}/{of}" if of else name


def _label(control: Control) -> str:
    return f"the {control.name} of {control.of!r}" if control.of else f"the {control.name}"
