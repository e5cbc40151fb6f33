"""Whether a response may be stored, and for how long it is fresh (RFC 9111 sections 3 and 4.2)."""

from msgspec import Struct

from edgeproxy.rules.codings import (
    ACCEPT_ENCODING,
    accepts_identity,
    has_no_coding,
    uncoded_variant,
)
from edgeproxy.rules.dates import format_date, parse_date
from edgeproxy.rules.directives import (
    MAX_SECONDS,
    Directives,
    cache_control,
    cdn_cache_control,
    named_fields,
    parse_seconds,
)
from edgeproxy.rules.fields import Fields, Pair, serialise
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import variant_of
from edgeproxy.rules.lifetimes import SUCCESS_STATUSES, Lifetimes
from edgeproxy.rules.media import is_manifest, is_media
from edgeproxy.rules.ranges import says_it_is_a_part
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.request import SCHEME, SELECTORS, RequestFields
from edgeproxy.rules.versions import Validator, is_loose, version_of

HEURISTIC_SHARE = 0.1
MAX_HEURISTIC_SECONDS = 86400
MAX_HEURISTIC_ERROR_SECONDS = 10
"""The cap for errors, whose Last-Modified says nothing of when the missing file will exist."""
MIN_HEURISTIC_MEDIA_SECONDS = 5
"""The floor for media: a live segment is a moment old, and its viewers all come at once."""
MAX_VARY_FIELDS = 16

# RFC 9110 section 15.1
_HEURISTIC_STATUSES = SUCCESS_STATUSES | {404, 405, 410, 414, 501}
_UNDERSTOOD_STATUSES = _HEURISTIC_STATUSES | {302, 303, 307, 400, 403, 451, 500, 502, 503, 504}
# These answer one request's fields, which are not in the key.
_NEVER_STORED_STATUSES = frozenset((206, 226, 304, 412, 416, 417, 428, 429, 431, 511))
_PERSONAL_FIELDS = frozenset((b"set-cookie", b"set-cookie2", b"authentication-info"))
_UNSTORED_FIELDS = _PERSONAL_FIELDS | {b"age", b"content-length"}
_NEVER_STALE = frozenset((b"must-revalidate", b"proxy-revalidate", b"s-maxage"))
OPEN_TO_AUTHORIZED = frozenset((b"public", b"must-revalidate", b"s-maxage"))
# A 304 cannot change what describes the bytes that are held (section 3.2).
_BODY_FIELDS = frozenset(b"content-encoding content-md5 content-range etag".split())


class FetchContext(Struct, frozen=True):
    """The circumstances of a fetch: the request, its timing, and the route's rules."""

    resource: bytes
    request: RequestFields
    sent_at: float
    answered_at: float
    nonce: int
    """A random 64-bit number: the version of a response that has no strong validator."""
    lifetimes: Lifetimes = Lifetimes()
    validator: Validator = Validator.AUTO


class Described(Struct, frozen=True):
    head: Head
    personal: list[Pair]
    """Fields that are not stored, and go only to the viewer who caused the fetch."""
    obstacle: Reason | None
    """Why the response may not be stored, or None if it may."""


def describe(
    context: FetchContext, status: int, reason: bytes, fields: Fields, length: int | None
) -> Described:
    """Work out a response's head and storability from its end-to-end fields and whole length."""
    now = context.answered_at
    targeted = cdn_cache_control(fields)
    directives = targeted or cache_control(fields)
    if b"date" not in fields:
        fields = Fields([*fields.pairs, (b"Date", format_date(now))])
    values = fields.by_name
    date = parse_date(values.get(b"date"), now)
    date = now if date is None else date
    modified = parse_date(values.get(b"last-modified"), now)

    age = _initial_age(fields, date, context)
    content_type = values.get(b"content-type")
    manifest = is_manifest(context.resource, content_type)

    lifetime = _stated_lifetime(directives, None if targeted else values.get(b"expires"), date, now)
    permitted = lifetime is not None or b"public" in directives
    always_validate = b"no-cache" in directives and not named_fields(directives, b"no-cache")
    configured = context.lifetimes.configured(context.resource, status, content_type)
    if configured is not None and configured.forced:
        lifetime, permitted, always_validate = None, True, False
    # A cookie with no word on caching suggests a page made for one person.
    unpermitted = None if permitted else Reason.STATUS
    if not permitted and (configured is not None or status in _HEURISTIC_STATUSES):
        unpermitted = Reason.COOKIE if b"set-cookie" in values else None
    if lifetime is None and configured is not None:
        # The operator's time counts from now, however old the response says that it is.
        lifetime = configured.seconds and age + configured.seconds
    elif lifetime is None:
        # A manifest may be live, and a guess would freeze the stream.
        lifetime = 0 if manifest else _heuristic_lifetime(status, date, modified)
        if status == 200 and modified is not None and is_media(context.resource, content_type):
            lifetime = max(lifetime, MIN_HEURISTIC_MEDIA_SECONDS)
    never_stale = always_validate or not _NEVER_STALE.isdisjoint(directives)
    # What has no lifetime may be checked for each viewer. Video has rules of its own, in `outage`.
    outlives_origin = lifetime > 0 and not (manifest or b"stale-if-error" in directives)

    vary, request = _vary_of(fields, context.request), context.request
    suits_any_coding = ACCEPT_ENCODING in vary and status == 200 and _is_uncoded(fields, context)
    personal, unstored = _PERSONAL_FIELDS, _UNSTORED_FIELDS
    if b"private" in directives or b"no-cache" in directives:
        personal |= named_fields(directives, b"private") | named_fields(directives, b"no-cache")
        unstored |= personal
    version = version_of(fields, length, context.validator, now) if status == 200 else None
    head = Head(
        status=status,
        reason=reason,
        block=serialise(fields.without(unstored)),
        length=length,
        version=context.nonce if version is None else version,
        strong=version is not None,
        sliceable=version is not None and b"bytes" in fields.tokens(b"accept-ranges"),
        vary=vary,
        variant=uncoded_variant(vary, request) if suits_any_coding else variant_of(vary, request),
        storable=False,
        open_to_authorized=not OPEN_TO_AUTHORIZED.isdisjoint(directives),
        born=now - age,
        lifetime=0 if always_validate else lifetime,
        never_stale=never_stale,
        stale_while_revalidate=parse_seconds(directives.get(b"stale-while-revalidate")) or 0,
        stale_if_error=parse_seconds(directives.get(b"stale-if-error")) or 0,
        stale_if_unreachable=context.lifetimes.stale_if_unreachable if outlives_origin else 0,
        end_is_proven=True,
        is_loose=version is not None and is_loose(fields, context.validator),
        suits_any_coding=suits_any_coding,
    )
    obstacle = _against_sharing(head, directives, request) or unpermitted
    if obstacle is None and says_it_is_a_part(fields, length):
        obstacle = Reason.PART
    if obstacle is None and not _has_use(head, fields):
        obstacle = Reason.NO_LIFETIME
    head.storable = obstacle is None
    return Described(head, fields.only(personal), obstacle)


def refresh(stored: Head, context: FetchContext, fields: Fields) -> Described:
    """Update a stored head with the fields of a 304, or of a 200 to HEAD (section 3.2)."""
    updates = Fields(fields.without(_BODY_FIELDS))
    old = stored.fields()
    merged = Fields(old.without({*updates.by_name, b"date"}) + updates.pairs)
    described = describe(context, stored.status, stored.reason, merged, stored.length)
    head = described.head
    head.version, head.strong, head.sliceable = stored.version, stored.strong, stored.sliceable
    head.end_is_proven, head.is_loose = stored.end_is_proven, stored.is_loose
    if merged.get(b"vary") == old.get(b"vary"):
        # It stays with its other slices, under whatever rule they were filed.
        head.vary, head.variant = stored.vary, stored.variant
        head.suits_any_coding = stored.suits_any_coding
    return described


def forbids_sharing(fields: Fields, status: int) -> Reason | None:
    """Why a response may not be shared: a quick check for the commonest obstacles in `describe`."""
    return _forbidden_by(cdn_cache_control(fields) or cache_control(fields), status)


def _forbidden_by(directives: Directives, status: int) -> Reason | None:
    if b"must-understand" in directives:  # Section 5.2.2.3
        if status not in _UNDERSTOOD_STATUSES:
            return Reason.STATUS
    elif b"no-store" in directives:
        return Reason.NO_STORE
    is_private = b"private" in directives and not named_fields(directives, b"private")
    return Reason.PRIVATE if is_private else None


def _against_sharing(head: Head, directives: Directives, request: RequestFields) -> Reason | None:
    if forbidden := _forbidden_by(directives, head.status):
        return forbidden
    if head.status in _NEVER_STORED_STATUSES:
        return Reason.STATUS
    if request.authorized and not head.open_to_authorized:
        return Reason.AUTHORIZATION
    return Reason.VARY if b"*" in head.vary or len(head.vary) > MAX_VARY_FIELDS else None


def _vary_of(fields: Fields, request: Fields) -> tuple[bytes, ...]:
    names = set(fields.tokens(b"vary")) - SELECTORS
    if SCHEME in request.by_name:
        names.add(SCHEME)  # Origins act on it, as by a redirect to HTTPS, and seldom say so.
    return tuple(sorted(names))


def _is_uncoded(fields: Fields, context: FetchContext) -> bool:
    """Whether it is media with no content coding, for a request that allows that."""
    media = is_media(context.resource, fields.get(b"content-type"))
    return has_no_coding(fields) and media and accepts_identity(context.request)


def _has_use(head: Head, fields: Fields) -> bool:
    may_go_stale = not head.never_stale and (head.stale_while_revalidate or head.stale_if_error)
    return bool(
        head.lifetime > 0 or may_go_stale or b"etag" in fields or b"last-modified" in fields
    )


def _stated_lifetime(
    directives: Directives, expires: bytes | None, date: float, now: float
) -> float | None:
    """The lifetime that the origin states (section 4.2.1). An unreadable value means stale."""
    for name in (b"s-maxage", b"max-age"):
        if name in directives:
            return parse_seconds(directives[name]) or 0
    if expires is None:
        return None
    return min(max((parse_date(expires, now) or 0) - date, 0), MAX_SECONDS)


def _heuristic_lifetime(status: int, date: float, modified: float | None) -> float:
    """A lifetime guessed from the time since Last-Modified (section 4.2.2)."""
    longest = MAX_HEURISTIC_SECONDS if status < 400 else MAX_HEURISTIC_ERROR_SECONDS
    return 0 if modified is None else min(max(date - modified, 0) * HEURISTIC_SHARE, longest)


def _initial_age(fields: Fields, date: float, context: FetchContext) -> float:
    """The response's age when it arrived (section 4.2.3)."""
    first = next(iter(fields.members(b"age")), b"")
    # As a structured field (RFC 8941), a number may carry parameters and is still that number.
    stated = parse_seconds(first.partition(b";")[0]) or 0
    # Date counts whole seconds, so it is compared with whole seconds.
    apparent = int(context.answered_at) - date
    return max(apparent, stated + max(context.answered_at - context.sent_at, 0))
