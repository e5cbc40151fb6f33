"""Makes the request that a viewer would make next, and none that the viewer could not."""

import re
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.watching import Asked
from edgeproxy.routing.router import Router, check_signature
from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.rules.cmcd import CMCD_FIELDS, next_object
from edgeproxy.rules.keys import resource_key, split_resource, without_parameters
from edgeproxy.rules.ranges import MAX_OBJECT_BYTES, MAX_RUN_SLICES
from edgeproxy.rules.request import SELECTORS, RequestFields
from edgeproxy.rules.signing import TOKEN_PARAMETERS
from edgeproxy.server.parsing import HttpError
from edgeproxy.video.titles import Segment

_NOT_COPIED = SELECTORS | CMCD_FIELDS | {b"cache-control", b"pragma"}
_ESCAPING = re.compile(rb"^[/\\]{2}|^[^/?]*:|(?:^|[/\\])\.\.(?:[/\\;]|$)|[\x00-\x1f]")


def url_of(asked: Asked) -> HttpUrl:
    """The URL as the viewer knows it. Raises ValueError."""
    host, target = asked.headers.host or b"cell.invalid", resource_key(asked.target)
    url = resolve((b"%b://%b%b" % (asked.headers.scheme, host, target)).decode(errors="replace"))
    if url is None:
        raise ValueError("its own URL is not an http(s):// URL")
    return url


def as_segment(asked: Asked) -> Segment:
    """A segment of no known manifest. Its target is its key's, so that any token is carried on."""
    wanted, resource = asked.headers.fields.byte_range, asked.to.resource
    target = split_resource(resource)[1]
    if wanted is None or wanted.first is None or wanted.last is None:
        return Segment(resource, target)
    return Segment(resource, target, wanted.first, wanted.last + 1)


def hinted(asked: Asked, router: Router) -> Segment | None:
    """What the request's CMCD names, if that is a path that does not climb."""
    hint = next_object(asked.target, asked.headers.fields)
    if hint is None or _ESCAPING.search(
        unquote_to_bytes(hint.reference.partition(b"?")[0]).strip()
    ):
        return None
    start, stop = 0, None
    if wanted := hint.byte_range:
        if wanted.first is None or wanted.last is None or wanted.last >= MAX_OBJECT_BYTES:
            return None
        start, stop = wanted.first, wanted.last + 1
    with suppress(ValueError, HttpError):
        if url := resolve(hint.reference.decode(), url_of(asked)):
            target = url.target.encode()
            segment = Segment(
                router.locate(asked.headers.host, target).resource, target, start, stop
            )
            return segment if len(segment.slices) <= MAX_RUN_SLICES else None
    return None


def request_for(
    segment: Segment, asked: Asked, listed_as: bytes, router: Router, now: float
) -> ItemRequest | None:
    """The request for a segment, after one that a manifest has `listed_as` that target.

    None if it is on another route, or if the viewer's token does not cover it.
    """
    route, target = asked.to.route, segment.target
    if route.settings.signing_secret:
        # Only the viewer's own token counts, whatever others a manifest holds.
        target, listed_as = (
            without_parameters(each, TOKEN_PARAMETERS) for each in (target, listed_as)
        )
    target = _with_added(target, resource_key(asked.target), listed_as)
    try:
        to = router.locate(asked.headers.host, target)
        check_signature(to.route, b"GET", target, now)
    except HttpError:
        return None
    if to.route is not route or to.resource != segment.resource:
        return None
    fields, slices = RequestFields(asked.headers.fields.without(_NOT_COPIED)), segment.slices
    request = ItemRequest(to, route.heeded(fields), slices.start, motive=Motive.READ_AHEAD)
    request.ranged, request.slices_wanted = (
        segment.stop is not None,
        min(len(slices), MAX_RUN_SLICES),
    )
    return request


def _with_added(target: bytes, asked_for: bytes, listed_as: bytes) -> bytes:
    """The target, with the parameters that the player added to the one before."""
    listed = set(_parameters(listed_as))
    added = [each for each in _parameters(asked_for) if each not in listed]
    if not added:
        return target
    names = {each.partition(b"=")[0] for each in added}
    kept = [each for each in _parameters(target) if each.partition(b"=")[0] not in names]
    return target.partition(b"?")[0] + b"?" + b"&".join(kept + added)


def _parameters(target: bytes) -> list[bytes]:
    query = target.partition(b"?")[2]
    return query.split(b"&") if query else []
