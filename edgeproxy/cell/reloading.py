"""What a configuration becomes at start-up, and what of it can change while the cell runs."""

import ssl
from dataclasses import fields
from typing import NamedTuple

from edgeproxy.config import Config
from edgeproxy.config.routes import INHERITED
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Route
from edgeproxy.routing.router import build_routes
from edgeproxy.routing.tls import viewer_context

RELOADED = frozenset(
    ("origin", "routes", *INHERITED, "tls_cert", "tls_key", "admin_token", "admin_token_file")
)


class Prepared(NamedTuple):
    routes: list[Route]
    tls: ssl.SSLContext | None


def prepare(config: Config, hop: Hop) -> Prepared:
    """Reads certificates, which blocks, and changes nothing. Raises UserError."""
    return Prepared(build_routes(config.routes, hop), viewer_context(config))


def awaiting_restart(running: Config, new: Config) -> list[str]:
    names = (each.name for each in fields(Config) if each.name not in RELOADED)
    return [name for name in names if getattr(running, name) != getattr(new, name)]
