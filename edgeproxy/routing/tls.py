"""TLS contexts, towards viewers, origins and siblings. Making them reads files."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, NoReturn

from edgeproxy.config import Config
from edgeproxy.errors import UserError, describe_os_error, errors_placed
from edgeproxy.network.tls import verifying_context
from edgeproxy.routing.hosts import HostMap

_HTTP_1, _HTTP_2 = "http/1.1", "h2"


class MutualTls(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


def origin_context(ca_file: Path | None) -> ssl.SSLContext:
    with _reading_authority("origin_ca_file", ca_file):
        context = verifying_context(ca_file)
    context.set_alpn_protocols([_HTTP_1])
    return context


def check_authority(setting: str, ca_file: Path) -> None:
    with _reading_authority(setting, ca_file):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(ca_file)


def cluster_contexts(config: Config) -> MutualTls | None:
    """The contexts for siblings. Any certificate of the authority will do, as addresses change."""
    if config.cluster_cert is None:
        return None
    both = MutualTls(
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    )
    for context in both:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        with errors_placed(config.file):
            _present(context, "cluster", config.cluster_cert, config.cluster_key)
            with _reading_authority("cluster_ca_file", config.cluster_ca_file):
                context.load_verify_locations(config.cluster_ca_file)
    # A resumed session would not be checked against an authority that has been replaced.
    both.server.num_tickets = 0
    return both


def viewer_context(config: Config) -> ssl.SSLContext | None:
    """The context for viewers, with the certificate of the route that they name, or the cell's."""
    load = cache(partial(_load_certificate, [_HTTP_2, _HTTP_1] if config.http2 else [_HTTP_1]))
    by_host: HostMap[ssl.SSLContext] = HostMap()
    for route in config.routes:
        if route.tls_cert is not None:
            with errors_placed(route.place):
                context = load(route.tls_cert, route.tls_key)
            for host in route.host:
                by_host.by_pattern.setdefault(host.encode(), context)
    with errors_placed(config.file):
        own = None if config.tls_cert is None else load(config.tls_cert, config.tls_key)
        first = own or next(iter(by_host.by_pattern.values()), None)
        if first is None and config.tls_listen is not None:
            raise UserError("tls_listen needs a certificate; add tls_cert and tls_key")
        if first is not None and config.tls_listen is None:
            raise UserError('tls_cert needs a port; add tls_listen, such as "0.0.0.0:443"')

    def choose(connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: object) -> None:
        if chosen := next(by_host.named((name or "").encode()), None):
            connection.context = chosen

    if first is not None and by_host.by_pattern:
        first.sni_callback = choose
    return first


def _load_certificate(protocols: list[str], certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(protocols)
    _present(context, "tls", certificate, key)
    return context


def _present(context: ssl.SSLContext, prefix: str, certificate: Path, key: Path | None) -> None:
    """Loads a certificate and its key. `prefix` begins the names of their two settings."""
    cert_setting, key_setting, key_file = f"{prefix}_cert", f"{prefix}_key", key or certificate

    def refuse_passphrase() -> NoReturn:
        raise UserError(f"{key_setting}: {key_file} has a passphrase; give a key without one")

    for setting, file in ((cert_setting, certificate), (key_setting, key_file)):
        try:
            file.open("rb").close()
        except OSError as error:
            raise UserError(f"{setting}: cannot read {file}: {describe_os_error(error)}") from None
    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except OSError as error:
        if getattr(error, "reason", None) == "KEY_VALUES_MISMATCH":
            raise UserError(f"{key_setting}: {key_file} is not the key of {certificate}") from None
        raise UserError(
            f"{cert_setting}: {certificate} must hold a PEM certificate chain, "
            f"and {key or f'{key_setting} or the same file'} its PEM private key"
        ) from None


@contextmanager
def _reading_authority(setting: str, ca_file: Path | None) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        raise UserError(f"{setting}: {ca_file} holds no PEM certificate") from None
    except OSError as error:
        raise UserError(f"{setting}: cannot read {ca_file}: {describe_os_error(error)}") from None
