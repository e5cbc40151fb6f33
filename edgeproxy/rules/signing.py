"""Expiring URLs, signed with HMAC-SHA256."""

import hmac
import re
from collections.abc import Sequence
from urllib.parse import unquote_to_bytes

from edgeproxy.rules.keys import without_parameters

TOKEN_PARAMETERS = re.compile(rb"(expires|signature|signed_prefix)=(.*)", re.DOTALL)
# Players add these to a URL after it was signed.
_UNSIGNED_PARAMETERS = re.compile(rb"(expires|signature|CMCD|_HLS_msn|_HLS_part|_HLS_skip)=")


def signature_of(secret: bytes, expires: bytes, subject: bytes) -> bytes:
    return hmac.digest(secret, b"%b %b" % (expires, subject), "sha256").hex().encode()


def fault_in_signature(target: bytes, secrets: Sequence[bytes], now: float) -> str | None:
    """Why the target may not be served, or None if it may."""
    path, _, query = target.partition(b"?")
    found = [(each[1], each[2]) for each in map(TOKEN_PARAMETERS.match, query.split(b"&")) if each]
    token = dict(found)
    expires, given = token.get(b"expires", b""), token.get(b"signature")
    if given is None or len(token) != len(found) or not (expires.isdigit() and len(expires) < 19):
        return "the URL needs one expires and one signature parameter"
    if b"signed_prefix" in token:
        prefix = unquote_to_bytes(token[b"signed_prefix"])
        if not path.startswith(prefix):
            return "the URL is outside its signed prefix"
        # A target has no spaces, so no URL's signature can pass for a prefix's.
        subject = b"prefix " + prefix
    else:
        subject = without_parameters(target, _UNSIGNED_PARAMETERS)
    if not any(hmac.compare_digest(given, signature_of(key, expires, subject)) for key in secrets):
        return "the URL's signature is wrong"
    return "the URL has expired" if now >= int(expires) else None
