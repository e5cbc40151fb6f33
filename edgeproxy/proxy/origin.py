"""Requests to the origin. This is the only way there, and it leads nowhere else."""

import ssl
from collections.abc import AsyncIterator
from time import perf_counter

from edgeproxy.config import Config
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.proxy.want import Relay
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.pool import Pool, Response


class Origin:
    def __init__(self, config: Config, name: str, instance: str, stats: Stats) -> None:
        self.url = config.origin
        self.base_path = self.url.base_path.encode()
        self.via = f"1.1 {name} (edgeproxy)".encode()
        self.stats = stats
        self._loop_mark = f"edgeproxy-{instance}".encode()
        self._warnings = Warnings(__name__)
        self._pool = Pool(
            self.url.address,
            host=self.url.authority,
            connect_timeout=config.connect_timeout,
            read_timeout=config.origin_timeout,
            tls=_tls_context(config) if self.url.tls else None,
        )

    def has_sent(self, request: Fields) -> bool:
        """Whether the request is one of ours that has come back (RFC 8586)."""
        return self._loop_mark in (request.get(b"cdn-loop") or b"")

    async def request(
        self,
        method: bytes,
        target: bytes,
        fields: list[Pair],
        body: bytes | AsyncIterator[bytes] = b"",
        length: int | None = None,
    ) -> Relay:
        fields = [*fields, (b"Via", self.via), (b"CDN-Loop", self._loop_mark)]
        path = target if target == b"*" else self.base_path + target
        self.stats.origin_requests += 1
        began = perf_counter()
        try:
            response = await self._pool.request(method, path, fields, body, length=length)
        except UpstreamError as error:
            self.note_failure(error)
            raise
        if method == b"GET":
            self.stats.origin_delay.add(perf_counter() - began)
        end_to_end = Fields(response.fields.end_to_end())
        content = _CountedBody(response, self)
        return Relay(response.status, response.reason, end_to_end, response.length, content)

    def note_failure(self, error: UpstreamError) -> None:
        self.stats.origin_failures += 1
        self._warnings.warn("the origin %s %s", self.url, error)

    def close(self) -> None:
        self._pool.close()


class _CountedBody:
    def __init__(self, response: Response, origin: Origin) -> None:
        self._response = response
        self._origin = origin

    async def read(self) -> bytes:
        try:
            content = await self._response.read()
        except UpstreamError as error:
            self._origin.note_failure(error)
            raise
        self._origin.stats.origin_bytes += len(content)
        return content

    def close(self) -> None:
        self._response.close()


def _tls_context(config: Config) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.origin_ca_file)
    except ssl.SSLError:
        raise UserError(f"{config.origin_ca_file} holds no PEM certificate") from None
    except OSError as error:
        why = describe_os_error(error)
        raise UserError(f"cannot read {config.origin_ca_file}: {why}") from None
    context.set_alpn_protocols(["http/1.1"])
    return context
