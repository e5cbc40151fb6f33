"""Turns the URLs of a purge into keys. Each cell does so under its own routes."""

from collections.abc import Callable, Iterator

import msgspec

from edgeproxy.jobs.orders import MAX_PURGE_SELECTORS, parse_url
from edgeproxy.routing.router import Router
from edgeproxy.rules.purge_scope import ANY_HOST, REVALIDATE_ALL, Purge, split_tags
from edgeproxy.server.parsing import HttpError

MAX_PURGE_BYTES = 2_000_000


class LoggedOrder(msgspec.Struct, kw_only=True, omit_defaults=True):
    """An order as cells store and exchange it: add fields only with defaults."""

    urls: list[str] = []
    prefixes: list[str] = []
    tags: list[str] = []
    soft: bool = False
    fleet: bool = False
    """Whether it belongs in the registry."""


def read_order(encoded: bytes | None) -> LoggedOrder | None:
    try:
        return None if encoded is None else msgspec.msgpack.decode(encoded, type=LoggedOrder)
    except (msgspec.DecodeError, ValueError):
        return None


def check_order(order: LoggedOrder, router: Router) -> None:
    """Checks an order as it comes from the operator. Raises ValueError."""
    texts = [*order.urls, *order.prefixes, *order.tags]
    if not 0 < len(texts) <= MAX_PURGE_SELECTORS:
        raise ValueError(
            f"give 1 to {MAX_PURGE_SELECTORS} URLs, prefixes or tags, not {len(texts)}"
        )
    for tag in order.tags:
        if split_tags(tag.encode()) != [tag.encode()]:
            raise ValueError(f"{tag[:200]!r} is not one tag; a tag has no spaces or commas")
    too_large = ValueError(f"the purge names more than {MAX_PURGE_BYTES} bytes; split it")
    if sum(len(text.encode()) for text in texts) > MAX_PURGE_BYTES:
        raise too_large
    size = 0
    for urls, keys_of in ((order.urls, _resources), (order.prefixes, _prefixes)):
        for url in urls:
            try:
                size += sum(map(len, keys_of(url, router)))
            except _NoRoute:
                if not order.fleet:  # Another group may have one.
                    raise
            if size > MAX_PURGE_BYTES:
                raise too_large


def purge_for(order: LoggedOrder | None, router: Router) -> Purge:
    """What an order covers here. A URL that no route of this cell matches covers nothing."""
    if order is None:
        return REVALIDATE_ALL

    def keys(urls: list[str], keys_of: Callable[[str, Router], list[bytes]]) -> Iterator[bytes]:
        for url in urls:
            try:
                yield from keys_of(url, router)
            except ValueError:
                continue

    return Purge(
        resources=frozenset(keys(order.urls, _resources)),
        prefixes=tuple(keys(order.prefixes, _prefixes)),
        tags=frozenset(tag.encode() for tag in order.tags),
        soft=order.soft,
    )


class _NoRoute(ValueError):
    pass


def _resources(url: str, router: Router) -> list[bytes]:
    """The resources that a URL names. A path alone stands for itself under every host."""
    host, target = parse_url(url)
    if host is not None:
        try:
            return [router.locate(host, target).resource]
        except HttpError as refusal:
            raise _NoRoute(f"{url[:200]!r}: {refusal}") from None
    routes = [route for route in router.routes if route.covers(target.partition(b"?")[0])]
    if not routes:
        raise _NoRoute(f"{url[:200]!r}: no route matches this path")
    return [route.destination(ANY_HOST, target).resource for route in routes]


def _prefixes(url: str, router: Router) -> list[bytes]:
    host, prefix = parse_url(url)
    if prefix.endswith(b"*"):
        raise ValueError(f"{url[:200]!r}: a prefix takes no patterns; leave the * out")
    keys = []
    for route in router.routes if host is None else router.serving(host):
        covers_all = route.covers(prefix.partition(b"?")[0])
        if covers_all or route.prefix.startswith(prefix):
            keys.append(route.scope_for(host or ANY_HOST) + prefix)
        # Routes come in the order in which a request tries them, and none gets past this one.
        if host is not None and prefix.startswith(route.prefix + b"/"):
            break
    if not keys:
        raise _NoRoute(f"{url[:200]!r}: no route matches this prefix")
    return keys
