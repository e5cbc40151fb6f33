"""AWS Signature Version 4, as S3 takes it in Authorization, for requests with no query or body."""

import hashlib
import hmac
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import quote_from_bytes, unquote_to_bytes

from edgeproxy.rules.fields import Pair

SIGNATURE_FIELDS = (
    b"authorization",
    b"x-amz-content-sha256",
    b"x-amz-date",
    b"x-amz-security-token",
)
"""The fields that `signed` adds."""

_ALGORITHM = b"AWS4-HMAC-SHA256"
_EMPTY_PAYLOAD = hashlib.sha256().hexdigest().encode()
# Only what a service insists on is signed, so that a proxy on the way may change the rest.
_SIGNED_PREFIXES = (b"x-amz-", b"x-goog-", b"content-")


@dataclass(frozen=True, repr=False)
class Credentials:
    access_key_id: bytes
    secret_access_key: bytes
    session_token: bytes = b""


def canonical_path(path: bytes) -> bytes:
    """The one spelling that every service reads alike. S3 keeps `//` and dot segments."""
    return quote_from_bytes(unquote_to_bytes(path), safe="/").encode()


def signed(
    method: bytes,
    host: bytes,
    path: bytes,
    fields: list[Pair],
    credentials: Credentials,
    region: str,
    now: float,
) -> list[Pair]:
    """The fields with a signature added. The path must be canonical, and be sent as it is."""
    moment = datetime.fromtimestamp(now, UTC).strftime("%Y%m%dT%H%M%SZ").encode()
    fields = [*fields, (b"X-Amz-Date", moment), (b"X-Amz-Content-SHA256", _EMPTY_PAYLOAD)]
    if credentials.session_token:
        fields.append((b"X-Amz-Security-Token", credentials.session_token))

    covered = {b"host": [host]}
    for name, value in fields:
        if name.lower().startswith(_SIGNED_PREFIXES):
            covered.setdefault(name.lower(), []).append(b" ".join(value.split()))
    names = b";".join(sorted(covered))
    lines = b"".join(b"%b:%b\n" % (name, b",".join(covered[name])) for name in sorted(covered))
    request = b"\n".join((method, path, b"", lines, names, _EMPTY_PAYLOAD))

    scope_parts = (moment[:8], region.encode(), b"s3", b"aws4_request")
    key, scope = b"AWS4" + credentials.secret_access_key, b"/".join(scope_parts)
    for part in scope_parts:
        key = hmac.digest(key, part, "sha256")
    subject = b"\n".join((_ALGORITHM, moment, scope, hashlib.sha256(request).hexdigest().encode()))
    signature = hmac.digest(key, subject, "sha256").hex().encode()
    parts = (_ALGORITHM, credentials.access_key_id, scope, names, signature)
    return [
        *fields,
        (b"Authorization", b"%b Credential=%b/%b, SignedHeaders=%b, Signature=%b" % parts),
    ]
