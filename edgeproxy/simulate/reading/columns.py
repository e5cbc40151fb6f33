"""Works out a file's layout from the names of its columns, or of its JSON keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.findings import example
from edgeproxy.simulate.reading.names import UNIT, missing_roles, named, plain, suggested_roles
from edgeproxy.simulate.reading.options import ReadOptions

_COUNTS_HEADERS = (
    *("scbytes", "edgeresponsebytes", "httprequestresponsesize", "propertiesresponsebytes"),
    *("httpresponsebytes", "totalbytes", "psql"),
)
_NEVER_IN_CLOUDFRONT_LOGS = frozenset(
    ("sip", "sport", "ssitename", "scomputername", "csusername", "scsubstatus", "scwin32status")
)


@dataclass(frozen=True, kw_only=True)
class Columns:
    format: str
    names: Mapping[str, str] = field(default_factory=dict)
    """Maps a role to its column's name, as the file spells it."""
    decimal_comma: bool = False
    counts_headers: bool = False
    """Whether the `bytes` column counts the response's headers as well as its body."""
    is_escaped: bool = False
    """Whether values have backslash escapes, as nginx and Apache write them."""

    def unit(self, role: str) -> str:
        """Returns the unit that ends a column's name, as in `size (MB)`, or an empty string."""
        found = UNIT.search(self.names.get(role, "")[-100:])
        return found[1].lower() if found else ""


def find_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Maps each role to its column's name. A `chosen` name that is not there is left out."""
    roles = suggested_roles(names)
    dialect = _dialect(names)
    if dialect == "edgeproxy":
        roles["hash"], roles["key"] = named("key", names), named("target", names)
    elif dialect == "cloudfront":
        roles["elapsed"] = named("time-taken", names)
    picked = {role: named(name, names) for role, name in chosen.items()}
    roles = {role: name for role, name in roles.items() if name not in picked.values()} | picked
    for role, replaced in (("key", "hash"), ("range", "range_start"), ("method", "request_line")):
        if role in chosen:
            roles.pop(replaced, None)
    return {role: name for role, name in roles.items() if name}


def needed_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """As `find_roles`, but raises UserError unless there are enough roles to read requests."""
    roles = find_roles(names, chosen)
    for role, name in chosen.items():
        if name and role not in roles:
            raise UserError(
                f"no column is named {name!r}, {_among(names)}; correct --column {role}="
            )
    if missing := missing_roles(roles):
        fix = "name it with " + " ".join(f"--column {role}=NAME" for role in missing)
        if missing[1:]:
            fix = fix.replace("name it", "name it and the size")
        elif missing == ["size"] and _dialect(names) == "w3c":
            fix = f"have the server log sc-bytes (Bytes Sent, in IIS), or {fix}"
        raise UserError(f"found no column for the {missing[0]}, {_among(names)}; {fix}")
    return roles


def layout_of(
    names: Sequence[str], container: str, options: ReadOptions, decimal_comma: bool = False
) -> Columns:
    """Works out a file's layout. `container` names its format, unless it is a known log."""
    roles = needed_roles(names, options.columns)
    if container != "jsonl":
        _refuse_namesakes(names, roles, options)
    host = roles.get("host", "")
    unclear = plain(host) in ("host", "hostname") and not roles.keys() & {"client", "cell"}
    if unclear and container != "jsonl" and "host" not in options.columns:
        raise UserError(
            f"the column {host!r} could hold the client or the URL's host; "
            f"add --column client={host} or --column host={host}"
        )
    if "time" not in roles and "date" in roles and "time" not in options.columns:
        roles["time"] = roles.pop("date")
    format_name = options.format or (
        container if container == "w3c" else _dialect(names) or container
    )
    if format_name == "w3c":
        roles.pop("elapsed", None)
    return Columns(
        format=format_name,
        names=roles,
        decimal_comma=decimal_comma,
        counts_headers=plain(roles.get("bytes", "")) in _COUNTS_HEADERS,
    )


def _refuse_namesakes(names: Sequence[str], roles: Mapping[str, str], options: ReadOptions) -> None:
    plain_names = [plain(name) for name in names if not name.startswith("@")]
    for name in roles.values():
        if plain_names.count(plain(name)) > 1 and name not in options.columns.values():
            raise UserError(f"two columns are named {name!r}; rename or remove one")


def _among(names: Sequence[str]) -> str:
    return f"among `{', '.join(map(example, filter(None, names)))}`"


def _dialect(names: Sequence[str]) -> str | None:
    present = set(map(plain, names))
    if present >= {"target", "key", "outcome"}:
        return "edgeproxy"
    if "csuristem" in present:
        return "cloudfront" if present.isdisjoint(_NEVER_IN_CLOUDFRONT_LOGS) else "w3c"
    return "cloudflare" if present & {"clientrequesturi", "clientrequestpath"} else None
