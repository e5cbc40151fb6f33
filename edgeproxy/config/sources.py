"""Builds a Config from flags, which beat the environment, which beats the file."""

import argparse
import difflib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgeproxy.config.files import read_text, read_toml
from edgeproxy.config.model import SETTINGS, Config
from edgeproxy.config.values import parse_path
from edgeproxy.errors import UserError

log = logging.getLogger(__name__)

MAX_CELLS = 250
_PREFIX = "EDGEPROXY_"
_ALIASES = {"peers": "peer"}
_KEYS = (*SETTINGS, "policy_options", "secret")

Layer = dict[str, Any]


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE.toml", help="a file of settings")
    for key, setting in SETTINGS.items():
        parser.add_argument(
            _flag(key),
            metavar=setting.placeholder,
            action="append" if key == "peer" else "store",
            help=setting.meaning + (f" (default: {setting.default})" if setting.default else ""),
        )
    parser.add_argument(
        "--set", metavar="KEY=VALUE", action="append", help="an option of the policy; repeatable"
    )
    parser.epilog = (
        "Each flag is also a TOML key (cache_dir) and a variable (EDGEPROXY_CACHE_DIR). "
        "Flags beat the environment, which beats the file."
    )


def load_config(flags: argparse.Namespace, environment: Mapping[str, str]) -> Config:
    file = flags.config or environment.get(_PREFIX + "CONFIG")
    layers = [_from_file(Path(file))] if file else []
    layers += [_from_environment(environment), _from_flags(flags)]

    settings: Layer = {}
    options: dict[str, object] = {}
    for layer in layers:
        if "secret_file" in layer:
            if "secret" in layer:
                raise UserError("both secret and secret_file are set; keep one of them")
            settings.pop("secret", None)
        options |= layer.pop("policy_options", {})
        settings |= layer
    if "secret" not in settings and "secret_file" in settings:
        settings["secret"] = read_text(settings["secret_file"])
    settings["secret"] = settings.get("secret", "").strip().encode(errors="surrogateescape") or None

    if "origin" not in settings:
        raise UserError("no origin: give --origin URL, EDGEPROXY_ORIGIN or origin in the file")
    config = Config(**settings, policy_options=options)
    _check_together(config)
    return config


def _check_together(config: Config) -> None:
    if config.cluster and not config.secret:
        raise UserError("--cluster needs the group's secret: set EDGEPROXY_SECRET or --secret-file")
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


def _parse_options(pairs: list[str], place: str) -> dict[str, str]:
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise UserError(f"{place}: {pair!r} is not KEY=VALUE")
        options[key] = value
    return options


def _from_flags(flags: argparse.Namespace) -> Layer:
    layer: Layer = {"policy_options": _parse_options(flags.set or [], "--set")}
    for key in SETTINGS:
        given = getattr(flags, key)
        if given is not None:
            layer[key] = _parse(key, " ".join(given) if key == "peer" else given, _flag(key))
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
        elif key == "secret":
            layer[key] = text
        elif key == "policy_options":
            layer[key] = _parse_options(text.split(), variable)
        elif near := difflib.get_close_matches(key, _KEYS, n=1, cutoff=0.8):
            # Not an error: Kubernetes adds variables of its own for a service of this name.
            log.warning("%r is ignored; did you mean %s?", variable, _PREFIX + near[0].upper())
    return layer


def _from_file(path: Path) -> Layer:
    layer: Layer = {}
    for written, value in read_toml(path).items():
        key = written.replace("-", "_")
        key = _ALIASES.get(key, key)
        if key not in _KEYS:
            near = difflib.get_close_matches(key.lower(), _KEYS, n=1)
            hint = f"did you mean {near[0]!r}?" if near else "see 'edgeproxy serve --help'"
            raise UserError(f"{path}: unknown key {written!r}; {hint}")
        if key in layer:
            raise UserError(f"{path}: {key} is set twice")
        layer[key] = _file_value(key, value, path)
    return layer


def _file_value(key: str, value: object, path: Path) -> Any:
    place = f"{path}: {key}"
    if key == "policy_options":
        if not isinstance(value, dict):
            raise UserError(f"{place}: must be a table, as in [policy_options]")
        return value
    if key == "peer" and isinstance(value, list):
        value = " ".join(map(str, value))
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise UserError(f"{place}: must be a string or a number")
    if key == "secret":
        return str(value)
    parsed = _parse(key, str(value), place)
    return path.parent / parsed if SETTINGS[key].parse is parse_path else parsed
