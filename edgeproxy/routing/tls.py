"""TLS contexts, towards viewers and towards origins. Making them reads files."""

import ssl
from functools import cache
from pathlib import Path
from typing import NoReturn

from edgeproxy.config import Config
from edgeproxy.errors import UserError, describe_os_error, errors_placed
from edgeproxy.routing.hosts import HostMap

_PROTOCOLS = ["http/1.1"]


def origin_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise UserError(f"origin_ca_file: {ca_file} holds no PEM certificate") from None
    except OSError as error:
        why = describe_os_error(error)
        raise UserError(f"origin_ca_file: cannot read {ca_file}: {why}") from None
    context.set_alpn_protocols(_PROTOCOLS)
    return context


def viewer_context(config: Config) -> ssl.SSLContext | None:
    """It presents the certificate of the route whose host the viewer names, else the cell's."""
    load = cache(_load_certificate)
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


def _load_certificate(certificate: Path, key: Path | None) -> ssl.SSLContext:
    def refuse_passphrase() -> NoReturn:
        raise UserError(f"tls_key: {key or certificate} has a passphrase; give a key without one")

    for setting, file in (("tls_cert", certificate), ("tls_key", key or certificate)):
        try:
            file.open("rb").close()
        except OSError as error:
            raise UserError(f"{setting}: cannot read {file}: {describe_os_error(error)}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(_PROTOCOLS)
    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except OSError as error:
        if getattr(error, "reason", None) == "KEY_VALUES_MISMATCH":
            raise UserError(
                f"tls_key: {key or certificate} is not the key of {certificate}"
            ) from None
        raise UserError(
            f"tls_cert: {certificate} must hold a PEM certificate chain, "
            f"and {key or 'tls_key or the same file'} its PEM private key"
        ) from None
    return context
