"""Finds policies by entry point, and builds one from the user's options.

Only `load_policy` imports a policy or numpy, so the serving process can check a name cheaply.
"""

import difflib
import inspect
import tomllib
from collections.abc import Callable, Collection, Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import msgspec

from edgeproxy.errors import UserError

if TYPE_CHECKING:
    from edgeproxy.plugin import Policy

ENTRY_POINT_GROUP = "edgeproxy.policies"


def installed_policies() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names)


def require_policy(name: str) -> None:
    """Raise UserError unless exactly one installed package provides this policy."""
    _find(name)


def check_policy(name: str, options: Mapping[str, object]) -> None:
    """The policy is imported only if it has options to check."""
    require_policy(name)
    if options:
        load_policy(name, options)


def load_policy(name: str, options: Mapping[str, object]) -> "Policy":
    """Import and build a policy. An option is a TOML value, or the text after `--set KEY=`."""
    entry_point = _find(name)
    try:
        policy_class = entry_point.load()
        parameters = _option_parameters(policy_class)
    except Exception as error:
        raise UserError(
            f"policy {name!r} cannot be loaded from {entry_point.value}: {_describe(error)}"
        ) from error
    if not inspect.isclass(policy_class) or not callable(getattr(policy_class, "plan", None)):
        raise UserError(f"policy {name!r}: {entry_point.value} is not a class with a plan method")

    arguments = _arguments(name, parameters, options)
    try:
        policy = policy_class(**arguments)
    except ValueError as error:
        raise UserError(f"policy {name!r}: {_one_line(error)}") from error
    except Exception as error:
        raise UserError(f"policy {name!r} failed to start: {_describe(error)}") from error
    return cast("Policy", policy)


def _find(name: str) -> EntryPoint:
    matches = list(entry_points(group=ENTRY_POINT_GROUP, name=name))
    if not matches:
        installed = installed_policies()
        raise UserError(
            f"unknown policy {name!r}{_suggestion(name, installed)}; "
            f"installed: {', '.join(installed) or 'none'}"
        )
    if len(matches) > 1:
        providers = sorted(match.dist.name if match.dist else match.value for match in matches)
        raise UserError(
            f"policy {name!r} is provided by {' and '.join(providers)}; uninstall all but one"
        )
    return matches[0]


def _option_parameters(policy_class: Callable[..., object]) -> dict[str, inspect.Parameter]:
    # `**kwargs` is left out: it would hide misspelt options.
    return {
        name: parameter
        for name, parameter in inspect.signature(policy_class, eval_str=True).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def _arguments(
    name: str, parameters: Mapping[str, inspect.Parameter], options: Mapping[str, object]
) -> dict[str, object]:
    arguments = {}
    for option, value in options.items():
        if option not in parameters:
            raise UserError(
                f"policy {name!r} has no option {option!r}{_suggestion(option, parameters)}; "
                f"its options: {', '.join(parameters) or 'none'}"
            )
        annotation = parameters[option].annotation
        try:
            arguments[option] = _convert(
                value, Any if annotation is inspect.Parameter.empty else annotation
            )
        except (msgspec.ValidationError, TypeError) as error:
            raise UserError(
                f"policy {name!r}: option {option!r} cannot be {value!r}: {_one_line(error)}"
            ) from error
    for option, parameter in parameters.items():
        if parameter.default is parameter.empty and option not in arguments:
            raise UserError(f"policy {name!r} needs the option {option!r}")
    return arguments


def _convert(value: object, annotation: Any) -> object:
    try:
        return msgspec.convert(value, annotation, strict=False, dec_hook=_convert_path)
    except msgspec.ValidationError as error:
        # On the command line, lists and tables are written as they are in the config file.
        if not isinstance(value, str):
            raise
        try:
            parsed = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            raise error from None
    return msgspec.convert(parsed, annotation, strict=False, dec_hook=_convert_path)


def _convert_path(annotation: type, value: object) -> object:
    # msgspec itself rejects a returned value that is not of the annotated type.
    return Path(value) if annotation is Path and isinstance(value, str) else value


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {_one_line(error)}"


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())
