"""Finds the URLs and tracks in an HLS playlist (draft-pantos-hls-rfc8216bis)."""

import io
import re
from urllib.parse import parse_qsl

from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.video.named import Findings, Listed, ManifestError, Track, Variables

MAX_VARIABLES = 1000
MAX_VARIABLE_BYTES = 64_000

_PLAYLIST_TAGS = {"#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-IMAGE-STREAM-INF"}
_KEY_TAGS = {"#EXT-X-KEY", "#EXT-X-SESSION-KEY"}
_URI_TAGS = _PLAYLIST_TAGS | _KEY_TAGS | {"#EXT-X-MAP", "#EXT-X-SESSION-DATA"}
_NEXT_URI_TAGS = {"#EXTINF", "#EXT-X-BYTERANGE", "#EXT-X-GAP", "#EXT-X-STREAM-INF"}
_ATTRIBUTE = re.compile(r'(?:^|,)\s*+([A-Z0-9-]++)\s*+=\s*+(?:"([^"]*+)"|([^,]*+))')
_NUMBER = re.compile(r"\s*+([0-9]{1,12}+(?:\.[0-9]{0,20}+)?)")
_BYTE_RANGE = re.compile(r"\s*+([0-9]{1,15}+)(?:@([0-9]{1,15}+))?")
_REFERENCE = re.compile(r"\{\$([A-Za-z0-9_-]++)\}")


def read_playlist(text: str, url: HttpUrl, importable: Variables, findings: Findings) -> Variables:
    """Adds the playlist's URLs and tracks to the findings, and returns its variables."""
    return _Playlist(url, importable, findings).read(text)


class _Playlist:
    def __init__(self, url: HttpUrl, importable: Variables, findings: Findings) -> None:
        self._url, self._importable, self._findings = url, dict(importable), findings
        # The first of a name counts.
        self._parameters = dict(reversed(parse_qsl(url.query or "", keep_blank_values=True)))
        self._variables: dict[str, str] = {}
        self._variable_bytes = 0
        self._track = Track(is_live=True)
        self._is_for_trick_play = False
        self._range_end = 0
        self._tags: dict[str, str] = {}
        """Those that apply to the next URI line."""

    def read(self, text: str) -> Variables:
        for number, line in enumerate(io.StringIO(text, newline=None), start=1):
            self._findings.pause()
            try:
                if line := line.strip():
                    self._read_line(line)
            except ValueError as error:
                raise ManifestError(number, error) from None
        if self._track.segments and not self._is_for_trick_play:
            self._findings.tracks.append(self._track)
        return frozenset(self._variables.items())

    def _read_line(self, line: str) -> None:
        tag, _, rest = line.partition(":")
        if not line.startswith("#"):
            self._read_uri(line)
            self._tags.clear()
        elif tag in _NEXT_URI_TAGS:
            self._tags[tag] = rest
        elif tag == "#EXT-X-ENDLIST" or (tag, rest.strip()) == ("#EXT-X-PLAYLIST-TYPE", "VOD"):
            self._track.is_live = False
        elif tag == "#EXT-X-I-FRAMES-ONLY":
            self._is_for_trick_play = True
        elif tag == "#EXT-X-DEFINE":
            self._define(self._attributes(rest))
        elif tag in _URI_TAGS:
            attributes = self._attributes(rest)
            if attributes.get("URI") and (tag not in _KEY_TAGS or _is_key_file(attributes)):
                self._read_uri_tag(tag, attributes)

    def _read_uri(self, reference: str) -> None:
        tags = self._tags
        start, stop = _span(tags.get("#EXT-X-BYTERANGE", ""), self._range_end)
        self._range_end = stop or 0
        variant = tags.get("#EXT-X-STREAM-INF")
        if "#EXT-X-GAP" in tags or not (url := self._name(reference, variant is not None)):
            return
        if variant is None:
            self._track.segments.append(Listed(url, _number(tags.get("#EXTINF", "")), start, stop))
        else:
            bitrate = int(_number(self._attributes(variant).get("BANDWIDTH", "")))
            self._findings.tracks.append(Track("variants", bitrate, url))

    def _read_uri_tag(self, tag: str, attributes: dict[str, str]) -> None:
        url = self._name(attributes["URI"], tag in _PLAYLIST_TAGS)
        if url and tag == "#EXT-X-MEDIA":
            self._findings.tracks.append(Track(attributes.get("TYPE", "")[:20], playlist=url))
        elif url and tag == "#EXT-X-MAP":
            self._track.initialization = Listed(url, 0, *_span(attributes.get("BYTERANGE", ""), 0))

    def _name(self, reference: str, is_playlist: bool) -> str | None:
        return self._findings.add(resolve(self._substituted(reference), self._url), is_playlist)

    def _attributes(self, text: str) -> dict[str, str]:
        attributes = {}
        for found in _ATTRIBUTE.finditer(text):
            self._findings.pause()
            attributes[found[1]] = found[2] or (found[3] or "").strip()
        return attributes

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


def _number(text: str) -> float:
    """The number that the text begins with. Players put up with none, so that gives 0."""
    return float(found[1]) if (found := _NUMBER.match(text)) else 0.0


def _span(byte_range: str, previous_end: int) -> tuple[int, int | None]:
    """Section 4.4.4.2: a range with no offset follows the one before it."""
    if not (found := _BYTE_RANGE.match(byte_range)):
        return 0, None
    start = previous_end if found[2] is None else int(found[2])
    return start, start + int(found[1])


def _is_key_file(attributes: dict[str, str]) -> bool:
    """Whether a player fetches the URI. That of any other format is for a DRM system."""
    is_identity = attributes.get("KEYFORMAT", "identity") == "identity"
    return is_identity and attributes.get("METHOD") != "NONE"
