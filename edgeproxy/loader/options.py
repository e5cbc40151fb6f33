"""Finds the options that a policy's class declares, and converts the user's values to them."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_origin

import msgspec

from edgeproxy.config.files import read_text
from edgeproxy.config.tables import scalar
from edgeproxy.config.values import parse_path
from edgeproxy.errors import UserError, did_you_mean, one_line
from edgeproxy.plugin import Duration, Policy, Size, TextFile
from edgeproxy.units import parse_duration, parse_size

Loader = Callable[[str, Mapping[str, object], Mapping[str, str]], Policy]
_LONGEST_QUOTED_VALUE = 60


def declared_options(policy_class: Callable[..., object]) -> dict[str, inspect.Parameter]:
    # `**kwargs` is left out: it would hide misspelt options.
    return {
        name: parameter
        for name, parameter in inspect.signature(policy_class, eval_str=True).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def arguments_for(
    name: str,
    declared: Mapping[str, inspect.Parameter],
    options: Mapping[str, object],
    directories: Mapping[str, str],
    load: Loader,
) -> dict[str, object]:
    """Converts options to arguments. `directories` says where an option's relative paths start."""
    arguments = {}
    for option, value in _nested(options).items():
        if option not in declared:
            raise UserError(
                f"policy {name!r} has no option {option!r}{did_you_mean(option, declared)}; "
                f"its options: {', '.join(declared) or 'none'}"
            )
        annotation = declared[option].annotation
        converter = _Converter(Path(directories.get(option, "")), load)
        try:
            arguments[option] = converter.convert(
                value, Any if annotation is inspect.Parameter.empty else annotation
            )
        except UserError as error:
            raise UserError(f"policy {name!r}: option {option!r}: {error}") from error
        except (msgspec.ValidationError, TypeError) as error:
            shown = repr(value) if len(repr(value)) <= _LONGEST_QUOTED_VALUE else "as given"
            why = one_line(error).replace("`$", f"`{option}")
            raise UserError(
                f"policy {name!r}: option {option!r} cannot be {shown}: {why}"
            ) from error
    for option, parameter in declared.items():
        if parameter.default is parameter.empty and option not in arguments:
            raise UserError(f"policy {name!r} needs the option {option!r}")
    return arguments


def _nested(options: Mapping[str, object]) -> dict[str, object]:
    """Expands dotted keys: `a.b=1` sets one key of the table `a`, as it would in TOML."""
    nested: dict[str, Any] = {}
    for dotted, value in options.items():
        *outer, last = dotted.split(".")
        table = nested
        for key in outer:
            inner = _as_toml(table.get(key, {}))
            if not isinstance(inner, dict):
                raise UserError(f"the option {dotted!r} needs {key} to be a table, not {inner!r}")
            table[key] = table = dict(inner)
        table[last] = _unwrapped(value) if outer else value
    return nested


def _as_toml(value: object) -> object:
    """Parses a string as a TOML value if it is one, so that flags can give lists and tables."""
    try:
        return tomllib.loads(f"value = {value}")["value"] if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return value


def _unwrapped(value: object) -> object:
    parsed = _as_toml(value)
    return parsed if isinstance(parsed, list | dict) else value


class _Converter:
    def __init__(self, directory: Path, load: Loader) -> None:
        self._directory = directory
        self._load = load

    def convert(self, value: object, annotation: Any) -> object:
        """Converts a value to a type. A string may be text or TOML; a list or table comes first."""
        likelier = _unwrapped(value)
        try:
            return self._as(annotation, likelier)
        except msgspec.ValidationError:
            with suppress(msgspec.ValidationError):
                return self._as(annotation, _as_toml(value) if likelier is value else value)
            raise

    def _as(self, annotation: Any, value: object) -> Any:
        if get_origin(annotation) is not dict or not isinstance(value, dict):
            return msgspec.convert(value, annotation, strict=False, dec_hook=self._build)
        # Entry by entry, since msgspec does not say under which key it found a fault.
        table: dict[object, object] = {}
        for entry in value.items():
            try:
                table |= msgspec.convert(
                    dict([entry]), annotation, strict=False, dec_hook=self._build
                )
            except msgspec.ValidationError as error:
                raise msgspec.ValidationError(
                    str(error).replace("[...]", f".{entry[0]}", 1)
                ) from None
        return table

    def _build(self, annotation: type, value: object) -> object:
        if annotation is Size:
            return Size(scalar(parse_size)(value))
        if annotation is Duration:
            return Duration(scalar(parse_duration)(value))
        if annotation in (Path, TextFile) and isinstance(value, str):
            path = self._directory / parse_path(value)
            return path if annotation is Path else TextFile(path=path, text=read_text(path))
        if annotation is Policy:
            return self._policy(_as_toml(value))
        # msgspec itself rejects a value that is not of the annotated type.
        return value

    def _policy(self, value: object) -> Policy:
        options = dict(value) if isinstance(value, dict) else {"name": value}
        name = options.pop("name", None)
        if not isinstance(name, str):
            raise ValueError("must be a policy's name, or a table of `name` and its options")
        return self._load(name, options, dict.fromkeys(options, str(self._directory)))
