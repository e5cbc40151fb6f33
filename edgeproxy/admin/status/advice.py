"""What in the origin's behaviour keeps a URL from being cached or sliced, and what would help."""

from collections.abc import Iterator

from edgeproxy.admin.status.views import ResourceStatus
from edgeproxy.fetch.origin_clocks import clock_trouble
from edgeproxy.proxy.changes import mirror_advice
from edgeproxy.routing.route import Destination
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.redirects import REDIRECT_STATUSES
from edgeproxy.rules.versions import Validator

_JOINING = (
    "That needs a Content-Length, and a strong ETag or a Last-Modified that is a second old. If "
    'the file never changes, validator = "length" in its route does without them.'
)
_BY_REASON: dict[str | None, str] = {
    Reason.NO_LIFETIME: "A default lifetime in [[route.lifetime]] would have it cached.",
    Reason.COOKIE: "A forced lifetime in [[route.lifetime]] would cache it, without the cookie.",
    Reason.AUTHORIZATION: (
        "If all viewers may have it, let the origin say public, or use signing_secret and give "
        "the origin's credentials in request_headers."
    ),
    Reason.PART: f"The origin's parts cannot be joined, so a seek is not cached. {_JOINING}",
    Reason.TOO_LONG: f"With cache_first, its opening must be joined to its tail. {_JOINING}",
    **dict.fromkeys(
        (Reason.NO_STORE, Reason.PRIVATE, Reason.VARY),
        "No setting overrides what the origin says here; it must be changed there.",
    ),
}


def advice_on(cells: list[ResourceStatus], to: Destination) -> list[str]:
    notes = [note for cell in cells for note in _advice_from(cell, to)]
    notes += (f"The {trouble}." for each in to.route.origins if (trouble := clock_trouble(each)))
    return list(dict.fromkeys(notes))


def _advice_from(cell: ResourceStatus, to: Destination) -> Iterator[str]:
    route = to.route
    statuses = {cell.origin_status, *(each.status for each in cell.copies)}
    if cell.reason in _BY_REASON and statuses.isdisjoint(REDIRECT_STATUSES):
        yield _BY_REASON[cell.reason]
    if not statuses.isdisjoint(REDIRECT_STATUSES):
        yield (
            "The origin redirects it. If that is to a host which has the file, list the host in "
            "follow_redirects, and the file is cached under this URL."
        )
    if 403 in statuses and route.settings.s3 is None:
        yield "If the origin is a private bucket, s3 in its route has requests signed."
    if cell.reason == Reason.REQUEST and not route.ignores_directives:
        yield 'If players send no-store, viewer_cache_control = "ignore" has it cached anyway.'
    if cell.validator_advised in tuple(Validator):
        yield f"It {mirror_advice(Validator(cell.validator_advised))}."
    if cell.is_growing:
        yield "It is growing, so a long stretch of it is passed through, and short ones are cached."
    for copy in cell.copies:
        if copy.slices > 1 and copy.joinable is False:
            yield f"It can only be fetched whole, so a seek waits or is passed on. {_JOINING}"
        elif copy.slices > 1 and copy.sliceable is False:
            yield "The origin takes no byte ranges, so a seek waits for all that comes before it."
        # A forced lifetime would freeze a live playlist.
        if copy.status == 200 and not (copy.lifetime_seconds or is_manifest(to.target, None)):
            yield (
                "The origin gives it no lifetime, so every request asks whether it has changed. "
                "A forced lifetime in [[route.lifetime]] would spare that."
            )
