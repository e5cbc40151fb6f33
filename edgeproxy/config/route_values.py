"""Readers for the values of a route's keys. Bad input raises ValueError."""

import re
from urllib.parse import quote

from edgeproxy.config.tables import Reader, scalar
from edgeproxy.config.values import one_of
from edgeproxy.rules.fields import HOP_BY_HOP, Pair
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.versions import Validator

MIN_SECRET_CHARACTERS = 16
MAX_RETRIES = 10
MAX_ADDED_FIELD_BYTES = 16 * 1024

_NAME = r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63}){0,126}"
_IPV6 = r"\[[0-9a-f:.]+\]"
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_OWN_FIELDS = HOP_BY_HOP | {b"content-length", b"via"}
_OWN_REQUEST_FIELDS = _OWN_FIELDS | SELECTORS | {b"host", b"expect", b"cdn-loop"}
_OWN_RESPONSE_FIELDS = _OWN_FIELDS | {b"age", b"cache-status", b"content-range"}


def parse_host_pattern(text: str) -> str:
    host = text.strip().lower().removesuffix(".")
    if not re.fullmatch(rf"(\*\.)?{_NAME}|{_IPV6}", host):
        raise ValueError(
            f"{text!r} is not a host; write video.example.com or *.example.com, with no scheme "
            "or port, or leave the key out to match every host"
        )
    return host


def parse_authority(text: str) -> str:
    if not re.fullmatch(rf"({_NAME}|{_IPV6})(:[0-9]{{1,5}})?", text.strip().lower()):
        raise ValueError(f"{text!r} is not a host with an optional port, such as video.example.com")
    return text.strip().lower()


def parse_redirect_host(text: str) -> str:
    authority = text.strip().lower()
    found = re.fullmatch(rf"((?:\*\.)?{_NAME}|{_IPV6})(?::(?P<port>[1-9][0-9]{{0,4}}))?", authority)
    if found is None or int(found["port"] or 0) > 65535:
        raise ValueError(
            f"{text!r} is not a host; write storage.example.net or *.example.org:8443, "
            "with no scheme or path"
        )
    return authority


def parse_validator(text: str) -> Validator:
    return Validator(one_of(tuple(Validator), text))


def parse_viewer_cache_control(text: str) -> str:
    return one_of(("honour", "ignore"), "honour" if text.strip().lower() == "honor" else text)


def parse_server_name(text: str) -> str:
    if not re.fullmatch(_NAME, text.strip().lower()):
        raise ValueError(f"{text!r} is not a host name, such as video.example.com")
    return text.strip().lower()


def as_sent(path: str) -> str:
    """Percent-encodes a path as a client would before sending it."""
    return quote(path, safe="".join(map(chr, range(0x21, 0x7F))), errors="surrogateescape")


def parse_prefix(text: str) -> str:
    """Parses a path prefix. The result has no trailing slash, so the whole site's is empty."""
    if not text.startswith("/") or re.search(r"[*?#;\\]|//|/\.\.?(/|$)|%2[ef]", text.lower()):
        raise ValueError(f"{text!r} is not a path prefix such as /vod; it takes no patterns")
    return re.sub(r"%\w\w", lambda escape: escape[0].upper(), as_sent(text)).rstrip("/")


def parse_path_pattern(text: str) -> str:
    if not text.startswith(("/", "*")):
        raise ValueError(f"{text!r} can match no path; write a pattern such as *.m4s or /vod/*")
    return as_sent(text)


def parse_type_pattern(text: str) -> str:
    if not re.fullmatch(r"[\w.+*-]+/[\w.+*-]+|\*", text.strip(), re.ASCII):
        raise ValueError(f"{text!r} is not a media type such as video/mp4 or video/*")
    return text.strip().lower()


def parse_parameter_pattern(text: str) -> str:
    if not re.fullmatch(r"[!-~]+", text) or re.search(r"[&=?,]", text):
        raise ValueError(f'{text!r} is not a parameter\'s name; write ["session", "utm_*"]')
    return text


def parse_retries(text: str) -> int:
    if text.strip() not in map(str, range(MAX_RETRIES + 1)):
        raise ValueError(f"{text!r} is not a whole number from 0 to {MAX_RETRIES}")
    return int(text)


def parse_error_status(text: str) -> int:
    if not re.fullmatch(r"[45][0-9][0-9]", text.strip()):
        raise ValueError(f"{text!r} is not a status from 400 to 599")
    return int(text)


def parse_secret(text: str) -> bytes:
    if len(text.strip()) < MIN_SECRET_CHARACTERS:
        raise ValueError(
            f"a secret needs {MIN_SECRET_CHARACTERS} characters or more; "
            "make one with: openssl rand -hex 32"
        )
    return text.strip().encode(errors="surrogateescape")


def _fields(reserved: frozenset[bytes]) -> Reader[tuple[Pair, ...]]:
    def read(table: object) -> tuple[Pair, ...]:
        if not isinstance(table, dict):
            raise ValueError('must be a table, as in { Access-Control-Allow-Origin = "*" }')
        pairs = []
        for name, values in table.items():
            if not _TOKEN.fullmatch(name):
                raise ValueError(f"{name!r} is not a header's name; it takes no colon or space")
            if name.lower().encode() in reserved:
                raise ValueError(f"{name} is the cell's to set; remove it")
            for value in values if isinstance(values, list) else [values]:
                pairs.append((name.encode(), _field_value(name, value)))
        if sum(len(name) + len(value) for name, value in pairs) > MAX_ADDED_FIELD_BYTES:
            raise ValueError(f"must not exceed {MAX_ADDED_FIELD_BYTES} bytes in all")
        return tuple(pairs)

    return read


def _field_value(name: str, value: object) -> bytes:
    try:
        text = scalar(str.strip)(value)
    except ValueError:
        raise ValueError(f"the value of {name} must be in quotes") from None
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", text):
        raise ValueError(f"the value of {name} must be one line, with no control characters")
    return text.encode(errors="surrogateescape")


read_request_fields = _fields(_OWN_REQUEST_FIELDS)
read_response_fields = _fields(_OWN_RESPONSE_FIELDS)
