"""Keeps tokens out of logged URLs."""

import re
from collections.abc import Iterable
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from edgeproxy.rules.patterns import any_of

REDACTED = b"REDACTED"
REMEMBERED_NAMES = 1024
TOKEN_NAMES = [
    "*auth*",
    "*credential*",
    "*hash*",
    "*hmac*",
    "*jwt*",
    "*key*",
    "*pass*",
    "*policy*",
    "*secret*",
    "*session*",
    "*sig*",
    "*token*",
    "code",
    "hdnea",
    "hdntl",
    "hdnts",
    "md5",
    "sid",
    "st",
]

_MAY_HOLD_A_TOKEN = re.compile(rb"[=?]|eyJ")
_JSON_WEB_TOKEN = re.compile(rb"(?<![\w-])eyJ[\w-]{8,}+\.[\w.-]++")
_INNER_SEPARATOR = re.compile(rb"[?&;~,/]")
_SIMPLE_PARAMETER = re.compile(rb"([\w.-]{1,64}=)[^%?&;~,/]*")


class Redactor:
    def __init__(self, further_names: Iterable[str]) -> None:
        names = any_of([*TOKEN_NAMES, *further_names])
        self._secret = re.compile(rb"(?:%b)=" % names, re.IGNORECASE)
        self._is_secret = lru_cache(REMEMBERED_NAMES)(self._secret.match)

    def __call__(self, url: bytes) -> bytes:
        if not _MAY_HOLD_A_TOKEN.search(url):
            return url
        path, mark, query = _JSON_WEB_TOKEN.sub(REDACTED, url).partition(b"?")
        # Some tokens travel in the path, so that a manifest's relative URLs inherit them.
        if b"=" in path:
            path = b"/".join(map(self._clean, path.split(b"/")))
        return path + mark + b"&".join(map(self._clean, query.split(b"&"))) if mark else path

    def _clean(self, part: bytes) -> bytes:
        """Redacts one parameter. Its value may be a list or a URL, with a token of its own."""
        if simple := _SIMPLE_PARAMETER.fullmatch(part):
            return simple[1] + REDACTED if self._is_secret(simple[1]) else part
        if not any(map(self._secret.match, _INNER_SEPARATOR.split(unquote_to_bytes(part)))):
            return part
        name, has_value, _ = part.partition(b"=")
        return name + b"=" + REDACTED if has_value else REDACTED
