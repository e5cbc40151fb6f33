"""The user's options for reading a trace, and the flags that set them."""

import argparse
import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

from edgeproxy.errors import did_you_mean

FORMATS = (
    *("edgeproxy", "combined", "squid", "cloudfront", "cloudflare", "csv", "jsonl"),
    *("lancache", "haproxy", "envoy", "s3", "alb", "elb", "bunny", "w3c"),
)
FORMAT_ALIASES = {
    **dict.fromkeys(("nginx", "apache", "varnish", "varnishncsa", "common"), "combined"),
    **dict.fromkeys(("json", "caddy", "traefik", "fastly", "akamai"), "jsonl"),
    "tsv": "csv",
    "iis": "w3c",
    "istio": "envoy",
}
ROLES = (
    *("time", "date", "client", "cell", "key", "host", "query"),
    *("size", "bytes", "range", "method", "status", "outcome"),
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    format: str | None = None
    """One of `FORMATS`, or None to detect each file's."""
    log_format: str | None = None
    """A layout of the user's own, as nginx or Apache was told it."""
    slice: bool = False
    encoding: str | None = None
    date_order: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """Maps a role to the name of its column. An empty name means that no column has the role."""
    ignore_query: bool = False


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the trace")
    group.add_argument(
        "--format",
        type=_format,
        metavar="NAME",
        help=f"one of {', '.join(FORMATS)} (default: detected for each file)",
    )
    group.add_argument(
        "--log-format",
        metavar="LAYOUT",
        help="a layout of your own: nginx's log_format or Apache's LogFormat, as the bare string "
        "in single quotes or as the whole directive",
    )
    group.add_argument(
        "--slice",
        action="store_true",
        help="cut objects into 1 MiB slices, as the proxy does (default: a row is one whole item)",
    )
    group.add_argument(
        "--ignore-query",
        action="store_true",
        help="take URLs that differ only in their query for one object",
    )
    group.add_argument(
        "--column",
        type=_column,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"the column, JSON key or variable for one of {', '.join(ROLES)}; ROLE= gives the "
        "role to none; may be repeated",
    )
    group.add_argument(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="of the files, such as cp1252 (default: UTF-8, UTF-16 or UTF-32, detected)",
    )
    group.add_argument(
        "--date-order",
        choices=("dmy", "mdy"),
        help="whether 01/02/2024 is in February or in January, if no other date settles it",
    )


def reading_options(arguments: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        format=arguments.format,
        log_format=arguments.log_format,
        slice=arguments.slice,
        encoding=arguments.encoding,
        date_order=arguments.date_order,
        columns=dict(arguments.column),
        ignore_query=arguments.ignore_query,
    )


def _format(text: str) -> str:
    name = FORMAT_ALIASES.get(text.lower(), text.lower())
    if name not in FORMATS:
        hint = did_you_mean(name, [*FORMATS, *FORMAT_ALIASES])
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(FORMATS)}{hint}")
    return name


def _column(text: str) -> tuple[str, str]:
    role, has_name, name = text.partition("=")
    role = role.strip().lower()
    if not has_name or role not in ROLES:
        hint = did_you_mean(role, ROLES) if has_name else ""
        raise argparse.ArgumentTypeError(
            f"{text!r} is not ROLE=NAME with a role among {', '.join(ROLES)}{hint}"
        )
    return role, name.strip()


def _encoding(text: str) -> str:
    try:
        b"\0\0\0\0".decode(text, "replace")
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a text encoding, such as cp1252 or shift_jis"
        ) from None
    return codecs.lookup(text).name
