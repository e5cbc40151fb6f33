"""Which responses are of the same file, so that their bytes may be joined."""

from enum import StrEnum

from xxhash import xxh3_64_intdigest

from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head


class Validator(StrEnum):
    """What a route goes by, apart from the length and the content coding."""

    AUTO = "auto"
    STRONG = "strong"
    LAST_MODIFIED = "last-modified"
    LENGTH = "length"

    @property
    def fields(self) -> tuple[bytes, ...]:
        """The fields by which a copy is checked with the origin."""
        heeds_etags = self in (Validator.AUTO, Validator.STRONG)
        return (b"etag", b"last-modified") if heeds_etags else (b"last-modified",)


def version_of(fields: Fields, length: int | None, validator: Validator, now: float) -> int | None:
    """A hash of what parts must share to be joined (RFC 9111 section 3.4), or None if none may.

    It is on disk and goes to siblings, so the same response must always give the same number.
    """
    coding = fields.get(b"content-encoding") or b""
    mark = None if length is None else _mark_of(fields, coding, validator, now)
    return xxh3_64_intdigest(b"%b\n%d\n%b" % (mark, length or 0, coding)) if mark else None


def is_loose(fields: Fields, validator: Validator) -> bool:
    """Whether a version rests on less than a strong validator, which the first release needs."""
    is_weak = (fields.get(b"etag") or b"").startswith(b"W/")
    return is_weak or validator is Validator.LAST_MODIFIED or validator is Validator.LENGTH


def are_one_file(one: Head, other: Head, validator: Validator, now: float) -> bool:
    """Whether slices under these heads may be joined, though another rule may have numbered one."""
    if one.version == other.version:
        return True
    versions = {version_of(each.fields(), each.length, validator, now) for each in (one, other)}
    return one.strong and other.strong and len(versions) == 1 and None not in versions


def validator_to_join(one: Head, other: Head, now: float) -> Validator | None:
    """The strictest setting under which two versions would be one file, as mirrors' copies are."""
    settings = Validator.LAST_MODIFIED, Validator.LENGTH
    return next((each for each in settings if are_one_file(one, other, each, now)), None)


def _mark_of(fields: Fields, coding: bytes, validator: Validator, now: float) -> bytes | None:
    if validator is Validator.LENGTH:
        return b"length"
    etag = None if validator is Validator.LAST_MODIFIED else fields.get(b"etag")
    if etag is not None and not etag.startswith(b"W/"):
        return etag
    modified = parse_date(fields.get(b"last-modified"), now)
    # RFC 9110 section 8.8.2.2: a file may change twice within the second that it is sent.
    if modified is None or (parse_date(fields.get(b"date"), now) or now) - modified < 1:
        return None
    if etag is None:
        return b"%d" % modified
    # A server that compresses as it sends weakens the tag, as the bytes may differ each time.
    return None if coding or validator is Validator.STRONG else b"%b %d" % (etag, modified)
