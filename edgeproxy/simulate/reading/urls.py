"""Gives an object the same name, whichever format its requests were logged in."""

import re
from functools import lru_cache
from urllib.parse import unquote

from edgeproxy.rules.keys import host_name, resource_key
from edgeproxy.simulate.reading.names import plain
from edgeproxy.simulate.reading.rows import ABSENT, Rows

_ESCAPE = re.compile(rb'\\(?:x([0-9A-Fa-f]{2})|(["\\]))')
_ABSOLUTE = re.compile(r"[A-Za-z]{2,10}://(?:[^/?@]*@)?([^/?]*)/?")
_REQUEST_LINE = re.compile(r"([A-Z]+) (.+) HTTP/[\d.]+")
_METHOD = re.compile(r"[A-Z]{3,10}(?= |$)")
_WRITTEN_FREELY = ("csv", "jsonl")


def split_request_lines(rows: Rows) -> None:
    """Splits a column such as nginx's `$request` into the method and the target."""
    keys = rows.columns["key"]
    methods = [_METHOD.match(line) for line in rows.columns.pop("request_line", ())]
    if any(methods):
        rows.columns["method"] = [found[0] if found else "" for found in methods]
    if rows.layout.names and " HTTP/" in "".join(keys):
        parts = [
            found.groups() if (found := _REQUEST_LINE.fullmatch(key)) else ("GET", key)
            for key in keys
        ]
        rows.columns.setdefault("method", [method for method, _ in parts])
        rows.columns["key"] = [target for _, target in parts]


class Urls:
    def __init__(self, ignore_query: bool) -> None:
        self._ignore_query = ignore_query
        self._by_hash: dict[str, str] = {}
        self._taken: set[str] = set()

    def read(self, rows: Rows) -> list[str]:
        urls = _with_hosts(self._targets(rows), rows)
        if "hash" not in rows.columns or self._ignore_query:
            return urls
        pairs = zip(rows.columns["hash"], urls, strict=True)
        return [self._by_hash.get(key) or self._claim(key, url) for key, url in pairs]

    def _claim(self, key: str, url: str) -> str:
        """Names an object by the proxy's key, since redaction can give two the same target."""
        if not key:
            return url
        if url in self._taken:
            url = f"{url}{'&' if '?' in url else '?'}#{key}"
        self._taken.add(url)
        self._by_hash[key] = url
        return url

    def _targets(self, rows: Rows) -> list[str]:
        """Normalises the rows' targets. Each step is taken only if some row needs it."""
        targets, format_name = rows.columns["key"], rows.layout.format
        if format_name == "s3":
            targets = [f"/{key}" for key in targets]
        elif plain(rows.layout.names.get("key", "")).endswith("reqpath"):
            # Akamai leaves out the first slash.
            targets = [f"/{path.removeprefix('/')}" for path in targets]
        if "query" in rows.columns:
            targets = [
                path if query in ABSENT or "?" in path else f"{path}?{query.removeprefix('?')}"
                for path, query in zip(targets, rows.columns["query"], strict=True)
            ]
        text = "\n".join(targets)
        if format_name in ("cloudfront", "s3") and "%" in text:
            targets = [unquote(target, errors="backslashreplace") for target in targets]
        if rows.layout.is_escaped and "\\" in text:
            targets = list(map(_unescaped, targets))
        if format_name == "squid" and "?\n" in text + "\n" and not self._ignore_query:
            rows.findings.tally(
                "Squid left out the queries, so objects that differ only there count as one",
                text.count("?\n") + text.endswith("?"),
            )
        if self._ignore_query and "?" in text:
            return [target.partition("?")[0] for target in targets]
        if "CMCD" in text:
            return [resource_key(target.encode()).decode() for target in targets]
        return targets


def _with_hosts(targets: list[str], rows: Rows) -> list[str]:
    hosts = rows.columns.get("host", ())
    if any(hosts):
        pairs = zip(hosts, targets, strict=True)
        targets = [_host(host) + path if path[:1] == "/" else path for host, path in pairs]
    # A table with no method and no status is no server's log, so its keys stay as written.
    if rows.layout.format in _WRITTEN_FREELY and rows.columns.keys().isdisjoint(
        ("method", "status")
    ):
        return targets
    text = "\n" + "\n".join(targets)
    if "://" in text:
        targets = [
            f"{_host(found[1])}/{target[found.end() :]}"
            if (found := _ABSOLUTE.match(target))
            else target
            for target in targets
        ]
    rows.findings.tally(
        "No host was found, so the same path on two sites would count as one object",
        text.count("\n/"),
    )
    return targets


@lru_cache(256)
def _host(authority: str) -> str:
    return "" if authority in ABSENT else host_name(authority.encode()).decode()


def _unescaped(target: str) -> str:
    raw = _ESCAPE.sub(lambda found: found[2] or bytes([int(found[1], 16)]), target.encode())
    return raw.decode(errors="backslashreplace")
