"""Works out from the names of columns, or of JSON keys, what each one holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.findings import example
from edgeproxy.simulate.reading.options import ReadOptions

# For each role, the best name first. Names are compared without case or punctuation.
_SYNONYMS = {
    "time": "time timestamp ts datetime EdgeStartTimestamp start_time time_iso8601 time_local msec "
    "epoch unix_time event_time request_timestamp EdgeEndTimestamp",
    "date": "date day",
    "client": "client client_id client_ip ip ip_address c-ip remote_addr remote_ip remote_host "
    "request.client_ip request.remote_ip viewer viewer_id user user_id",
    "cell": "cell cell_id cell_name",
    "key": "key cache_key url request_url request_uri uri ClientRequestURI target path "
    "request_path ClientRequestPath cs-uri-stem request.uri object object_id obj_id item item_id "
    "content_id video_id file filename resource request",
    "host": "ClientRequestHost x-host-header cs(Host) http_host request.host vhost domain "
    "host hostname",
    "query": "cs-uri-query query query_string args",
    "size": "size object_size obj_size file_size content_size item_size",
    "bytes": "body_bytes_sent EdgeResponseBodyBytes body_bytes bytes bytes_sent sent_bytes "
    "response_bytes response_size sc-bytes EdgeResponseBytes",
    "length": "sc-content-len content_length length",
    "range": "content_range sent_http_content_range ResponseHeaders.content-range range "
    "byte_range http_range RequestHeaders.range",
    "range_start": "sc-range-start range_start",
    "range_end": "sc-range-end range_end",
    "method": "method http_method request_method cs-method ClientRequestMethod request.method verb",
    "status": "status status_code http_status response_code response_status sc-status "
    "EdgeResponseStatus response",
    "outcome": "outcome cache_status upstream_cache_status CacheCacheStatus "
    "x-edge-response-result-type x-edge-result-type",
    "source": "ClientRequestSource",
}
SIZE_ROLES = ("bytes", "size", "length")
_UNIT = re.compile(
    r"(?:[\s_(\[]+(?:in[ _])?)(bytes|b|[kmg]i?b|seconds|secs?|s|[mun]s|utc|gmt)[)\]]?\s*$",
    re.IGNORECASE,
)
_COUNTS_HEADERS = ("scbytes", "edgeresponsebytes")
_ONLY_IN_IIS_LOGS = frozenset(("sip", "sport", "ssitename"))


@dataclass(frozen=True, kw_only=True)
class Columns:
    format: str
    names: Mapping[str, str] = field(default_factory=dict)
    """Maps a role to its column's name, as the file spells it."""
    decimal_comma: bool = False
    counts_headers: bool = False
    """Whether the `bytes` column counts the response's headers as well as its body."""

    def unit(self, role: str) -> str:
        """Returns the unit that ends a column's name, as in `size (MB)`, or an empty string."""
        found = _UNIT.search(self.names.get(role, ""))
        return found[1].lower() if found else ""


@lru_cache(1024)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


_RANKS = {
    _plain(name): (role, rank)
    for role, names in _SYNONYMS.items()
    for rank, name in enumerate(names.split())
}


def find_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Maps each role to its column's name. A `chosen` name that is not there is left out."""
    known = [
        (rank, name)
        for name in names
        if (rank := _RANKS.get(_plain(name)) or _RANKS.get(_plain(_UNIT.sub("", name[:100]))))
    ]
    roles = {role: name for (role, _), name in sorted(known, reverse=True)}
    if _dialect(names) == "edgeproxy":
        roles["hash"], roles["key"] = _named("key", names), _named("target", names)
    elif _dialect(names) == "cloudfront":
        roles["elapsed"] = _named("time-taken", names)
    picked = {role: _named(name, names) for role, name in chosen.items()}
    roles = {role: name for role, name in roles.items() if name not in picked.values()} | picked
    if "key" in chosen:
        roles.pop("hash", None)
    if "range" in chosen:
        roles.pop("range_start", None)
    return {role: name for role, name in roles.items() if name}


def missing_role(roles: Mapping[str, str]) -> str | None:
    if "key" not in roles:
        return "key"
    return None if any(role in roles for role in SIZE_ROLES) else "size"


def layout_of(
    names: Sequence[str], container: str, options: ReadOptions, decimal_comma: bool = False
) -> Columns:
    """Works out a file's layout. `container` names its format, unless it is a known log."""
    roles = find_roles(names, options.columns)
    among = f"among `{example(', '.join(filter(None, names)))}`"
    for role, name in options.columns.items():
        if name and role not in roles:
            raise UserError(f"no column is named {name!r}, {among}; correct --column {role}=")
    if missing := missing_role(roles):
        raise UserError(
            f"found no column for the {missing}, {among}; name it with --column {missing}=NAME"
        )
    plain_names = list(map(_plain, names))
    for name in roles.values():
        if plain_names.count(_plain(name)) > 1 and name not in options.columns.values():
            raise UserError(f"two columns are named {name!r}; rename or remove one")
    host = roles.get("host", "")
    unclear = _plain(host) in ("host", "hostname") and not roles.keys() & {"client", "cell"}
    if unclear and "host" not in options.columns:
        raise UserError(
            f"the column {host!r} could hold the client or the URL's host; "
            f"add --column client={host} or --column host={host}"
        )
    if "time" not in roles and "date" in roles and "time" not in options.columns:
        roles["time"] = roles.pop("date")
    dialect = _dialect(names)
    return Columns(
        format=options.format or dialect or container,
        names=roles,
        decimal_comma=decimal_comma,
        counts_headers=_plain(roles.get("bytes", "")) in _COUNTS_HEADERS,
    )


def _named(wanted: str, names: Sequence[str]) -> str:
    if not wanted or wanted in names:
        return wanted
    return next((name for name in names if _plain(name) == _plain(wanted)), "")


def _dialect(names: Sequence[str]) -> str | None:
    plain = set(map(_plain, names))
    if plain >= {"target", "key", "outcome"}:
        return "edgeproxy"
    if "csuristem" in plain and plain.isdisjoint(_ONLY_IN_IIS_LOGS):
        return "cloudfront"
    return "cloudflare" if plain & {"clientrequesturi", "clientrequestpath"} else None
