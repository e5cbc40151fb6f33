"""Finds policies by entry point, and builds one from the user's options.

A name can be checked without importing its policy, which may bring numpy or numba.
"""

import inspect
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points

from edgeproxy.errors import UserError, did_you_mean, one_line
from edgeproxy.loader.options import arguments_for, declared_options
from edgeproxy.plugin import Policy

ENTRY_POINT_GROUP = "edgeproxy.policies"


def installed_policies() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names)


def require_policy(name: str) -> EntryPoint:
    """Returns a policy's entry point. Raises UserError unless exactly one package provides it."""
    matches = list(entry_points(group=ENTRY_POINT_GROUP, name=name))
    if not matches:
        installed = installed_policies()
        raise UserError(
            f"unknown policy {name!r}{did_you_mean(name, installed)}; "
            f"installed: {', '.join(installed) or 'none'}"
        )
    if len(matches) > 1:
        providers = sorted(match.dist.name if match.dist else match.value for match in matches)
        raise UserError(
            f"policy {name!r} is provided by {' and '.join(providers)}; uninstall all but one"
        )
    return matches[0]


def policy_class(name: str) -> tuple[type, dict[str, inspect.Parameter]]:
    """Imports a policy, and returns its class and the options that it declares."""
    entry_point = require_policy(name)
    try:
        found = entry_point.load()
        declared = declared_options(found)
    except Exception as error:
        raise UserError(
            f"policy {name!r} cannot be loaded from {entry_point.value}: {_describe(error)}"
        ) from error
    methods = (getattr(found, method, None) for method in ("plan", "keeper"))
    if not inspect.isclass(found) or not any(map(callable, methods)):
        raise UserError(
            f"policy {name!r}: {entry_point.value} is not a class with a plan method or a keeper"
        )
    return found, declared


def load_policy(
    name: str, options: Mapping[str, object], directories: Mapping[str, str] | None = None
) -> Policy:
    """Builds a policy that makes plans. Raises UserError for one that does not."""
    policy = load_plugin(name, options, directories)
    if not isinstance(policy, Policy):
        raise UserError(
            f"policy {name!r} decides request by request and makes no plans; "
            "`edgeproxy simulate` can try it"
        )
    return policy


def load_plugin(
    name: str, options: Mapping[str, object], directories: Mapping[str, str] | None = None
) -> object:
    """Imports and builds a policy. An option is a TOML value, or the text after `--set KEY=`."""
    found, declared = policy_class(name)
    arguments = arguments_for(name, declared, options, directories or {}, load_policy)
    try:
        return found(**arguments)
    except ValueError as error:
        raise UserError(f"policy {name!r}: {one_line(error)}") from error
    except Exception as error:
        raise UserError(f"policy {name!r} failed to start: {_describe(error)}") from error


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)}"
