"""Proof that a message comes from a holder of the group's secret, which is itself never sent."""

import hmac
import secrets

NONCE = "Edgeproxy-Nonce"
PROOF = "Edgeproxy-Proof"
BODY_PROOF = "Edgeproxy-Body-Proof"


def new_nonce() -> bytes:
    return secrets.token_hex(16).encode()


class Signer:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def request(self, route: str, nonce: bytes) -> bytes:
        """Needs no body, so that a stranger is turned away before any is read."""
        return self._sign(b"request " + route.encode(), nonce, b"")

    def request_body(self, nonce: bytes, body: bytes) -> bytes:
        return self._sign(b"request body", nonce, body)

    def response(self, nonce: bytes, body: bytes) -> bytes:
        """Tied to the request's nonce, so that one answer cannot stand in for another."""
        return self._sign(b"response", nonce, body)

    def _sign(self, purpose: bytes, nonce: bytes, body: bytes) -> bytes:
        proof = hmac.new(self._secret, b"%b\n%b\n" % (purpose, nonce), "sha256")
        proof.update(body)
        return proof.hexdigest().encode()


def matches(given: bytes | None, expected: bytes) -> bool:
    return hmac.compare_digest(given or b"", expected)
