"""The query that a DASH manifest has players add to segments' URLs (ISO/IEC 23009-1 Annex I).

Players disagree with this in places: Shaka Player 5.3 takes only the innermost of
several levels, and dash.js 5.3 puts the manifest's own query last.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from edgeproxy.routing.urls import HttpUrl
from edgeproxy.video.mpd import Element
from edgeproxy.video.named import Findings

_CHILD_FOR_SCHEME = {
    "urn:mpeg:dash:urlparam:2014": "UrlQueryInfo",
    "urn:mpeg:dash:urlparam:2016": "ExtUrlQueryInfo",
}
_IDENTIFIER = re.compile(r"\$([^$]*+)\$")
_ONE_PARAMETER = re.compile(r"\$query:([^$]*+)\$")


class Parameters(NamedTuple):
    """The queries for segments that have the manifest's origin, and for those that have another."""

    same_origin: str = ""
    elsewhere: str = ""

    def below(self, level: Element, mpd_url: HttpUrl, findings: Findings) -> "Parameters":
        """These, and then what an MPD, Period, AdaptationSet or Representation adds."""
        same_origin, elsewhere = [self.same_origin], [self.elsewhere]
        for info in _query_infos(level):
            requests = info.attributes.get("includeInRequests", "segment").split()
            if "segment" in requests or "*" in requests:
                same_origin.append(_final_query(info, mpd_url, findings))
                if not info.is_true("sameOriginOnly"):
                    elsewhere.append(same_origin[-1])
        findings.spend(sum(map(len, same_origin)))
        return Parameters(_joined(*same_origin), _joined(*elsewhere))

    def added_to(self, url: HttpUrl, mpd_url: HttpUrl) -> HttpUrl:
        is_same = (url.scheme, url.authority) == (mpd_url.scheme, mpd_url.authority)
        return url.with_parameters(self.same_origin if is_same else self.elsewhere)


def _query_infos(level: Element) -> Iterator[Element]:
    for descriptor in (*level.all("EssentialProperty"), *level.all("SupplementalProperty")):
        if child := _CHILD_FOR_SCHEME.get(descriptor.attributes.get("schemeIdUri", "")):
            yield from descriptor.all(child)
    yield from level.all("RequestParam")


def _final_query(info: Element, mpd_url: HttpUrl, findings: Findings) -> str:
    from_mpd = (mpd_url.query or "") if info.is_true("useMPDUrlQuery") else ""
    initial = _joined(from_mpd, info.attributes.get("queryString", ""))
    findings.spend(len(initial))
    pairs = (parameter.partition("=") for parameter in initial.split("&"))
    values = {f"query:{name}": value for name, _, value in pairs} | {"": "$", "querypart": initial}

    def value_of(identifier: re.Match[str]) -> str:
        # What is not known stands for nothing.
        value = values.get(identifier[1], "")
        findings.spend(len(value))
        return value

    def filled(parameter: str) -> str:
        # As in Shaka Player, a parameter with no value is left out, and a bare one keeps its name.
        if found := _ONE_PARAMETER.search(parameter):
            if not values.get(f"query:{found[1]}"):
                return ""
            if found[0] == parameter:
                return f"{found[1]}={_IDENTIFIER.sub(value_of, parameter)}"
        return _IDENTIFIER.sub(value_of, parameter)

    return _joined(*map(filled, info.attributes.get("queryTemplate", "").split("&")))


def _joined(*queries: str) -> str:
    return "&".join(filter(None, queries))
