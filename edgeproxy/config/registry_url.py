"""The URL of a fleet's registry, which is a Redis or Valkey server."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from edgeproxy.units import Address, parse_address

_USES_TLS = {"redis": False, "rediss": True, "valkey": False, "valkeys": True}
_DEFAULT_PORT = 6379


@dataclass(frozen=True)
class RegistryUrl:
    tls: bool
    address: Address
    database: int
    user: str | None
    password: bytes | None = field(repr=False)

    def __str__(self) -> str:
        return f"{'rediss' if self.tls else 'redis'}://{self.address}/{self.database}"


def parse_registry(text: str) -> RegistryUrl:
    """Parses a registry's URL. The ValueError omits the text, which may hold a password."""
    try:
        url = urlsplit(text.strip())
        port = _DEFAULT_PORT if url.port is None else url.port
        address = parse_address(str(Address(url.hostname or "", port)))
        database = re.fullmatch(r"/?|/([0-9]{1,5})", url.path)
        if url.scheme in _USES_TLS and database and not (url.query or url.fragment):
            user, password = unquote(url.username or ""), unquote_to_bytes(url.password or "")
            return RegistryUrl(
                _USES_TLS[url.scheme],
                address,
                int(database[1] or 0),
                user or None,
                password or None,
            )
    except ValueError:
        pass
    raise ValueError("must be redis://[USER@]HOST[:PORT][/DATABASE], or rediss:// for TLS")
