"""Cache keys for resources, variants and items. Cells exchange these, so all must agree on them.

    scope      nothing, or a route's: vod.1f0c2e9a77b3d410, and @ and any Host that it forwards
    resource   the scope, then /v/film.mp4?lang=en
    variant    accept-encoding=gzip&origin
    item       /v/film.mp4?lang=en slice=3 vary=accept-encoding=gzip&origin
    whole      /v/film.mp4?lang=en slices=5 vary=accept-encoding=gzip&origin

A request target has no spaces, so no viewer can spell another item's name.
"""

import hashlib
import re
from urllib.parse import quote_from_bytes, unquote_to_bytes

from msgspec import Struct

from edgeproxy.rules.fields import Fields, Pair

SLICE_BYTES = 1 << 20
HOST_MARK = b"@"

_CMCD = re.compile(rb"CMCD=")
_DIGESTED = frozenset((b"authorization", b"cookie"))
_LONGEST_PLAIN_VALUE = 256
_DIGEST_MARK = b"#"
# Lists in which spaces and case mean nothing (RFC 9111 section 4.1).
_TOKEN_LISTS = frozenset((b"accept-charset", b"accept-encoding", b"accept-language"))


class ItemName(Struct, frozen=True, gc=False):
    resource: bytes
    variant: bytes = b""
    slice_index: int = 0

    @property
    def key(self) -> bytes:
        return item_key(self.resource, self.variant, self.slice_index)


def item_key(resource: bytes, variant: bytes, slice_index: int) -> bytes:
    key = b"%b slice=%d" % (resource, slice_index) if slice_index else resource
    return b"%b vary=%b" % (key, variant) if variant else key


def parse_item_key(key: bytes) -> ItemName:
    rest, _, variant = key.partition(b" vary=")
    resource, _, index = rest.partition(b" slice=")
    return ItemName(resource, variant, int(index or 0))


def whole_key(name: ItemName, slice_count: int) -> bytes:
    return item_key(b"%b slices=%d" % (name.resource, slice_count), name.variant, 0)


def items_in(key: bytes) -> list[ItemName]:
    """The items that an item's key or a whole object's stands for."""
    name = parse_item_key(key)
    resource, is_whole, count = name.resource.partition(b" slices=")
    if not is_whole:
        return [name]
    return [ItemName(resource, name.variant, index) for index in range(int(count))]


def resource_key(target: bytes) -> bytes:
    """The key for a target: it drops CMCD, which players use to report on themselves (CTA-5004)."""
    # Every hit passes here, and `in` on bytes raises and catches a TypeError internally.
    return target if target.find(b"CMCD=") < 0 else without_parameters(target, _CMCD)


def without_parameters(target: bytes, unwanted: re.Pattern[bytes]) -> bytes:
    """Drop the query parameters that the pattern matches at their start."""
    path, mark, query = target.partition(b"?")
    if not mark:
        return target
    kept = [part for part in query.split(b"&") if not unwanted.match(part)]
    return path + mark + b"&".join(kept) if kept else path


def split_resource(resource: bytes) -> tuple[bytes, bytes]:
    """Split a resource's key into its scope, which has no slash, and its target."""
    scope, slash, rest = resource.partition(b"/")
    return scope, slash + rest


def host_name(authority: bytes) -> bytes:
    """The host of an authority, in lower case and without the port or a final dot."""
    name = authority if authority.endswith(b"]") else authority.rpartition(b":")[0] or authority
    return name.lower().removesuffix(b".")


def variant_of(vary: tuple[bytes, ...], request: Fields) -> bytes:
    """The variant key: the request's values of the fields in Vary. Absent differs from empty."""
    if not vary:
        return b""
    parts = []
    for name in vary:
        value = request.get(name)
        label = quote_from_bytes(name, safe="").encode()
        if value is None:
            parts.append(label)
        elif name in _DIGESTED or len(value) > _LONGEST_PLAIN_VALUE:
            # Keys reach the disk, siblings and policies; credentials must not.
            digest = hashlib.sha256(value).hexdigest().encode()
            parts.append(b"%b=%b%b" % (label, _DIGEST_MARK, digest))
        else:
            if name in _TOKEN_LISTS:
                value = b",".join(request.tokens(name))
            parts.append(b"%b=%b" % (label, quote_from_bytes(value, safe=",:/").encode()))
    return b"&".join(parts)


def vary_in(variant: bytes) -> tuple[bytes, ...]:
    return tuple(unquote_to_bytes(part.partition(b"=")[0]) for part in variant.split(b"&"))


def fields_selecting(variant: bytes) -> list[Pair] | None:
    """Request fields that select the variant, or None if it keeps only a digest of one."""
    if _DIGEST_MARK in variant:
        return None
    parts = (part.partition(b"=") for part in variant.split(b"&"))
    return [(unquote_to_bytes(name), unquote_to_bytes(value)) for name, has, value in parts if has]
