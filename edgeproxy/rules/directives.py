"""Parses Cache-Control (RFC 9111 section 5.2) and CDN-Cache-Control (RFC 9213)."""

import re
from collections.abc import Mapping

from edgeproxy.rules.fields import Fields, members_of
from edgeproxy.rules.parse_cache import ParseCache

Directives = Mapping[bytes, bytes]
"""Directives by lower-case name, with their unquoted arguments (empty where there is none)."""

MAX_SECONDS = 2**31  # RFC 9111 section 1.2.2
# RFC 8941 section 3: a number, string, boolean, token, byte sequence or inner list.
_VALUE = rb'-?\d{1,15}(?:\.\d{1,3})?|"(?:[^"\\]|\\.)*"|\?[01]|[A-Za-z*][^\s;]*|:[\w+/=]*:|\(.*?\)'
_DICTIONARY_MEMBER = re.compile(rb"([a-z*][a-z0-9_.*-]*)(?:=(%b))?(?:;.*)?" % _VALUE)


def cache_control(fields: Fields) -> Directives:
    return _DIRECTIVES[fields.by_name.get(b"cache-control", b"")]


def _parse_directives(value: bytes) -> Directives:
    directives: dict[bytes, bytes] = {}
    for member in members_of(value):
        name, _, argument = member.partition(b"=")
        if len(argument) > 1 and argument[:1] == argument[-1:] == b'"':
            argument = argument[1:-1]
        name = name.lower()
        if name != name.rstrip():
            name, argument = name.rstrip(), b""
        # The first of several counts (section 4.2.1), but a bare one is the stricter form.
        if name not in directives or (name in (b"private", b"no-cache") and not argument):
            directives[name] = argument
    return directives


_DIRECTIVES = ParseCache(_parse_directives)


def cdn_cache_control(fields: Fields) -> Directives:
    """Parse CDN-Cache-Control. Empty unless it is a valid dictionary (RFC 9213 section 2.2)."""
    return _TARGETED[fields.by_name.get(b"cdn-cache-control", b"")]


def _parse_targeted(value: bytes) -> Directives:
    directives: dict[bytes, bytes] = {}
    for member in members_of(value):
        match = _DICTIONARY_MEMBER.fullmatch(member)
        if match is None:
            return {}
        if match[2] != b"?0":
            # With no list of fields that can be read, `private` and `no-cache` hold for all.
            is_bare = match[2] in (None, b"?1") or match[2].startswith(b"(")
            directives[match[1]] = b"" if is_bare else match[2]
    return directives


_TARGETED = ParseCache(_parse_targeted)


def parse_seconds(value: bytes | None) -> int | None:
    if value is None or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), MAX_SECONDS)


def named_fields(directives: Directives, directive: bytes) -> set[bytes]:
    """The fields that a qualified `private` or `no-cache` lists."""
    if not directives.get(directive):
        return set()
    names = directives[directive].strip(b'"').lower().split(b",")
    return {name.strip() for name in names} - {b""}
