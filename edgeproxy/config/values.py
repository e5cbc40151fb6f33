"""Readers for settings' values, beyond those in `units`. Bad text raises ValueError."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_interface
from pathlib import Path

from edgeproxy.units import Address, parse_address, parse_duration

LOG_LEVELS = ("debug", "info", "warning", "error")
LOG_FORMATS = ("json", "combined")
MAX_READ_AHEAD = 64
STANDARD_OUTPUT = Path("/dev/stdout")

Network = IPv4Network | IPv6Network


def parse_name(text: str) -> str:
    # The name goes into Via, where only a token may stand (RFC 9110 section 7.6.3).
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,100}", text):
        raise ValueError(f"{text!r} must be 1 to 100 letters, digits, dots, hyphens or underscores")
    return text


def parse_path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError(f"{text!r} is not a path")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f"{text!r} names a home directory that does not exist") from None


def parse_output(text: str) -> Path:
    return STANDARD_OUTPUT if text == "-" else parse_path(text)


def parse_words(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


def parse_peers(text: str) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(map(parse_address, parse_words(text))))


def parse_networks(text: str) -> tuple[Network, ...]:
    return tuple(dict.fromkeys(map(_parse_network, parse_words(text))))


def _parse_network(text: str) -> Network:
    try:
        interface = ip_interface(text)
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address or a network such as 10.0.0.0/8") from None
    network = interface.network
    if int(interface) != int(network.network_address):
        raise ValueError(f"{text!r} has host bits set; give {network} or {interface.ip}")
    if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


def parse_switch(text: str) -> bool:
    return one_of(("true", "false"), text) == "true"


def parse_timeout(text: str) -> float:
    seconds = parse_duration(text)
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def parse_bound(text: str) -> float:
    seconds = parse_duration(text)
    if seconds < 1:
        raise ValueError("must be at least 1s; for no bound to speak of, give a long one: 30d")
    return seconds


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or int(text) == 0:
        raise ValueError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)


def parse_read_ahead(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,2}", text.strip()) or int(text) > MAX_READ_AHEAD:
        raise ValueError(f"{text!r} is not a number of segments from 0 to {MAX_READ_AHEAD}")
    return int(text)


def parse_weight(text: str) -> float:
    if not re.fullmatch(r"[01]?\.[0-9]+|1", text.strip()) or not 0 < float(text) <= 1:
        raise ValueError(f"{text!r} is not a number above 0 and at most 1, such as 0.25")
    return float(text)


def parse_log_level(text: str) -> str:
    return one_of(LOG_LEVELS, text)


def parse_log_format(text: str) -> str:
    return one_of(LOG_FORMATS, text)


def one_of(choices: tuple[str, ...], text: str) -> str:
    if text.strip().lower() not in choices:
        raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
    return text.strip().lower()
