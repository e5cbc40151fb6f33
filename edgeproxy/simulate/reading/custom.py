"""Turns nginx's `log_format`, or Apache's `LogFormat`, into the pattern of a line."""

import re
from collections.abc import Mapping

from edgeproxy.errors import UserError
from edgeproxy.simulate.reading.columns import Columns, find_roles, needed_roles
from edgeproxy.simulate.reading.log_formats import LogFormat
from edgeproxy.simulate.reading.names import missing_roles

MAX_FIELDS = 200

_DIRECTIVE = re.compile(
    r"""log_format\s++\S++\s++(?:escape=(\w++)\s++)?
    | LogFormat\s++
    | (?:[\w-]++\s++)?(?:escape=(\w++)\s++)?(?=')
    | (?="[^"]*\\"|"[^"]*+"\s*+;?$)
    """,
    re.VERBOSE,
)
_PART = re.compile(
    r"""'((?:[^'\\]|\\.)*+)'|"((?:[^"\\]|\\.)*+)"|\#.*|((?:\$\{\w++\}|[^\s;'"])++)|(\S)"""
)
_ESCAPES = {"t": "\t", "n": "\n", "r": "", '"': '"', "'": "'", "\\": "\\"}
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_PERCENT = re.compile(r"%[<>!\d,]*+(?:\{([^}]*+)\})?[<>]?(\^..|[A-Za-z%])")
_APACHE = {
    "h": "${remote_addr}",
    "a": "${remote_addr}",
    "t": "[${time_local}]",
    "r": "${request}",
    "s": "${status}",
    "b": "${body_bytes_sent}",
    "B": "${body_bytes_sent}",
    "%": "%",
    "O": "${bytes_sent}",
    "v": "${server_name}",
    "V": "${host}",
    "m": "${request_method}",
    "U": "${uri}",
    "q": "${is_args}${args}",
    "u": "${remote_user}",
}
# In nginx these are the machine's name and facts of the request's own body.
_MISLEADING = ("hostname", "content_length", "content_range")
_TIME = r"\d[\w/:.+-]{0,40}(?: \d\d:\d\d[\d:.]*+)?(?: ?[+-]\d\d:?\d\d)?"
_LIST = r"[^ \n]*+(?:(?<=,) [^ \n]++| : [^ \n]++)*+"
_BY_ROLE = {"time": _TIME, "status": r"\d{1,3}|-", "bytes": r"\d++|-|"}
_UNQUOTED = {
    "time_local": _TIME,
    "request": r"[A-Za-z]++ [^ \n]++ HTTP/[\d.]++",
    "sent_http_content_range": r"bytes [\d*/-]++|-|",
}
_BEFORE_A_VARIABLE = {
    **dict.fromkeys(("host", "http_host", "server_name"), r'[^/ \t"\n]*+'),
    **dict.fromkeys(("uri", "document_uri"), r'[^? \t"\n]*+'),
    "is_args": r"\??",
    "scheme": "https?",
}


def custom_log(text: str, chosen: Mapping[str, str]) -> LogFormat:
    """Raises UserError. `chosen` gives variables their roles, as it does columns."""
    template, is_escaped = _template(text.strip())
    pieces = _VARIABLE.split(template)
    literals = pieces[::3]
    names = [braced or bare for braced, bare in zip(pieces[1::3], pieces[2::3], strict=True)]
    if not 0 < len(names) <= MAX_FIELDS:
        raise UserError(
            f"it must have 1 to {MAX_FIELDS} variables, such as $request; put it in single "
            "quotes, so that the shell leaves each $ alone"
        )
    roles = _roles(names, {role: name.lstrip("$") for role, name in chosen.items()})
    role_at = {names.index(name): role for role, name in roles.items()}
    pattern = r"^[ \t]*+" + re.escape(literals[0].lstrip())
    agent = names.index("http_user_agent") if "http_user_agent" in names else None
    for at, (name, following) in enumerate(zip(names, literals[1:], strict=True)):
        role, is_last = role_at.get(at), at == len(names) - 1
        if at == agent and following == " " and not role:
            # Only the fields after it show where it ends. No other may be tried twice.
            pattern += ".{0,1000}? "
            continue
        value = _value(name, role, following, is_last, is_escaped)
        pattern += f"(?>{f'(?P<{role}>' if role else '(?:'}{value}){re.escape(following)})"
    layout = Columns(
        format="custom",
        names=roles,
        counts_headers=roles.get("bytes") == "bytes_sent",
        is_escaped=is_escaped,
    )
    return LogFormat(layout, re.compile(pattern + r"(?![^ \t\n]).*+", re.MULTILINE | re.ASCII))


def _roles(names: list[str], chosen: Mapping[str, str]) -> dict[str, str]:
    # Unlike $request, $uri is the path after rewriting, with no query.
    ignored = (*_MISLEADING, *(("uri", "args", "query_string") if "request" in names else ()))
    usable = [name for name in names if name not in ignored or name in chosen.values()]
    if missing := missing_roles(find_roles(usable, chosen)):
        usual = {"key": "$request or $request_uri", "size": "$body_bytes_sent or $bytes_sent"}
        raise UserError(
            f"it has no {usual[missing[0]]}; if another variable holds the {missing[0]}, "
            f"add --column {missing[0]}=NAME"
        )
    return needed_roles(usable, chosen)


def _value(name: str, role: str | None, following: str, is_last: bool, is_escaped: bool) -> str:
    """Returns the pattern of one variable's value, given the text that follows it."""
    if role in _BY_ROLE:
        return _BY_ROLE[role]
    if following.startswith('"'):
        return r'(?:[^"\\\n]++|\\.)*+' if is_escaped else ".*?"
    if name in _UNQUOTED and following[:1] in ("", " "):
        return _UNQUOTED[name]
    if not following and is_last:
        return r"[^ \t\n]*+" if role else ".*+"
    if not following:
        if name not in _BEFORE_A_VARIABLE:
            raise UserError(
                f"nothing shows where ${name} ends and the next variable begins; "
                "write the two as one variable"
            )
        return _BEFORE_A_VARIABLE[name]
    if role == "client" and following == ":":
        return r"[\w.:]{1,45}"
    return _LIST if following == " " else ".*?"


def _template(text: str) -> tuple[str, bool]:
    """Returns the layout with nginx's variables, and whether the values in lines are escaped."""
    directive = _DIRECTIVE.match(text)
    if directive is None:
        template = re.sub(r" *\n\s*", " ", text).replace("\\t", "\t")
    else:
        template = _joined_parts(text[directive.end() :], text.startswith("LogFormat"))
    if not _VARIABLE.search(template):
        template = _PERCENT.sub(_as_variable, template)
    if "\n" in (template := template.strip()):
        raise UserError("it writes a request on several lines, which cannot be read")
    return template, not (directive and "none" in directive.groups())


def _joined_parts(text: str, only_the_first: bool) -> str:
    parts: list[str] = []
    for single, double, bare, other in _PART.findall(text):
        if other == ";" or (parts and only_the_first):
            break
        if other:
            raise UserError(f"a quote ({other}) is not closed; paste the whole directive")
        parts.append(single or double or bare)
    return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[0]), "".join(parts))


def _as_variable(directive: re.Match[str]) -> str:
    argument, letter = directive.groups()
    if argument and letter in ("i", "o"):
        header = re.sub(r"\W", "_", argument.lower())
        return f"${{{'http' if letter == 'i' else 'sent_http'}_{header}}}"
    if argument and letter == "t":
        return "${fraction}" if argument.endswith("_frac") else "${time}"
    return _APACHE.get(letter, "${other}")
