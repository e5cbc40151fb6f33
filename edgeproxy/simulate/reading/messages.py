"""Tells a server's other messages, such as its errors and its start-up, from requests."""

import re

_LEVELS = "emerg|alert|crit|error|warn|warning|notice|info|debug|trace\\d?"
_MESSAGE = re.compile(
    rf"""\[(?:\w{{1,30}}:)?(?:{_LEVELS})\]  # nginx, Apache, HAProxy and Envoy
    | \blevel="?(?:{_LEVELS})\b
    | ^[\d/:.TZ+ -]{{19,40}}+\s*+(?:{_LEVELS}|INF|WRN|ERR|DBG)\b
    | ^[IWEF]\d{{4}}[ ]\d\d:  # Kubernetes' controllers
    | ^\S{{1,80}}\.(?:env)?sh:[ ]  # a container's entry point
    | ^(?:nginx:[ ]|AH\d{{5}}:|--|==>[ ]|Attaching[ ]to[ ]|Defaulted[ ]container[ ])
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_METHOD = re.compile(r"\b(?:GET|HEAD|POST|PUT)\b")


def is_message(line: str) -> bool:
    return _MESSAGE.search(line, 0, 500) is not None


def could_be_a_request(line: str) -> bool:
    return _METHOD.search(line) is not None and not is_message(line)
