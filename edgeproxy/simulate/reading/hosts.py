"""Finds hosts and ranges in the fields that sites add to a log, where nothing names them."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

from edgeproxy.simulate.reading.rows import ABSENT

_ADDRESS = re.compile(r"(?:\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}:[\da-f]{0,4}:[\da-f:.]*+)(?:,.*)?")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d:\d\d(?:\.\d+)?")
_AUTHORITY = re.compile(r"(?:[\w.*-]++|\[[\da-fA-F:.]++\])(?::\d{1,5})?")
_DOTTED = re.compile(r"((?:[a-z\d_-]++\.)++)([a-z][a-z\d-]++)\.?(:\d{1,5})?", re.IGNORECASE)
_ENDINGS = """com net org edu gov mil int info biz name pro app dev xyz cloud online site live media
video stream studio tech network digital news store shop club link host film games world example
test invalid local localhost localdomain lan home corp internal intranet"""
_TOP_LEVEL = frozenset(_ENDINGS.split())
_FIELD = re.compile(r'(?:([\w-]++)[=:](?!\d++(?!\S)))?(?:"((?:[^"\\]++|\\.)*+)"?|(\S++))')
_NAMES_A_HOST = frozenset(("host", "http_host", "vhost", "server_name", "domain", "authority"))
_RANGE = re.compile(r"(?<![?&\w])bytes[= ]\d++-\d*+(?:/\d++)?(?![\d,])")

BEFORE_THE_CLIENT = "The field before the client was read as the URL's host"
_AFTER = "A field between the client and the time was read as the URL's host"
_UNKNOWN = "Words of unknown meaning before the client were left out"


def is_host_name(word: str) -> bool:
    """Whether a word looks like a site's name, and unlike a user's, such as `ann.lee`."""
    found = _DOTTED.fullmatch(word)
    if found is None:
        return word == "localhost"
    labels, last, port = found.groups()
    is_country = len(last) == 2 and last not in ("ts", "js")
    return bool(port) or is_country or last.lower() in _TOP_LEVEL or labels.count(".") > 1


@lru_cache(4096)
def read_front(front: str) -> tuple[str, str, str]:
    """Reads what stands before a combined line's time: the client, the host, and any guess made."""
    words = front.replace(", ", ",").replace('"', "").split() or [""]
    addresses = (at for at, word in enumerate(words) if is_address(word))
    before_a_dash = (at for at in range(len(words) - 2) if words[at] != words[at + 1] == "-")
    at = next(addresses, None)
    if at is None or ("-" in words[1:at] and "-" not in words[at:]):
        at = next(before_a_dash, 0)
    client = words[at].partition(",")[0]
    if at == 1 and words[0] != "-" and _AUTHORITY.fullmatch(words[0]):
        return client, words[0], BEFORE_THE_CLIENT
    if at > 1 and is_host_name(words[at - 1]):
        return client, words[at - 1], BEFORE_THE_CLIENT
    # The second word after the client is the user's name, whatever it looks like.
    if host := next(filter(is_host_name, [*words[at + 1 : at + 2], *words[at + 3 :]]), ""):
        return client, host, _AFTER
    return client, "", _UNKNOWN if at and words[0] != "-" else ""


def is_address(word: str) -> bool:
    return bool(_ADDRESS.fullmatch(word.lower())) and not _TIME_OF_DAY.fullmatch(word)


def added_fields(tail: str) -> dict[str, str]:
    """Returns the fields after a combined line's size, by name or place, less referer and agent."""
    fields, quoted, bare = {}, 0, 0
    for name, in_quotes, word in _FIELD.findall(tail):
        if name:
            fields[name.lower()] = in_quotes or word
        elif word:
            bare += 1
            fields[f"#{bare}"] = word
        else:
            quoted += 1
            fields[f'#"{quoted}'] = in_quotes
    if quoted > 1:
        del fields['#"1'], fields['#"2']
    return fields


def captured_fields(captures: str) -> dict[str, str]:
    """Returns the request's headers that HAProxy captured, by place."""
    values = captures.partition("}")[0].lstrip("{").split("|")
    return {f"#{place}": value for place, value in enumerate(values)}


def place_of_host(lines: Iterable[dict[str, str]]) -> str | None:
    """Returns the first field that is named as a host, or whose values are mostly sites' names."""
    votes = Counter[str]()
    for fields in lines:
        for place, value in fields.items():
            if place in _NAMES_A_HOST:
                return place
            if place[0] == "#" and value not in ABSENT:
                votes[place] += 1 if is_host_name(value) else -1
    return next((place for place, count in votes.items() if count >= 0), None)


def host_in(value: str) -> str:
    return value if _AUTHORITY.fullmatch(value) and value != "-" else ""


def site_in(word: str) -> str:
    return name if is_host_name(name := word.strip('"')) else ""


def range_in(text: str) -> str:
    """Returns the Content-Range in some fields, or else the Range."""
    return min(_RANGE.findall(text), default="")
