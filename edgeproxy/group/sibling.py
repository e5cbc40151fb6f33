"""Another cell, and signed requests to it."""

import asyncio

from edgeproxy.group import auth
from edgeproxy.group.messages import MAX_MESSAGE_BYTES, Hello
from edgeproxy.units import Address
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.pool import Pool, Response

_PROOF = auth.PROOF.lower().encode()


class Sibling:
    def __init__(self, address: Address, signer: auth.Signer, timeout: float) -> None:
        self.address = address
        self.hello: Hello | None = None
        self.up = False
        self.trouble = ""
        """Why the sibling was last reported down."""
        self.probe_now = asyncio.Event()
        self._signer = signer
        self._pool = Pool(address, host=str(address), connect_timeout=timeout, read_timeout=timeout)

    async def call(self, route: str, message: bytes) -> bytes:
        """Send a message and return the answer. Raises UpstreamError."""
        nonce = auth.new_nonce()
        with await self._post(route, message, nonce) as response:
            answer = bytearray()
            while content := await response.read():
                answer += content
                if len(answer) > MAX_MESSAGE_BYTES:
                    raise UpstreamError("sent an oversized message")
            whole = bytes(answer)
            self._check_proof(response, nonce, whole)
        return whole

    async def stream(self, route: str, message: bytes) -> Response:
        """Send a message whose answer is read as it arrives."""
        nonce = auth.new_nonce()
        response = await self._post(route, message, nonce)
        self._check_proof(response, nonce, b"")
        return response

    def close(self) -> None:
        self._pool.close()

    async def _post(self, route: str, message: bytes, nonce: bytes) -> Response:
        fields = [
            (auth.NONCE.encode(), nonce),
            (auth.PROOF.encode(), self._signer.request(route, nonce)),
            (auth.BODY_PROOF.encode(), self._signer.request_body(nonce, message)),
        ]
        response = await self._pool.request(b"POST", route.encode(), fields, message)
        if response.status != 200:
            response.close()
            if response.status == 403:
                raise UpstreamError("does not share this cell's secret")
            raise UpstreamError(f"answered {response.status}; is that its cluster address?")
        return response

    def _check_proof(self, response: Response, nonce: bytes, body: bytes) -> None:
        if not auth.matches(response.fields.get(_PROOF), self._signer.response(nonce, body)):
            response.close()
            raise UpstreamError("sent an answer that the group's secret did not sign")
