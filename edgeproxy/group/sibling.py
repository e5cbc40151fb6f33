"""Another cell, and signed requests to it."""

import asyncio
import ssl
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from edgeproxy.errors import printable
from edgeproxy.group import auth, messages
from edgeproxy.group.contact import Contact
from edgeproxy.group.frames import FrameReader
from edgeproxy.group.messages import MAX_MESSAGE_BYTES, Hello, MalformedMessage, Status
from edgeproxy.network.connecting import Server
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.stats import Stats
from edgeproxy.units import Address
from edgeproxy.upstream.errors import UpstreamError, UpstreamTimeout
from edgeproxy.upstream.pool import Pool, Response

MAX_ATTEMPTS = 3
"""How often a message is sent: one try may go to learning the ticket, and one the version."""
MAX_REFUSAL_BYTES = 4096
_PROOF = auth.PROOF.lower().encode()


class Declined(UpstreamError):
    """The sibling is well, but does not take this message."""


@dataclass(eq=False, repr=False)
class Link:
    """How this cell reaches any sibling."""

    keyring: auth.Keyring
    resolver: Resolver
    timeout: float
    stats: Stats
    tls: ssl.SSLContext | None = None


class _Posted(NamedTuple):
    response: Response
    stamp: bytes


class Sibling:
    def __init__(self, address: Address, link: Link) -> None:
        self.address = address
        self.hello: Hello | None = None
        self.up = False
        self.trouble = ""
        """Why the sibling was last reported down."""
        self.is_alias = False
        """Whether the address leads to this cell, or to one that is known under another."""
        self.contact = Contact()
        self.probe_now = asyncio.Event()
        self._link = link
        self._version = max(messages.VERSIONS)
        self._ticket, self._caller, self._serials = auth.NO_TICKET, auth.random_word(), count(1)
        self._pool = self._new_pool()

    @property
    def label(self) -> str:
        return self.hello.name if self.hello else str(self.address)

    @property
    def revision(self) -> int:
        return self.hello.revision if self.hello else 0

    async def call(self, kind: str, message: bytes) -> bytes:
        """Sends a message and returns the answer. Raises UpstreamError or MalformedMessage."""
        return await self._answer(await self._post(kind, message), MAX_MESSAGE_BYTES)

    async def stream(self, kind: str, message: bytes) -> tuple[Response, FrameReader]:
        """Sends a message whose answer is read as it arrives."""
        posted = await self._post(kind, message)
        seed = self._signer_of(posted, b"").stream_seed(posted.stamp)
        return posted.response, FrameReader(posted.response.read, seed)

    def reconnect(self) -> None:
        self._pool.close()
        self._pool = self._new_pool()

    def close(self) -> None:
        self._pool.close()

    def _new_pool(self) -> Pool:
        server, wait = Server(self.address, self._link.resolver, self._link.tls), self._link.timeout
        return Pool(server, host=str(self.address), connect_timeout=wait, read_timeout=wait)

    async def _post(self, kind: str, message: bytes) -> _Posted:
        digest = auth.digest_of(message)
        for _ in range(MAX_ATTEMPTS):
            route = b"/v%d/%b" % (self._version, kind.encode())
            stamp = bytes(auth.Stamp(self._ticket, self._caller, next(self._serials), digest))
            proofs = self._link.keyring.prove(auth.request_subject(route, stamp))
            fields = [(auth.STAMP.encode(), stamp), (auth.PROOF.encode(), proofs)]
            response = await self._pool.request(b"POST", route, fields, message)
            self._link.stats.control_bytes[messages.PURPOSES.get(kind, "other")] += len(message)
            if response.status == 200:
                return _Posted(response, stamp)
            await self._learn_from_refusal(_Posted(response, stamp))
        raise UpstreamError("keeps changing its ticket; is a load balancer in between?")

    async def _learn_from_refusal(self, posted: _Posted) -> None:
        """Takes a new ticket or version from a refusal, or raises if a retry would be in vain."""
        status = posted.response.status
        if _PROOF not in posted.response.fields:
            posted.response.close()
            if status == Status.STRANGER:
                raise UpstreamError("does not share this cell's secret and group name")
            raise UpstreamError(f"answered {status}; is that its cluster address?")
        answer = await self._answer(posted, MAX_REFUSAL_BYTES)
        words = printable(answer.decode(errors="replace"))
        if status == Status.NEW_TICKET:
            self._ticket = answer
        elif status != Status.OTHER_VERSIONS:
            raise Declined(f"declined a message: {words}")
        elif common := [each for each in messages.VERSIONS if str(each) in words.split()]:
            self._version = max(common)
        else:
            own = messages.versions_spoken()
            raise UpstreamError(f"speaks version {words} of the protocol, and this cell {own}")

    async def _answer(self, posted: _Posted, limit: int) -> bytes:
        answer = bytearray()
        with posted.response as response:
            try:
                while len(answer) <= limit and (content := await response.read()):
                    answer += content
            except UpstreamTimeout:
                raise
            except UpstreamError:
                raise MalformedMessage("sent a truncated answer") from None
            if len(answer) > limit:
                raise MalformedMessage("sent an oversized answer")
            whole = bytes(answer)
            self._signer_of(posted, whole)
        return whole

    def _signer_of(self, posted: _Posted, body: bytes) -> auth.Key:
        response, stamp = posted
        subject = auth.answer_subject(response.status, stamp)
        key = self._link.keyring.key_behind(response.fields.get(_PROOF) or b"", subject, body)
        if key is None:
            response.close()
            raise MalformedMessage("sent an answer that the group's secret did not sign")
        return key
