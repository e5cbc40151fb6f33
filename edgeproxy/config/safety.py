"""Refuses combinations of settings that would let a stranger in."""

from edgeproxy.config.model import Config
from edgeproxy.errors import UserError

SHORTEST_SECRET = 16
_ADVICE = "make one with: openssl rand -hex 32"


def check_safety(config: Config) -> None:
    """Raises UserError if a secret, token or password is missing, weak or would be exposed."""
    if config.cluster and not config.secret:
        raise UserError("--cluster needs the group's secret: set EDGEPROXY_SECRET or --secret-file")
    if config.cluster and not config.cluster.is_loopback:
        # One recorded message lets a listener try guesses at leisure.
        _check_length("secret", config.secret, f"--cluster {config.cluster}")
        _check_length("previous_secret", config.previous_secret, f"--cluster {config.cluster}")
    if not config.admin.is_loopback:
        if config.admin_token is None:
            raise UserError(
                f"--admin {config.admin} is open to other machines, so it needs a token: "
                "set EDGEPROXY_ADMIN_TOKEN or --admin-token-file, or listen on 127.0.0.1"
            )
        _check_length("admin_token", config.admin_token, f"--admin {config.admin}")
    for key in ("admin_token", "registry_password"):
        if getattr(config, key) in config.secrets:
            raise UserError(f"{key} is sent over the network, so it must not be the group's secret")
    if config.registry and not (config.registry.address.is_loopback or config.registry_password):
        raise UserError(
            f"whoever can write to the registry {config.registry} can purge the whole fleet, so it "
            "needs a password: set EDGEPROXY_REGISTRY_PASSWORD or --registry-password-file"
        )
    if config.registry_ca_file and not (config.registry and config.registry.tls):
        raise UserError("registry_ca_file is set, but only a rediss:// registry uses TLS")


def _check_length(key: str, value: bytes | None, port: str) -> None:
    if value is not None and len(value) < SHORTEST_SECRET:
        raise UserError(
            f"{key} could be guessed: {port} is open to other machines, so it needs "
            f"at least {SHORTEST_SECRET} characters; {_ADVICE}"
        )
