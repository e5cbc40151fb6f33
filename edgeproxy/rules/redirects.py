"""What goes along when the cell follows a redirect, and what comes back (RFC 9110 section 15.4)."""

from edgeproxy.rules.directives import cache_control, cdn_cache_control
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.storing import OPEN_TO_AUTHORIZED, forbids_sharing

REDIRECT_STATUSES = frozenset((301, 302, 303, 307, 308))
MAX_REDIRECTS = 5

# Any other field may be a credential, whatever its name.
_FOR_ANY_HOST = SELECTORS | frozenset(
    b"accept accept-encoding accept-language cache-control cdn-loop origin user-agent via".split()
)
_COOKIES = b"set-cookie", b"set-cookie2"


def for_another_host(request: list[Pair]) -> list[Pair]:
    return Fields(request).only(_FOR_ANY_HOST)


def without_cookies(response: Fields) -> Fields:
    """Another host's response. The viewer would file its cookies under the cell's name."""
    return Fields(response.without(_COOKIES))


def carried_over(redirect: Fields, final: Fields, viewers: Fields) -> Fields:
    """The final response's fields, with what the origin's redirect says of who may have it."""
    pairs = final.pairs + redirect.only((b"vary", *_COOKIES))
    if not _is_personal(redirect, viewers):
        return Fields(pairs)
    kept = Fields(pairs).without((b"cdn-cache-control", b"cache-control"))
    return Fields([*kept, (b"Cache-Control", b"private, no-store")])


def _is_personal(redirect: Fields, viewers: Fields) -> bool:
    """Without credentials, `no-store` only says that the signed URL will soon expire."""
    if b"authorization" in viewers:
        directives = cdn_cache_control(redirect) or cache_control(redirect)
        if OPEN_TO_AUTHORIZED.isdisjoint(directives):
            return True
    elif b"cookie" not in viewers:
        return False
    return forbids_sharing(redirect, 302) is not None
