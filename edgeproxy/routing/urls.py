"""Resolves a URL as a browser does (https://url.spec.whatwg.org/#concept-basic-url-parser).

`urljoin` will not do: it drops empty segments and empty queries, and encodes nothing.
"""

import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, unquote

from edgeproxy.server.parsing import MAX_TARGET_BYTES

_DEFAULT_PORTS = {"http": "80", "https": "443"}
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*+):")
_HOST_AND_PORT = re.compile(r"(.*?)(?::([0-9]*+))?")
_TRIMMED = "".join(map(chr, range(0x21)))
_DROPPED = re.compile(r"[\t\n\r]")
_VISIBLE = set(map(chr, range(0x21, 0x7F)))
# The standard leaves | as it is, but Chromium does not.
_PLAIN_IN_PATH = "".join(_VISIBLE - set('"#<>?^`{|}'))
_PLAIN_IN_QUERY = "".join(_VISIBLE - set("\"#<>'"))
_LONGEST_HOST = 253


class HttpUrl(NamedTuple):
    """What decides a request, so no credentials and no fragment."""

    scheme: str
    authority: str
    path: str = "/"
    query: str | None = None

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.target}"

    @property
    def target(self) -> str:
        return self.path if self.query is None else f"{self.path}?{self.query}"

    def with_parameters(self, parameters: str) -> "HttpUrl":
        """The URL with more at the end of its query."""
        if not parameters:
            return self
        added = _encoded(parameters, _PLAIN_IN_QUERY)
        return self._replace(query=f"{self.query}&{added}" if self.query else added)


def resolve(reference: str, base: HttpUrl | None = None) -> HttpUrl | None:
    """The URL that a reference stands for, or None if that is not HTTP. Raises ValueError."""
    rest = _DROPPED.sub("", reference.strip(_TRIMMED)).partition("#")[0]
    scheme = base.scheme if base else ""
    if given := _SCHEME.match(rest):
        scheme, rest = given[1].lower(), rest[given.end() :]
    if scheme not in _DEFAULT_PORTS:
        return None
    check_length(rest)
    path, has_query, query_text = rest.partition("?")
    path = path.replace("\\", "/")
    query = _encoded(query_text, _PLAIN_IN_QUERY) if has_query else None
    if base is None or base.scheme != scheme or path.startswith("//"):
        authority, _, path = path.lstrip("/").partition("/")
        return HttpUrl(scheme, _authority(authority, scheme), _walk("/", path), query)
    if not path:
        return base._replace(query=query) if has_query else base
    path = _walk("/", path[1:]) if path.startswith("/") else _walk(base.path, path)
    return HttpUrl(scheme, base.authority, path, query)


def check_length(url: str) -> None:
    if len(url) >= MAX_TARGET_BYTES:
        raise ValueError(f"a URL is longer than {MAX_TARGET_BYTES} bytes")


def _walk(start: str, relative: str) -> str:
    """The path that is reached from the directory of `start`."""
    segments = start.split("/")[1:-1]
    dots = ""
    for segment in _encoded(relative, _PLAIN_IN_PATH).split("/"):
        dots = segment.lower().replace("%2e", ".")
        if dots == "..":
            del segments[-1:]
        elif dots != ".":
            segments.append(segment)
    if dots in (".", ".."):
        segments.append("")
    return "/" + "/".join(segments)


def _authority(text: str, scheme: str) -> str:
    """The Host that is sent. One that is not valid is left for routing to refuse."""
    parts = _HOST_AND_PORT.fullmatch(text.rpartition("@")[2])
    assert parts is not None
    host = unquote(parts[1]).lower()
    if not host.isascii() and len(host) <= _LONGEST_HOST:
        with suppress(UnicodeError):
            host = host.encode("idna").decode()
    host = quote(host, safe="[]:", errors="surrogateescape")
    port = parts[2] and (parts[2].lstrip("0") or "0")
    return f"{host}:{port}" if port and port != _DEFAULT_PORTS[scheme] else host


def _encoded(text: str, plain: str) -> str:
    return quote(text, safe=plain, errors="surrogateescape")
