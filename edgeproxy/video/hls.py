"""Finds the URLs in an HLS playlist (draft-pantos-hls-rfc8216bis)."""

import io
import re
from urllib.parse import parse_qsl

from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.video.named import Findings, ManifestError, Variables

MAX_VARIABLES = 1000
MAX_VARIABLE_BYTES = 64_000

_PLAYLIST_TAGS = {"#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-IMAGE-STREAM-INF"}
_KEY_TAGS = {"#EXT-X-KEY", "#EXT-X-SESSION-KEY"}
_URI_TAGS = _PLAYLIST_TAGS | _KEY_TAGS | {"#EXT-X-MAP", "#EXT-X-SESSION-DATA"}
_ATTRIBUTE = re.compile(r'(?:^|,)\s*+([A-Z0-9-]++)\s*+=\s*+(?:"([^"]*+)"|([^,]*+))')
_REFERENCE = re.compile(r"\{\$([A-Za-z0-9_-]++)\}")


def read_playlist(text: str, url: HttpUrl, importable: Variables, findings: Findings) -> Variables:
    """Adds the playlist's URLs to the findings, and returns the variables that it defines."""
    return _Playlist(url, importable, findings).read(text)


class _Playlist:
    def __init__(self, url: HttpUrl, importable: Variables, findings: Findings) -> None:
        self._url, self._importable, self._findings = url, dict(importable), findings
        # The first of a name counts.
        self._parameters = dict(reversed(parse_qsl(url.query or "", keep_blank_values=True)))
        self._variables: dict[str, str] = {}
        self._variable_bytes = 0
        self._variant_follows = self._gap_follows = False

    def read(self, text: str) -> Variables:
        for number, line in enumerate(io.StringIO(text, newline=None), start=1):
            try:
                if line := line.strip():
                    self._read_line(line)
            except ValueError as error:
                raise ManifestError(number, error) from None
        return frozenset(self._variables.items())

    def _read_line(self, line: str) -> None:
        tag, _, rest = line.partition(":")
        if not line.startswith("#"):
            if not self._gap_follows:
                self._name(line, is_playlist=self._variant_follows)
            self._variant_follows = self._gap_follows = False
        elif tag == "#EXT-X-STREAM-INF":
            self._variant_follows = True
        elif tag == "#EXT-X-GAP":
            self._gap_follows = True
        elif tag == "#EXT-X-DEFINE":
            self._define(_attributes(rest))
        elif tag in _URI_TAGS:
            attributes = _attributes(rest)
            if attributes.get("URI") and (tag not in _KEY_TAGS or _is_key_file(attributes)):
                self._name(attributes["URI"], is_playlist=tag in _PLAYLIST_TAGS)

    def _name(self, reference: str, *, is_playlist: bool) -> None:
        self._findings.add(resolve(self._substituted(reference), self._url), is_playlist)

    def _define(self, attributes: dict[str, str]) -> None:
        """Section 4.4.2.3."""
        if (name := attributes.get("IMPORT")) is not None:
            value = self._importable.get(name)
            lack = "is imported, but no multivariant playlist that led here defines it"
        elif (name := attributes.get("QUERYPARAM")) is not None:
            value, lack = self._parameters.get(name), "is not in the query of the playlist's URL"
        elif (name := attributes.get("NAME")) is not None:
            value, lack = attributes.get("VALUE"), "has no VALUE"
            value = value and self._substituted(value)
        else:
            raise ValueError("EXT-X-DEFINE has no NAME, IMPORT or QUERYPARAM")
        if value is None:
            raise ValueError(f"the variable {name[:40]!r} {lack}")
        # Players put up with a repeated import.
        if name in self._variables and "IMPORT" not in attributes:
            raise ValueError(f"the variable {name[:40]!r} is defined twice")
        self._variables[name] = value
        self._variable_bytes += len(name) + len(value)
        if len(self._variables) > MAX_VARIABLES or self._variable_bytes > MAX_VARIABLE_BYTES:
            raise ValueError(
                f"it defines over {MAX_VARIABLES} variables or {MAX_VARIABLE_BYTES} bytes of them"
            )

    def _substituted(self, text: str) -> str:
        """Section 4.3. What a value brings in is not searched again."""
        return _REFERENCE.sub(self._value, text)

    def _value(self, reference: re.Match[str]) -> str:
        value = self._variables.get(reference[1])
        if value is None:
            raise ValueError(f"the variable {reference[1][:40]!r} has no EXT-X-DEFINE above it")
        self._findings.spend(len(value))
        return value


def _attributes(text: str) -> dict[str, str]:
    return {found[1]: found[2] or (found[3] or "").strip() for found in _ATTRIBUTE.finditer(text)}


def _is_key_file(attributes: dict[str, str]) -> bool:
    """Whether a player fetches the URI. That of any other format is for a DRM system."""
    is_identity = attributes.get("KEYFORMAT", "identity") == "identity"
    return is_identity and attributes.get("METHOD") != "NONE"
