"""What servers, CDNs and collectors call their fields, and the role that each name suggests."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import islice

MAX_DEPTH = 6
"""How deeply a JSON key may be nested."""

# For each role, the best name first. Names are compared without case or punctuation.
_SYNONYMS = {
    "time": "StartUTC reqTimeSec time timestamp ts datetime EdgeStartTimestamp start_time "
    "time_iso8601 time_local msec epoch unix_time event_time request_timestamp EdgeEndTimestamp "
    "StartLocal TimeGenerated time_start cqtq cqts cqtn collected_at",
    "date": "date day",
    "client": "client client_id client_ip ip ip_address c-ip remote_addr remote_ip remote_host "
    "request.client_ip request.remote_ip request.remote_addr ClientHost ClientAddr cliIP chi "
    "client.address source.ip source.address network.client.ip http.client_ip remote_address "
    "downstream_remote_address remote viewer viewer_id user user_id x_forwarded_for "
    "http_x_forwarded_for",
    "cell": "cell cell_id cell_name",
    "key": "key cache_key url request_url request_uri uri ClientRequestURI target url.full "
    "url.original http.url http.target path request_path ClientRequestPath cs-uri-stem cs-uri "
    "url.path reqPath req.url req.uri x-envoy-origin-path x-envoy-original-path uri_path cquuc "
    "cquc pquc cqu pqu object object_id obj_id item item_id content_id video_id file filename "
    "resource request request_line",
    "host": "ClientRequestHost x-host-header cs(Host) http_host request.host reqHost RequestAddr "
    "authority url.domain request.headers.host req.headers.host host_header vhost virtual_host "
    "domain host server_name destination.domain server.address hostname s-sitename",
    "query": "cs-uri-query query query_string args request_query queryStr url.query uri_query",
    "size": "size object_size obj_size file_size content_size item_size",
    "bytes": "body_bytes_sent EdgeResponseBodyBytes body_bytes DownstreamContentSize "
    "response_body_size response.body.bytes resp_body_size http.response.body.bytes "
    "http.response.body.size body_sent.bytes body_bytes_written pscl bytes bytes_sent sent_bytes "
    "response_bytes response_size sc-bytes EdgeResponseBytes http.response.bytes resp_bytes "
    "bytes_out bytes_written network.bytes_written response.bytes_sent totalBytes psql",
    "length": "sc-content-len sent_http_content_length rspContentLen resp_headers.Content-Length "
    "downstream_Content-Length response_content_length content_length length",
    "range": "content_range sent_http_content_range ResponseHeaders.content-range "
    "resp_headers.Content-Range downstream_Content-Range sc(Content-Range) range byte_range "
    "http_range RequestHeaders.range request_range cs(Range)",
    "range_start": "sc-range-start range_start",
    "range_end": "sc-range-end range_end",
    "method": "method http_method request_method cs-method ClientRequestMethod reqMethod "
    "http.request.method cqhm verb",
    "status": "status status_code http_status response_code response_status sc-status "
    "EdgeResponseStatus DownstreamStatus http.response.status_code httpStatusCode httpStatusCode_d "
    "response.status_code elb_status_code resp_status res.statusCode pssc response",
    "outcome": "outcome cache_status upstream_cache_status CacheCacheStatus "
    "x-edge-response-result-type x-edge-result-type response_state",
    "source": "ClientRequestSource",
    "at_edge": "fastly_is_edge isReceivedFromClient",
}
# Writers that use a common name in a sense of their own: the names that give one away, and what
# its roles really are. The first of a role's names that is there has it, or else none has.
_HABITS = {
    "request.uri request.proto size": {"size": "", "bytes": "size"},  # Caddy
    "request.uri logger size": {"size": "", "bytes": "size"},
    "host user path code size": {  # Fluentd's and Fluent Bit's parsers
        "client": "remote host",
        "host": "host",
        "status": "code",
        "size": "",
        "bytes": "size",
    },
    "clientip verb request response": {"key": "request", "host": "vhost"},  # Logstash's patterns
    "source_type file request": {"key": "request_uri path request", "host": "http_host vhost"},
    "termination_state bytes_read": {"bytes": "bytes_read"},  # HAProxy
}
_FROM_AN_OUTER_OBJECT = ("time", "date", "client", "cell")
_DOT = re.compile(r"\.")
SIZE_ROLES = ("bytes", "size", "length")
UNIT = re.compile(
    r"(?:[\s_(\[]+(?:in[ _])?)(bytes|b|[kmg]i?b|seconds|secs?|s|[mun]s|utc|gmt)[)\]]?\s*$",
    re.IGNORECASE,
)


@lru_cache(4096)
def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


_RANKS = {
    plain(name): (role, rank)
    for role, names in _SYNONYMS.items()
    for rank, name in enumerate(names.split())
}


def named(wanted: str, names: Sequence[str]) -> str:
    """Returns the name as the file spells it, or an empty string."""
    if not wanted or wanted in names:
        return wanted
    return next((name for name in names if plain(name) == plain(wanted)), "")


def missing_roles(roles: Collection[str]) -> list[str]:
    has_size = any(role in roles for role in SIZE_ROLES)
    return ["key"] * ("key" not in roles) + ["size"] * (not has_size)


def suggested_roles(names: Sequence[str]) -> dict[str, str]:
    """Maps each role to a name. The request may be in a nested object, as `properties.url` is."""
    inside: dict[str, list[str]] = {}
    for name in names:
        for dot in islice(_DOT.finditer(name), MAX_DEPTH):
            inside.setdefault(name[: dot.end()], []).append(name[dot.end() :])
    outer = best = _roles_among(names)
    for prefix, inner_names in inside.items():
        inner = {role: prefix + name for role, name in _roles_among(inner_names).items()}
        if not missing_roles(inner) and (missing_roles(best) or len(inner) > len(best)):
            best = inner
    return {role: outer[role] for role in _FROM_AN_OUTER_OBJECT if role in outer} | best


def _roles_among(names: Sequence[str]) -> dict[str, str]:
    # A collector's `@timestamp` is when it got the line, so a plain `timestamp` is better.
    known = [(rank, name[0] == "@", name) for name in names if (rank := _rank(name))]
    roles = {role: name for (role, _), _, name in sorted(known, reverse=True)}
    present = set(map(plain, names))
    for signs, habits in _HABITS.items():
        if present.issuperset(map(plain, signs.split())):
            for role, choices in habits.items():
                roles[role] = next(filter(None, (named(c, names) for c in choices.split())), "")
    if roles.get("host") == roles.get("client"):
        roles.pop("host", None)
    if "status" not in roles and "method" in roles:
        roles["status"] = named("code", names)
    if "method" not in roles and (request := named("request", names)) != roles.get("key"):
        roles["request_line"] = request
    return {role: name for role, name in roles.items() if name}


@lru_cache(4096)
def _rank(name: str) -> tuple[str, int] | None:
    return _RANKS.get(plain(name)) or _RANKS.get(plain(UNIT.sub("", name[:100])))
