"""The [[route]] tables: which requests go to which origins, and how they are treated."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edgeproxy.config import route_values as values
from edgeproxy.config.buckets import S3_KEYS, S3Settings, read_s3
from edgeproxy.config.files import listed_lines, read_text
from edgeproxy.config.tables import Reader, boolean, read_table, scalar, several, subtable, tables
from edgeproxy.config.values import parse_name, parse_path, parse_timeout
from edgeproxy.errors import UserError
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.lifetimes import LifetimeRule
from edgeproxy.rules.sigv4 import SIGNATURE_FIELDS
from edgeproxy.rules.versions import Validator
from edgeproxy.units import OriginUrl, parse_duration, parse_origin, parse_size

MAX_ROUTES = 1000
MAX_ORIGINS = values.MAX_RETRIES + 1
INHERITED = ("origin_ca_file", "connect_timeout", "origin_timeout", "stale_if_unreachable")


@dataclass(frozen=True, kw_only=True)
class RouteSettings:
    place: str = field(compare=False)
    """Where the route was written, for error messages."""
    name: str | None = None
    host: tuple[str, ...] = ()
    path: str = ""
    strip_path: bool = False

    origin: tuple[OriginUrl, ...]
    forward_host: bool = False
    origin_host: str | None = None
    origin_tls_name: str | None = None
    origin_ca_file: Path | None
    connect_timeout: float
    origin_timeout: float
    retries: int
    resume_within: float | None = None
    follow_redirects: tuple[str, ...] = ()
    rewrite_location: bool = True
    s3: S3Settings | None = None

    bypass: bool = False
    ignore_query: tuple[str, ...] = ()
    cache_first: int | None = None
    validator: Validator = Validator.AUTO
    viewer_cache_control: str = "honour"
    lifetime: tuple[LifetimeRule, ...] = ()
    stale_if_unreachable: float
    ride_out_outages: bool = True
    request_headers: tuple[Pair, ...] = field(default=(), repr=False)
    response_headers: tuple[Pair, ...] = ()
    signing_secret: tuple[bytes, ...] = field(default=(), repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None

    @property
    def matches(self) -> str:
        return " ".join(host + (self.path or "/") for host in self.host or ("*",))

    @property
    def first_origin(self) -> str:
        return str(self.origin[0])

    @property
    def matches_all(self) -> bool:
        return not (self.host or self.path)


ROUTE_KEYS: dict[str, Reader[Any]] = {
    "name": scalar(parse_name),
    "host": several(values.parse_host_pattern),
    "path": scalar(values.parse_prefix),
    "strip_path": boolean,
    "origin": several(parse_origin),
    "forward_host": boolean,
    "origin_host": scalar(values.parse_authority),
    "origin_tls_name": scalar(values.parse_server_name),
    "origin_ca_file": scalar(parse_path),
    "connect_timeout": scalar(parse_timeout),
    "origin_timeout": scalar(parse_timeout),
    "retries": scalar(values.parse_retries),
    "resume_within": scalar(parse_duration),
    "follow_redirects": several(values.parse_redirect_host),
    "rewrite_location": boolean,
    "s3": subtable('s3 = {} or s3 = { region = "eu-west-1" }'),
    "bypass": boolean,
    "ignore_query": several(values.parse_parameter_pattern),
    "cache_first": scalar(parse_size),
    "validator": scalar(values.parse_validator),
    "viewer_cache_control": scalar(values.parse_viewer_cache_control),
    "lifetime": tables("route.lifetime"),
    "stale_if_unreachable": scalar(parse_duration),
    "ride_out_outages": boolean,
    "request_headers": values.read_request_fields,
    "response_headers": values.read_response_fields,
    "signing_secret": several(values.parse_secret),
    "signing_secret_file": scalar(parse_path),
    "tls_cert": scalar(parse_path),
    "tls_key": scalar(parse_path),
}
LIFETIME_KEYS: dict[str, Reader[Any]] = {
    "path": scalar(values.parse_path_pattern),
    "type": scalar(values.parse_type_pattern),
    "default": scalar(parse_duration),
    "forced": scalar(parse_duration),
    "negative": scalar(parse_duration),
    "negative_statuses": lambda value: frozenset(several(values.parse_error_status)(value)),
}
_EXCLUSIVE = (("forward_host", "origin_host"), ("signing_secret", "signing_secret_file"))
_NEEDS = (("tls_key", "tls_cert"), ("tls_cert", "host"), ("strip_path", "path"))

Draft = dict[str, Any]
"""A route's parsed keys, before the cell's settings fill in the rest."""


def read_routes(
    listed: Sequence[Mapping[str, object]], source: str, directory: Path, cell_keys: Collection[str]
) -> list[Draft]:
    if len(listed) > MAX_ROUTES:
        raise UserError(f"{source}: there are {len(listed)} routes; the limit is {MAX_ROUTES}")
    elsewhere = dict.fromkeys(cell_keys, "it is the cell's: move it above the first [[route]]")
    advice = elsewhere | dict.fromkeys(LIFETIME_KEYS, "it belongs under [[route.lifetime]]")
    advice |= dict.fromkeys(S3_KEYS, "it belongs under [route.s3]")
    drafts = []
    for number, table in enumerate(listed, start=1):
        place = f"{source}: route {number}" + (f" ({table['name']!r})" if "name" in table else "")
        draft = read_table(table, ROUTE_KEYS, place, directory=directory, elsewhere=advice)
        _check_together(draft, place)
        draft["lifetime"] = tuple(
            _read_lifetime(each, f"{place}, lifetime {count}", elsewhere)
            for count, each in enumerate(draft.get("lifetime", ()), start=1)
        )
        if "s3" in draft:
            draft["s3"] = _read_s3(draft, place, directory, elsewhere)
        if file := draft.pop("signing_secret_file", None):
            draft["signing_secret"] = _read_secrets(file, f"{place}: signing_secret_file")
        drafts.append(draft | {"place": place})
    return drafts


def complete_routes(
    drafts: Sequence[Draft], origin: OriginUrl | None, inherited: Mapping[str, Any], source: str
) -> tuple[RouteSettings, ...]:
    """Fills in the routes. The cell's `origin` serves any that name none, and unmatched URLs."""
    if origin is not None and all(each.get("host") or each.get("path") for each in drafts):
        drafts = [*drafts, {"place": source}]
    routes = []
    for draft in drafts:
        origins = draft.get("origin", () if origin is None else (origin,))
        if not 0 < len(origins) <= MAX_ORIGINS:
            raise UserError(
                f"{draft['place']}: origin: give 1 to {MAX_ORIGINS} URLs, "
                'as in origin = "https://video.example.com"'
            )
        defaults = {**inherited, "origin": origins, "retries": len(origins) - 1}
        routes.append(RouteSettings(**defaults | draft))
    _check_distinct(routes)
    return tuple(routes)


def _check_together(draft: Draft, place: str) -> None:
    for one, other in _EXCLUSIVE:
        if draft.get(one) and draft.get(other):
            raise UserError(f"{place}: both {one} and {other} are set; keep one of them")
    for key, needed in _NEEDS:
        if draft.get(key) and not draft.get(needed):
            raise UserError(f"{place}: {key} needs {needed}; add it, or remove {key}")
    # Either would quietly open the route to more viewers than was meant.
    for key in ("host", "signing_secret"):
        if draft.get(key) == ():
            raise UserError(f"{place}: {key}: the list is empty; fill it, or remove the key")


def _read_lifetime(
    table: Mapping[str, object], place: str, elsewhere: Mapping[str, str]
) -> LifetimeRule:
    advice = dict.fromkeys(ROUTE_KEYS, "it is the route's: move it above [[route.lifetime]]")
    keys = read_table(
        table, LIFETIME_KEYS, place, directory=Path(), elsewhere={**elsewhere, **advice}
    )
    if keys.keys().isdisjoint(("default", "forced", "negative")):
        raise UserError(f'{place}: add default, forced or negative, as in default = "1h"')
    if "default" in keys and "forced" in keys:
        raise UserError(f"{place}: both default and forced are set; keep one of them")
    return LifetimeRule(**keys)


def _read_s3(draft: Draft, place: str, directory: Path, elsewhere: Mapping[str, str]) -> S3Settings:
    if draft.get("forward_host"):
        raise UserError(
            f"{place}: forward_host would let a viewer choose the bucket that s3 signs for; "
            "remove it, or use origin_host"
        )
    for name, value in draft.get("request_headers", ()):
        if value and name.lower() in SIGNATURE_FIELDS:
            raise UserError(f"{place}: request_headers: s3 sets {name.decode()}; remove it")
    advice = dict.fromkeys(ROUTE_KEYS, "it is the route's: move it above [route.s3]")
    return read_s3(draft["s3"], f"{place}: s3", directory, {**elsewhere, **advice})


def _read_secrets(file: Path, place: str) -> tuple[bytes, ...]:
    try:
        lines = [line for _, line in listed_lines(read_text(file))]
        return tuple(map(values.parse_secret, lines or [""]))
    except (UserError, ValueError) as error:
        raise UserError(f"{place}: {error}") from None


def _check_distinct(routes: Sequence[RouteSettings]) -> None:
    claimed: dict[str, int] = {}
    for number, route in enumerate(routes, start=1):
        claims = [f"host and path {each}" for each in route.matches.split()]
        for claim in claims + ([f"name {route.name!r}"] if route.name else []):
            if claimed.setdefault(claim, number) != number:
                raise UserError(
                    f"{route.place}: route {claimed[claim]} has the same {claim}; change one"
                )
