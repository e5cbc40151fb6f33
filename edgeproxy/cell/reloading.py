"""What a configuration becomes at start-up, and what of it can change while the cell runs."""

import ssl
from dataclasses import fields, replace
from typing import NamedTuple

from edgeproxy.config import Config
from edgeproxy.config.routes import INHERITED
from edgeproxy.config.safety import check_safety
from edgeproxy.errors import UserError
from edgeproxy.network.resolver import Resolver
from edgeproxy.routing.route import Route
from edgeproxy.routing.router import build_routes
from edgeproxy.routing.tls import MutualTls, check_authority, cluster_contexts, viewer_context

RELOADED = frozenset(
    (
        *("origin", "routes", *INHERITED, "tls_cert", "tls_key", "http2", "peer"),
        *("admin_token", "admin_token_file", "cluster_cert", "cluster_key", "cluster_ca_file"),
        *("secret", "secret_file", "previous_secret", "previous_secret_file"),
        *("policy", "policy_options", "option_directories", "plan_every", "plan_timeout"),
        *("smoothing", "sibling_delay", "origin_delay"),
    )
)


class Prepared(NamedTuple):
    routes: list[Route]
    tls: ssl.SSLContext | None
    cluster_tls: MutualTls | None


def prepare(config: Config, resolver: Resolver) -> Prepared:
    """Builds routes and TLS contexts, which blocks, and changes nothing. Raises UserError."""
    if config.registry_ca_file is not None:
        check_authority("registry_ca_file", config.registry_ca_file)
    routes = build_routes(config.routes, resolver)
    return Prepared(routes, viewer_context(config), cluster_contexts(config))


def on_open_ports(running: Config, new: Config) -> Config:
    """The new settings on the ports that are open, which keep their guards. Raises UserError."""
    if (running.cluster_cert is None) != (new.cluster_cert is None):
        raise UserError("cluster_cert: turning mutual TLS on or off needs a restart")
    tls_listen = running.tls_listen or new.tls_listen
    merged = replace(new, tls_listen=tls_listen, admin=running.admin, cluster=running.cluster)
    check_safety(merged)
    return merged


def awaiting_restart(running: Config, new: Config) -> list[str]:
    names = (each.name for each in fields(Config) if each.name not in RELOADED)
    return [name for name in names if getattr(running, name) != getattr(new, name)]
