"""The logs whose fields have a fixed order. No pattern takes more than a few passes over a line."""

import re
from typing import NamedTuple

from edgeproxy.simulate.reading.columns import Columns


class LogFormat(NamedTuple):
    layout: Columns
    line: re.Pattern[str]
    """The pattern of a line, with groups named after roles. It never matches across lines."""


def _log(name: str, pattern: str, counts_headers: bool = False, escaped: bool = False) -> LogFormat:
    return LogFormat(
        Columns(format=name, counts_headers=counts_headers, is_escaped=escaped),
        re.compile(rf"^[ \t]*+{pattern}.*+", re.MULTILINE | re.VERBOSE | re.ASCII),
    )


_WORD = r"[^ \n]++[ ]"
_QUOTED = r'"[^"\n]*+"[ ]'
_REQUEST = r"""
    "(?:(?P<method>[A-Za-z]++)[ ](?P<key>(?:[^ "\\\n]++|\\.|[ ](?!HTTP/))++))?
    (?:[ ]HTTP/1\.1|(?:[^"\\\n]++|\\.)*+)"
"""
_STATUS = r"(?P<status>\d{1,3}|-)[ ]"
_BALANCED = rf"""
    (?P<time>\d{{4}}-\d\d-\d\dT[\d:.]++Z)[ ]{_WORD}(?P<client>[^ \n]{{1,60}}):\d++[ ]{_WORD}
    (?:-?[\d.]++[ ]){{3}}{_STATUS}{_WORD}\d++[ ](?P<bytes>\d++)[ ]{_REQUEST}
"""

COMBINED = _log(
    "combined",
    rf"""(?:
        # The usual beginnings are matched here for speed. `hosts.read_front` reads the others.
        (?:(?P<host>[A-Za-z_][\w.-]*+(?::\d{{1,5}})?)[ ](?!-))??(?P<client>[^ ,\n]++)[ ]-[ ]-[ ]
        | (?P<front>(?:[^ \n]++[ ]++){{1,24}}?)
    )
    \[(?P<time>[^\[\]\n]{{1,64}}+)\][ ]++(?:(?P<middle>[^ \n]++)[ ]++)??(?>{_REQUEST})[ ]++
    (?P<status>\d{{3}}|-)[ ]++(?P<bytes>-?\d++|-)(?![^ \t\n])
    """,
    escaped=True,
)
_LANCACHE = _log(
    "lancache",
    rf"""\[[^\] \n]*+\][ ](?P<client>[^ \n]++)[ ]/[ ][^\[\n]++\[(?P<time>[^\]\n]++)\][ ]
    {_REQUEST}[ ]{_STATUS}(?P<bytes>\d++)[ ]{_QUOTED}{_QUOTED}
    "(?P<outcome>[^"\n]*+)"[ ]"(?P<host>[^"\n]*+)"[ ]"(?P<range>[^"\n]*+)"
    """,
    escaped=True,
)
_SQUID = _log(
    "squid",
    r"""(?P<time>\d++(?:\.\d++)?)[ ]++(?P<elapsed>-?\d++)[ ]++(?P<client>[^ \n]++)[ ]++
    (?P<outcome>[A-Z_]++)/(?P<status>\d{1,3})[ ]++(?P<bytes>-?\d++)[ ]++
    (?P<method>[^ \n]++)[ ]++(?P<key>[^ \n]++(?:[ ][^ \n]++)*?)[ ]++
    [^ \n]++[ ]++[A-Z_]++/
    """,
    counts_headers=True,
)
_S3 = _log(
    "s3",
    rf"""{_WORD}(?P<host>[^ \n]++)[ ]\[(?P<time>[^\]\n]++)\][ ](?P<client>[^ \n]++)[ ]{_WORD}{_WORD}
    [A-Z\d]++\.(?P<method>[A-Z_]++)\.(?P<resource>[^ \n]++)[ ](?P<key>[^ \n]++)[ ]
    (?:-[ ]|(?>".*?"[ ](?=\d{{3}}[ ]|-[ ]))){_STATUS}{_WORD}(?P<bytes>\d++|-)[ ](?P<size>\d++|-)
    """,
)
_HAPROXY = _log(
    "haproxy",
    rf"""(?P<client>[^ \n]{{1,60}}):\d++[ ]\[(?P<time>[^\]\n]++)\][ ]{_WORD}{_WORD}
    (?:[+-]?\d++/){{4}}[+-]?\d++[ ](?:{_STATUS}|-1[ ])(?P<bytes>\d++)[ ]{_WORD}{_WORD}{_WORD}
    [\d/+]++[ ][\d/]++[ ](?P<captures>(?:\{{[^}}\n]*+\}}[ ]){{0,2}}){_REQUEST}
    """,
    counts_headers=True,
)
_ENVOY = _log(
    "envoy",
    rf"""\[(?P<time>[^\]\n]++)\][ ]{_REQUEST}[ ]{_STATUS}{_WORD}
    (?:(?:[^ "\n]++[ ]){{0,2}}{_QUOTED})?  # Istio's details
    \d++[ ](?P<bytes>\d++)[ ]{_WORD}{_WORD}"(?P<forwarded>[^",\n]*+)[^"\n]*+"[ ]
    (?>".*?"[ ](?=")){_QUOTED}"(?P<host>[^"\n]*+)"
    (?:[ ]{_QUOTED}{_WORD}{_WORD}{_WORD}(?P<client>[^ \n]++))?  # Istio's again
    """,
)
_BUNNY = _log(
    "bunny",
    r"""(?P<outcome>[A-Z_-]++)\|(?P<status>\d{1,3})\|(?P<time>\d++)\|(?P<bytes>\d++)\|\d++\|
    (?P<client>[^|\n]*+)\|[^|\n]*+\|(?P<key>[^|\n]++)\|
    """,
)
# The combined format comes last, since it takes any words before its time.
LOGS = (
    *(_LANCACHE, _SQUID, _S3, _HAPROXY, _ENVOY, _BUNNY),
    _log("alb", rf"(?:https?|h2|grpcs?|wss?)[ ]{_BALANCED}", counts_headers=True),
    _log("elb", _BALANCED),
    COMBINED,
)
