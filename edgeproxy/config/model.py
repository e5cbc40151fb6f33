"""Every setting's type, default, parser and help. Flags, TOML keys and variables derive from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from edgeproxy.config import values
from edgeproxy.config.fill_windows import Window, parse_windows
from edgeproxy.config.registry_url import RegistryUrl, parse_registry
from edgeproxy.config.routes import RouteSettings
from edgeproxy.units import (
    Address,
    OriginUrl,
    Period,
    parse_address,
    parse_bandwidth,
    parse_duration,
    parse_origin,
    parse_period,
    parse_size,
)


class Setting(NamedTuple):
    parse: Callable[[str], Any]
    placeholder: str
    default: str | None
    meaning: str


def _setting(
    parse: Callable[[str], Any], placeholder: str, default: str | None, meaning: str
) -> Any:
    setting = Setting(parse, placeholder, default, meaning)
    return field(default=None if default is None else parse(default), metadata={"about": setting})


@dataclass(frozen=True, kw_only=True)
class Config:
    origin: OriginUrl | None = _setting(
        parse_origin, "URL", None, "the server to cache; required unless the file has routes"
    )
    listen: Address = _setting(
        parse_address, "HOST:PORT", "127.0.0.1:8080", "where viewers connect"
    )
    admin: Address = _setting(
        parse_address, "HOST:PORT", "127.0.0.1:9180", "where metrics, health and status are served"
    )
    admin_token_file: Path | None = _setting(
        values.parse_path, "FILE", None, "a file with the admin token, as EDGEPROXY_ADMIN_TOKEN"
    )
    tls_listen: Address | None = _setting(
        parse_address, "HOST:PORT", None, "where viewers connect with TLS"
    )
    tls_cert: Path | None = _setting(
        values.parse_path, "FILE", None, "the PEM certificate chain for viewers"
    )
    tls_key: Path | None = _setting(
        values.parse_path, "FILE", None, "its private key, if that is not in the same file"
    )
    http2: bool = _setting(
        values.parse_switch, "true|false", "true", "whether HTTP/2 is offered on tls_listen"
    )
    trusted_proxies: tuple[values.Network, ...] = _setting(
        values.parse_networks, "NETWORK", "", "proxies that may name the viewer; repeat for each"
    )
    proxy_protocol: bool = _setting(
        values.parse_switch, "true|false", "false", "whether those begin with a PROXY header"
    )
    cache_dir: Path | None = _setting(
        values.parse_path, "DIR", None, "where items are kept; if unset, a temporary directory"
    )
    capacity: int = _setting(parse_size, "SIZE", "10GB", "the most that the cell holds on disk")
    memory: int = _setting(parse_size, "SIZE", "256MB", "how much of that is also held in memory")

    name: str | None = _setting(
        values.parse_name, "NAME", None, "unique in the group; if unset, host name and viewer port"
    )
    cluster: Address | None = _setting(
        parse_address, "HOST:PORT", None, "where siblings connect; if unset, the cell runs alone"
    )
    peer: tuple[Address, ...] = _setting(
        values.parse_peers, "HOST:PORT", "", "a sibling's cluster address; repeat for each"
    )
    peer_dns: tuple[Address, ...] = _setting(
        values.parse_peers, "NAME:PORT", "", "a name whose every address is a sibling; repeatable"
    )
    group: str = _setting(values.parse_name, "NAME", "default", "the name of the cell's group")
    purge_bound: float = _setting(
        values.parse_bound, "DURATION", "10s", "how long a cut-off cell may serve what is purged"
    )
    secret_file: Path | None = _setting(
        values.parse_path, "FILE", None, "a file with the group's secret, as EDGEPROXY_SECRET"
    )
    previous_secret_file: Path | None = _setting(
        values.parse_path, "FILE", None, "a file with a second secret, valid during a rotation"
    )
    cluster_cert: Path | None = _setting(
        values.parse_path, "FILE", None, "the cell's PEM certificate, for mutual TLS with siblings"
    )
    cluster_key: Path | None = _setting(
        values.parse_path, "FILE", None, "its private key, if that is not in the same file"
    )
    cluster_ca_file: Path | None = _setting(
        values.parse_path, "FILE", None, "the PEM authority that signs the cells' certificates"
    )

    registry: RegistryUrl | None = _setting(
        parse_registry, "URL", None, "the fleet's Redis or Valkey, as in redis://HOST:6379/0"
    )
    registry_password_file: Path | None = _setting(
        values.parse_path, "FILE", None, "a file with its password, as EDGEPROXY_REGISTRY_PASSWORD"
    )
    registry_ca_file: Path | None = _setting(
        values.parse_path, "FILE", None, "PEM certificates to trust for rediss://"
    )
    advertise: Address | None = _setting(
        parse_address, "HOST:PORT", None, "the cluster address to register; if unset, worked out"
    )

    policy: str = _setting(str.strip, "NAME", "adaptive", "the plugin that decides what cells hold")
    plan_every: Period = _setting(
        parse_period, "PERIOD", "30s", "a time, or the group's requests as in 1000req"
    )
    smoothing: float = _setting(
        values.parse_weight, "WEIGHT", "0.25", "the latest period's weight in an item's demand"
    )
    sibling_delay: float | None = _setting(
        parse_duration, "DURATION", None, "the cost of a sibling hit; if unset, measured"
    )
    origin_delay: float | None = _setting(
        parse_duration, "DURATION", None, "the cost of going to the origin; if unset, measured"
    )
    plan_timeout: float = _setting(
        values.parse_timeout, "DURATION", "20s", "how long the policy may take for one plan"
    )
    placement_rate: int = _setting(
        parse_size, "SIZE", "50MB", "bytes a second that a plan may fetch ahead; 0 for none"
    )
    fill_window: tuple[Window, ...] = _setting(
        parse_windows, "HH:MM-HH:MM", "", "local times when plans may take from the origin"
    )
    fill_budget: int | None = _setting(
        parse_size, "SIZE", None, "the most that they may take in a day; if unset, no limit"
    )
    demand_items: int = _setting(
        values.parse_count, "COUNT", "100000", "how many items are counted, planned and remembered"
    )

    origin_ca_file: Path | None = _setting(
        values.parse_path, "FILE", None, "PEM certificates to trust instead of the system's"
    )
    origin_bandwidth: int | None = _setting(
        parse_bandwidth, "RATE", None, "what the link to the origin carries; if unset, measured"
    )
    read_ahead: int = _setting(
        values.parse_read_ahead, "COUNT", "4", "the most segments fetched ahead of a viewer"
    )
    connect_timeout: float = _setting(
        values.parse_timeout, "DURATION", "5s", "how long connecting to the origin may take"
    )
    origin_timeout: float = _setting(
        values.parse_timeout, "DURATION", "30s", "how long the origin may be silent"
    )
    stale_if_unreachable: float = _setting(
        parse_duration, "DURATION", "1h", "how stale a copy may be served when no origin answers"
    )
    sibling_timeout: float = _setting(
        values.parse_timeout, "DURATION", "2s", "how long a sibling may be silent"
    )
    header_timeout: float = _setting(
        values.parse_timeout, "DURATION", "15s", "how long a viewer may take to send its headers"
    )
    viewer_timeout: float = _setting(
        values.parse_timeout, "DURATION", "60s", "how long a viewer may be idle or stalled"
    )
    tunnel_timeout: float = _setting(
        values.parse_timeout, "DURATION", "5m", "how long a WebSocket may be silent both ways"
    )
    drain_timeout: float = _setting(
        parse_duration, "DURATION", "25s", "how long responses may go on after SIGTERM"
    )
    max_connections: int = _setting(
        values.parse_count, "COUNT", "20000", "viewer connections at once; more get 503"
    )
    log_level: str = _setting(
        values.parse_log_level, "LEVEL", "info", "debug, info, warning or error"
    )
    access_log: Path | None = _setting(
        values.parse_output, "FILE", None, "where each request is logged; - for standard output"
    )
    access_log_format: str = _setting(values.parse_log_format, "FORMAT", "json", "json or combined")
    access_log_redact: tuple[str, ...] = _setting(
        values.parse_words, "NAMES", "", "further query parameters whose values are not logged"
    )

    routes: tuple[RouteSettings, ...] = ()
    """All routes, with what they left unset filled in. `origin` has its own route here."""
    file: Path | None = None
    policy_options: Mapping[str, object] = field(default_factory=dict)
    option_directories: Mapping[str, str] = field(default_factory=dict)
    """For each policy option that the file sets, the directory where relative paths start."""
    secret: bytes | None = field(default=None, repr=False)
    previous_secret: bytes | None = field(default=None, repr=False)
    admin_token: bytes | None = field(default=None, repr=False)
    registry_password: bytes | None = field(default=None, repr=False)

    @property
    def secrets(self) -> list[bytes]:
        return [each for each in (self.secret, self.previous_secret) if each]


SETTINGS: dict[str, Setting] = {
    each.name: each.metadata["about"] for each in fields(Config) if each.metadata
}
