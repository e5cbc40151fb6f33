"""Builds a Config from flags, which beat the environment, which beats the file."""

import argparse
import difflib
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgeproxy.config.files import parse_toml, read_text, read_toml
from edgeproxy.config.model import SETTINGS, Config
from edgeproxy.config.routes import INHERITED, ROUTE_KEYS, complete_routes, read_routes
from edgeproxy.config.safety import check_safety
from edgeproxy.config.tables import Reader, boolean, read_table, scalar, tables
from edgeproxy.config.values import parse_switch
from edgeproxy.errors import UserError, errors_placed

log = logging.getLogger(__name__)

MAX_CELLS = 250
_PREFIX = "EDGEPROXY_"
_ALIASES = {"peers": "peer", "routes": "route"}
SECRETS = ("secret", "previous_secret", "admin_token", "registry_password")
"""The secret settings. Each may come from a file, but not from a flag, which any user can read."""
_LISTS = ("peer", "peer_dns", "access_log_redact", "trusted_proxies", "fill_window")
_SWITCHES = tuple(key for key, setting in SETTINGS.items() if setting.parse is parse_switch)
_ADMIN_ACCESS = ("admin", "admin_token_file")
_REGISTRY_ACCESS = ("registry", "registry_password_file", "registry_ca_file")
_KEYS = (*SETTINGS, *SECRETS, "policy_options", "route")
_NEEDS = (
    ("tls_key", "tls_cert"),
    ("proxy_protocol", "trusted_proxies"),
    ("cluster_key", "cluster_cert"),
    ("cluster_cert", "cluster_ca_file"),
    ("cluster_ca_file", "cluster_cert"),
    ("cluster_cert", "cluster"),
    ("peer_dns", "cluster"),
    ("registry", "cluster"),
    ("advertise", "registry"),
)
_CLOSER_OPTIONS = {"min_gain", "sharing", "levels"}
"""Options that select `closer` if no policy is named, as in files from when it was the default."""

Layer = dict[str, Any]


def add_flags(parser: argparse.ArgumentParser) -> None:
    _add_config_flag(parser)
    _add_settings(parser, SETTINGS)
    add_option_flag(parser)
    parser.epilog = (
        "Each flag is also a TOML key (cache_dir) and a variable (EDGEPROXY_CACHE_DIR). "
        "Flags beat the environment, which beats the file."
    )


def add_option_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", metavar="KEY=VALUE", action="append", help="an option of the policy; repeatable"
    )


def add_admin_flags(parser: argparse.ArgumentParser) -> None:
    _add_config_flag(parser)
    _add_settings(parser, _ADMIN_ACCESS)


def add_registry_flags(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser, _REGISTRY_ACCESS)


def load_config(flags: argparse.Namespace, environment: Mapping[str, str]) -> Config:
    file, settings = _merge(flags, environment)
    drafts = settings.pop("route", [])
    with errors_placed(file):
        settings |= {key: _secret(key, settings) for key in ("secret", "previous_secret")}
        settings |= _passwords(settings)
        if "origin" not in settings and not drafts:
            raise UserError("no origin: give --origin URL, EDGEPROXY_ORIGIN or origin in the file")
        if "policy" not in settings and settings["policy_options"].keys() & _CLOSER_OPTIONS:
            settings["policy"] = "closer"
        config = Config(**settings, file=Path(file) if file else None)
        _check_together(config)
        check_safety(config)
    inherited = {key: getattr(config, key) for key in INHERITED}
    return replace(config, routes=complete_routes(drafts, config.origin, inherited, file or ""))


def load_access(flags: argparse.Namespace, environment: Mapping[str, str]) -> Config:
    """Loads only the settings that say how to reach the admin port and the registry."""
    _, settings = _merge(flags, environment)
    given = {key: settings[key] for key in (*_ADMIN_ACCESS, *_REGISTRY_ACCESS) if key in settings}
    return Config(**given, **_passwords(settings))


def _add_config_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE.toml", help="a file of settings")


def _add_settings(parser: argparse.ArgumentParser, keys: Iterable[str]) -> None:
    for key in keys:
        setting = SETTINGS[key]
        bare: dict[str, Any] = {"nargs": "?", "const": "true"} if key in _SWITCHES else {}
        parser.add_argument(
            _flag(key),
            metavar=setting.placeholder,
            action="append" if key in _LISTS else "store",
            help=setting.meaning + (f" (default: {setting.default})" if setting.default else ""),
            **bare,
        )


def _merge(flags: argparse.Namespace, environment: Mapping[str, str]) -> tuple[str | None, Layer]:
    file = flags.config or environment.get(_PREFIX + "CONFIG")
    layers = [_from_toml(read_toml(Path(file)), file, Path(file).parent)] if file else []
    layers += [_from_environment(environment), _from_flags(flags)]

    settings: Layer = {}
    options: dict[str, object] = {}
    directories: dict[str, str] = {}
    for layer in layers:
        for key in SECRETS:
            if f"{key}_file" in layer:
                if key in layer:
                    raise UserError(f"both {key} and {key}_file are set; keep one of them")
                settings.pop(key, None)
        given = layer.pop("policy_options", {})
        options |= given
        directories |= dict.fromkeys(
            given, str(Path(file).parent) if file and layer is layers[0] else ""
        )
        settings |= layer
    return file, settings | {"policy_options": options, "option_directories": directories}


def _secret(key: str, settings: Layer) -> bytes | None:
    text: str = settings.get(key, "")
    if key not in settings and f"{key}_file" in settings:
        with errors_placed(f"{key}_file"):
            text = read_text(settings[f"{key}_file"])
    return text.strip().encode(errors="surrogateescape") or None


def _passwords(settings: Layer) -> Layer:
    in_url = settings["registry"].password if "registry" in settings else None
    return {
        "admin_token": _admin_token(settings),
        "registry_password": _secret("registry_password", settings) or in_url,
    }


def _admin_token(settings: Layer) -> bytes | None:
    token = _secret("admin_token", settings)
    if token is None and "admin_token_file" in settings:
        raise UserError(f"admin_token_file: {settings['admin_token_file']} is empty")
    if not re.fullmatch(rb"[!-~]*", token or b""):
        raise UserError(
            "admin_token: must be one word of ASCII; make one with: openssl rand -hex 32"
        )
    return token


def _check_together(config: Config) -> None:
    for key, needed in _NEEDS:
        if getattr(config, key) and not getattr(config, needed):
            raise UserError(f"{key} needs {needed}; add it, or remove {key}")
    if len(config.peer) > MAX_CELLS:
        raise UserError(f"{len(config.peer)} peers are listed; a group has at most {MAX_CELLS}")
    own, origin = config.sibling_delay, config.origin_delay
    if own is not None and origin is not None and own > origin:
        raise UserError(f"sibling_delay ({own:g}s) must not exceed origin_delay ({origin:g}s)")


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _parse(key: str, text: str, place: str) -> Any:
    try:
        return SETTINGS[key].parse(text)
    except ValueError as error:
        raise UserError(f"{place}: {error}") from None


def parse_options(pairs: list[str], place: str) -> dict[str, str]:
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise UserError(f"{place}: {pair!r} is not KEY=VALUE")
        options[key] = value
    return options


def _from_flags(flags: argparse.Namespace) -> Layer:
    layer: Layer = {"policy_options": parse_options(getattr(flags, "set", None) or [], "--set")}
    for key in SETTINGS:
        given = getattr(flags, key, None)
        if given is not None:
            layer[key] = _parse(key, " ".join(given) if key in _LISTS else given, _flag(key))
    if "registry" in layer and layer["registry"].password:
        raise UserError(
            "--registry: any user can read a command line; give the password as "
            "EDGEPROXY_REGISTRY_PASSWORD or with --registry-password-file"
        )
    return layer


def _from_environment(environment: Mapping[str, str]) -> Layer:
    layer: Layer = {}
    for variable, text in environment.items():
        # Compose and Kubernetes pass an unset variable on as an empty one.
        if not variable.startswith(_PREFIX) or not text:
            continue
        key = variable.removeprefix(_PREFIX).lower()
        key = _ALIASES.get(key, key)
        if key in SETTINGS:
            layer[key] = _parse(key, text, variable)
        elif key in SECRETS:
            layer[key] = text
        elif key == "route":
            layer |= _from_toml(parse_toml(f"route = {text}", variable), variable, Path())
        elif key == "policy_options":
            layer[key] = parse_options(text.split(), variable)
        elif near := difflib.get_close_matches(key, _KEYS, n=1, cutoff=0.8):
            # Not an error: Kubernetes adds variables of its own for a service of this name.
            log.warning("%r is ignored; did you mean %s?", variable, _PREFIX + near[0].upper())
    return layer


def _from_toml(table: Mapping[str, object], source: str, directory: Path) -> Layer:
    readers: dict[str, Reader[Any]] = {
        **{key: _reader(key) for key in SETTINGS},
        **dict.fromkeys(SECRETS, scalar(str)),
        "policy_options": _read_options,
        "route": tables("route"),
    }
    elsewhere = dict.fromkeys(ROUTE_KEYS, "it is a route's: put it under [[route]]")
    layer = read_table(table, readers, source, directory=directory, elsewhere=elsewhere)
    if "route" in layer:
        layer["route"] = read_routes(layer["route"], source, directory, _KEYS)
    return layer


def _reader(key: str) -> Reader[Any]:
    def read(value: object) -> Any:
        if key in _LISTS and isinstance(value, list):
            value = " ".join(map(str, value))
        if key == "origin" and isinstance(value, list):
            raise ValueError("must be one URL here; a list of origins goes under [[route]]")
        return scalar(SETTINGS[key].parse)(value)

    return boolean if key in _SWITCHES else read


def _read_options(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise ValueError("must be a table, as in [policy_options]")
    return value
