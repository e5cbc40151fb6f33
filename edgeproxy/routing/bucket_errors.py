"""A bucket's errors, which can echo the key id and session token. Only their code is used."""

import asyncio
import re
from contextlib import closing, suppress

from edgeproxy.observe.logs import Warnings
from edgeproxy.rules.fields import Fields
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import Body, UpstreamResponse

MAX_ERROR_BYTES = 16 * 1024
MAX_ERROR_SECONDS = 2
"""How long a viewer is kept waiting for an error's code, which only the log needs."""

_KEPT_FIELD = re.compile(
    rb"access-control-.*|cache-control|content-range|date|expires|location|retry-after|vary"
    rb"|x-amz-request-id"
)
_CODE = re.compile(rb"<Code>([A-Za-z]{1,64})</Code>")
_REFUSALS = (301, 400, 401, 403)
"""A wrong region can give 301 or 400, and an expired token 400."""
_ADVICE = {
    "AccessDenied": "the key needs s3:GetObject, and s3:ListBucket for a missing object to be 404",
    "AuthorizationHeaderMalformed": "check the region",
    "ExpiredToken": "renew the credentials file and reload, or restart with new variables",
    "InvalidAccessKeyId": "check the access key id, and any session token",
    "InvalidToken": "check the session token",
    "NoSuchBucket": "check the bucket's name",
    "PermanentRedirect": "the origin must be the endpoint of the bucket's region",
    "RequestTimeTooSkewed": "check this machine's clock",
    "SignatureDoesNotMatch": "check the secret key, and that no proxy changes the Host or path",
}


class BucketErrors:
    def __init__(self, url: OriginUrl, region: str) -> None:
        self._url, self._region, self._warnings = url, region, Warnings(__name__)

    async def screen(self, response: UpstreamResponse) -> UpstreamResponse:
        """The response as others may see it. An error or a redirect loses its body."""
        status = response.status
        if status < 300 or status == 304:
            return response
        code = await _code_in(response.body)
        if status in _REFUSALS or code in _ADVICE:
            # Each piece of advice is limited apart, so that missing objects hide no other trouble.
            advice = _ADVICE.get(code, "check the route's s3 settings and the key's rights")
            template = f"the bucket %s answered %d (%s) to a request signed for %s; {advice}"
            self._warnings.warn(template, self._url, status, code or "no code", self._region)
        kept = [pair for pair in response.fields.pairs if _KEPT_FIELD.fullmatch(pair[0].lower())]
        fields = Fields([*kept, (b"Content-Length", b"0")])
        return UpstreamResponse(status, response.reason, fields, 0, _NoBody())


async def _code_in(body: Body) -> str:
    """Reads a short body to its end, which keeps its connection, and closes it."""
    text = b""
    with closing(body), suppress(UpstreamError, TimeoutError):
        async with asyncio.timeout(MAX_ERROR_SECONDS):
            while len(text) < MAX_ERROR_BYTES and (content := await body.read()):
                text += content[: MAX_ERROR_BYTES - len(text)]
    found = _CODE.search(text)
    return found[1].decode() if found else ""


class _NoBody:
    async def read(self) -> bytes:
        return b""

    def close(self) -> None:
        """There is nothing left to release."""
