"""Parses and formats sizes, durations, periods, addresses and URLs. Bad text raises ValueError."""

import re
from dataclasses import dataclass
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

_QUANTITY = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(e[+-]?\d{1,2})?\s*([a-z]*)", re.ASCII)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_SECONDS: dict[str, int | Decimal] = {
    "": 1,
    "ms": Decimal("0.001"),
    "s": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "d": 86400,
}
_BITS = {prefix + "bit": 1000**power for power, prefix in enumerate(("", "k", "m", "g", "t"))}
_REQUESTS = ("req", "requests")
_HOST = re.compile(r"[A-Za-z0-9._-]{1,253}|[0-9A-Fa-f:.]+(%\w+)?", re.ASCII)


def _quantity(text: str) -> tuple[Decimal, str | None]:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if match is None:
        return Decimal(0), None
    return Decimal(match[1] + (match[2] or "")), match[3]


def parse_size(text: str) -> int:
    """Parse a size into bytes: `8MB` is 8,000,000 and `8MiB` is 8,388,608."""
    number, unit = _quantity(text)
    if unit not in _BYTES or number * _BYTES[unit] >= 2**60:
        raise ValueError(f"{text!r} is not a size; write bytes, or a unit as in 500MB or 8GiB")
    return int(number * _BYTES[unit])


def parse_bandwidth(text: str) -> int:
    """Parse a rate into bytes a second, from bytes as in `2.5MB` or bits as in `20Mbit`."""
    number, unit = _quantity(text.strip().removesuffix("/s"))
    # To some, Mb means bits, and a rate that is eight times too high would go unnoticed.
    is_ambiguous = re.search(r"[kKMGT]i?b(/s)?$", text.strip())
    if unit in _BITS:
        rate = number * _BITS[unit] / 8
    else:
        rate = number * _BYTES[unit] if unit in _BYTES and not is_ambiguous else Decimal(0)
    if not 1000 <= rate < 2**60:
        raise ValueError(
            f"{text!r} is not a bandwidth of 1kB or more; write bytes a second as in 2.5MB, "
            "or bits as in 20Mbit"
        )
    return int(rate)


def parse_duration(text: str) -> float:
    """Parse a duration into seconds, from a bare number or one with ms, s, m, h or d."""
    number, unit = _quantity(text)
    if unit not in _SECONDS or number * _SECONDS[unit] > 10**8:
        raise ValueError(f"{text!r} is not a duration; write seconds, or a unit as in 50ms or 2m")
    return float(number * _SECONDS[unit])


def format_size(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size:.0f} B"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True)
class Period:
    """A stretch of time or a number of requests: exactly one of the two is set."""

    seconds: float | None = None
    requests: int | None = None


def parse_period(text: str) -> Period:
    number, unit = _quantity(text)
    if unit in _REQUESTS and number >= 1 and number == int(number):
        return Period(requests=int(number))
    if unit in _SECONDS and number > 0:
        return Period(seconds=parse_duration(text))
    raise ValueError(f"{text!r} is not a period; write a time such as 30s, or a count: 1000req")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        """The host as an IP address, or None if it is a name."""
        try:
            number = ip_address(self.host)
        except ValueError:
            return None
        return (number.ipv4_mapped or number) if isinstance(number, IPv6Address) else number

    @property
    def is_loopback(self) -> bool:
        return self.host.lower() == "localhost" or bool(self.ip and self.ip.is_loopback)

    @property
    def is_wildcard(self) -> bool:
        return bool(self.ip and self.ip.is_unspecified)


def parse_address(text: str) -> Address:
    host, _, port = text.strip().rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    host = host[1:-1] if bracketed else host
    valid_host = _HOST.fullmatch(host) and (":" in host) == bracketed
    if not (valid_host and re.fullmatch(r"[0-9]{1,5}", port) and int(port) < 65536):
        raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080")
    return Address(host, int(port))


@dataclass(frozen=True)
class OriginUrl:
    tls: bool
    address: Address
    base_path: str
    """The prefix of every request's path. Empty, or starts with a slash and ends without one."""

    @property
    def authority(self) -> str:
        return str(self.address).removesuffix(":443" if self.tls else ":80")

    def __str__(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.authority}{self.base_path}"


def parse_origin(text: str) -> OriginUrl:
    text = text.strip()
    if "@" in text.partition("//")[2].partition("/")[0]:
        raise ValueError("the URL must not hold a user name or password")
    problem = f"{text!r} is not an http:// or https:// URL, such as https://video.example.com"
    try:
        url = urlsplit(text)
        host, port = url.hostname or "", url.port
    except ValueError:
        raise ValueError(problem) from None
    printable = re.fullmatch(r"[!-~]+", text)
    if url.scheme not in ("http", "https") or not _HOST.fullmatch(host) or not printable:
        raise ValueError(problem)
    if url.query or url.fragment:
        raise ValueError(f"{text!r} must not have a query or a fragment")
    tls = url.scheme == "https"
    default_port = 443 if tls else 80
    return OriginUrl(
        tls, Address(host, default_port if port is None else port), url.path.rstrip("/")
    )
