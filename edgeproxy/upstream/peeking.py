"""Reads a short body that is yet to be passed on."""

from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.upstream.response import Body, UpstreamResponse


async def read_if_short(response: UpstreamResponse) -> bytes | None:
    """The whole body, unless it is longer than a slice. The response can still be passed on."""
    parts, size = [], 0
    try:
        while size <= SLICE_BYTES and (content := await response.body.read()):
            parts.append(content)
            size += len(content)
    except BaseException:
        response.body.close()
        raise
    response.body = _BegunBody(whole := b"".join(parts), response.body)
    return whole if size <= SLICE_BYTES else None


class _BegunBody:
    def __init__(self, begun: bytes, rest: Body) -> None:
        self._begun, self._rest = begun, rest

    async def read(self) -> bytes:
        begun, self._begun = self._begun, b""
        return begun or await self._rest.read()

    def close(self) -> None:
        self._rest.close()
