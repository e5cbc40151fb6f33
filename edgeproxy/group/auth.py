"""Proof that a message comes from a holder of the group's secret, and has not come before.

The secret is never sent, and no clock is read. A cell hands its callers a random ticket. Each
request is stamped with that ticket and a serial number, which the cell accepts once.
"""

import hashlib
import hmac
import secrets
from collections.abc import Sequence
from typing import NamedTuple, Self

STAMP = "Edgeproxy-Stamp"
PROOF = "Edgeproxy-Proof"

NO_TICKET = b"-"
MAX_CALLERS = 4096
WINDOW = 4096
"""How many of a caller's later requests may overtake one."""
_WINDOW_MASK = (1 << WINDOW) - 1


def random_word() -> bytes:
    return secrets.token_hex(16).encode()


def digest_of(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


class Stamp(NamedTuple):
    ticket: bytes
    caller: bytes
    serial: int
    digest: bytes
    """The body's digest, so that a stranger is turned away before any of it is read."""

    def __bytes__(self) -> bytes:
        return b"%b %b %d %b" % self

    @classmethod
    def parse(cls, text: bytes) -> Self:
        """Parses a stamp's header. Raises ValueError."""
        ticket, caller, serial, digest = text.split()
        return cls(ticket, caller, int(serial), digest)


class Key:
    """One secret, bound to the group's name: groups that share a secret still keep apart."""

    def __init__(self, secret: bytes, group: str) -> None:
        self._key = hmac.digest(secret, b"edgeproxy group " + group.encode(), "sha256")

    def sign(self, subject: bytes, body: bytes = b"") -> bytes:
        proof = hmac.new(self._key, b"%d %b" % (len(subject), subject), "sha256")
        proof.update(body)
        return proof.hexdigest().encode()

    def stream_seed(self, stamp: bytes) -> int:
        """The seed for the checksums of one answer's frames. It is worked out, not sent."""
        return int(self.sign(b"frames " + stamp)[:15], 16)


class Keyring:
    """The group's secrets. While there are two, a cell proves under each and accepts either."""

    def __init__(self, group: str, given: Sequence[bytes]) -> None:
        self._group = group
        self.replace(given)

    def replace(self, given: Sequence[bytes]) -> None:
        self._keys = [Key(secret, self._group) for secret in given]

    def prove(self, subject: bytes, body: bytes = b"") -> bytes:
        return b" ".join(key.sign(subject, body) for key in self._keys)

    def key_behind(self, proofs: bytes, subject: bytes, body: bytes = b"") -> Key | None:
        given = proofs.split(maxsplit=2)[:2]
        for key in self._keys:
            expected = key.sign(subject, body)
            if any(hmac.compare_digest(each, expected) for each in given):
                return key
        return None

    def seal(self, subject: bytes, body: bytes) -> bytes:
        """Signs what is left in a place that others can write to."""
        return b"%b\n%b" % (self.prove(b"sealed " + subject, body), body)

    def unseal(self, subject: bytes, sealed: bytes) -> bytes | None:
        proofs, _, body = sealed.partition(b"\n")
        return body if self.key_behind(proofs, b"sealed " + subject, body) else None


def request_subject(route: bytes, stamp: bytes) -> bytes:
    return b"request %b %b" % (route, stamp)


def answer_subject(status: int, stamp: bytes) -> bytes:
    """What an answer signs: its request's stamp too, so that it cannot stand in for another."""
    return b"answer %d %b" % (status, stamp)


class Serials:
    """The serial numbers that this cell has accepted under its ticket, which ends with it."""

    def __init__(self) -> None:
        self.ticket = random_word()
        self._seen: dict[bytes, tuple[int, int]] = {}
        """Each caller's highest serial, and a bit for that and each one below it."""

    def accept(self, stamp: Stamp) -> bool:
        if stamp.caller not in self._seen and len(self._seen) >= MAX_CALLERS:
            # Callers can be forgotten only together with the ticket that they used.
            self.ticket, self._seen = random_word(), {}
        if stamp.ticket != self.ticket:
            return False
        highest, bits = self._seen.get(stamp.caller, (0, 0))
        behind = highest - stamp.serial
        if behind < 0:
            highest, bits, behind = stamp.serial, bits << min(-behind, WINDOW) & _WINDOW_MASK, 0
        if behind >= WINDOW or bits >> behind & 1:
            return False
        self._seen[stamp.caller] = highest, bits | 1 << behind
        return True
