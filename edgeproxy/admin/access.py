"""Who may use which route of the admin port."""

import hmac
from base64 import b64decode

from aiohttp import web
from aiohttp.typedefs import Handler

from edgeproxy.admin.app import json_answer
from edgeproxy.server.parsing import HttpError
from edgeproxy.units import Address

OPEN_ROUTES = frozenset(("/metrics", "/healthz", "/readyz"))
READING_ROUTES = frozenset(
    ("/", *(f"/api/v1/{name}" for name in ("status", "fleet", "group", "map", "explain")))
)
"""The routes that only show something. Any other is an operator's, whether or not it exists."""

_SIGNS_OF_A_PROXY = ("Via", "Forwarded", "X-Forwarded-For")
# A browser sends one of these with every POST and DELETE, and no page can stop it.
_SIGNS_OF_A_PAGE = ("Origin", "Sec-Fetch-Site")


class AccessControl:
    def __init__(self, listening: Address, token: bytes | None) -> None:
        self.token = token
        self._is_loopback = listening.is_loopback

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        is_reading = request.path in READING_ROUTES
        try:
            if is_reading:
                self._admit_reader(request)
            elif request.path not in OPEN_ROUTES:
                self._admit_operator(request)
            return await handler(request)
        except HttpError as refusal:
            response = json_answer({"error": str(refusal)}, refusal.status)
            if refusal.status == 401:
                scheme = "Basic" if is_reading else "Bearer"
                response.headers["WWW-Authenticate"] = f'{scheme} realm="edgeproxy"'
            return response

    def _admit_reader(self, request: web.Request) -> None:
        if self._is_loopback and _names_this_machine(request):
            return
        self._require_token(_bearer(request) or _password(request))

    def _admit_operator(self, request: web.Request) -> None:
        if any(name in request.headers for name in _SIGNS_OF_A_PAGE):
            raise HttpError(403, "a web page may not use this route")
        is_direct = not any(name in request.headers for name in _SIGNS_OF_A_PROXY)
        if self.token is None and self._is_loopback and is_direct and _names_this_machine(request):
            return
        # Never a password, which a browser would add to any page's request.
        self._require_token(_bearer(request))

    def _require_token(self, given: bytes) -> None:
        if self.token is None:
            raise HttpError(
                403,
                "without an admin_token, only the cell's own machine may do this: "
                "directly, and by its address or as localhost",
            )
        if not hmac.compare_digest(given, self.token):
            raise HttpError(401, "the admin token is missing or wrong")


def _names_this_machine(request: web.Request) -> bool:
    """Whether Host is local. A page could point its own domain at 127.0.0.1 (DNS rebinding)."""
    host = request.headers.get("Host", "").lower()
    host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return "." not in host or host.endswith(".localhost") or Address(host, 0).ip is not None


def _credentials(request: web.Request, scheme: str) -> bytes:
    given, _, value = request.headers.get("Authorization", "").partition(" ")
    return value.encode(errors="surrogateescape") if given.lower() == scheme else b""


def _bearer(request: web.Request) -> bytes:
    return _credentials(request, "bearer")


def _password(request: web.Request) -> bytes:
    try:
        return b64decode(_credentials(request, "basic")).partition(b":")[2]
    except ValueError:
        return b""
