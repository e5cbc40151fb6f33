"""Finds policies by entry point, and builds one from the user's options.

Only `policy_class` and `load_policy` import a policy or numpy, so the serving process can check a
name cheaply.
"""

import inspect
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, cast

from edgeproxy.errors import UserError, did_you_mean, one_line

if TYPE_CHECKING:
    from edgeproxy.plugin import Policy

ENTRY_POINT_GROUP = "edgeproxy.policies"


def installed_policies() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names)


def require_policy(name: str) -> EntryPoint:
    """Raise UserError unless exactly one installed package provides this policy."""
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
    """The class, and the options that it declares."""
    from edgeproxy.placement.options import declared_options

    entry_point = require_policy(name)
    try:
        found = entry_point.load()
        declared = declared_options(found)
    except Exception as error:
        raise UserError(
            f"policy {name!r} cannot be loaded from {entry_point.value}: {_describe(error)}"
        ) from error
    if not inspect.isclass(found) or not callable(getattr(found, "plan", None)):
        raise UserError(f"policy {name!r}: {entry_point.value} is not a class with a plan method")
    return found, declared


def load_policy(
    name: str, options: Mapping[str, object], directories: Mapping[str, str] | None = None
) -> "Policy":
    """Import and build a policy. An option is a TOML value, or the text after `--set KEY=`."""
    from edgeproxy.placement.options import arguments_for

    found, declared = policy_class(name)
    arguments = arguments_for(name, declared, options, directories or {}, load_policy)
    try:
        policy = found(**arguments)
    except ValueError as error:
        raise UserError(f"policy {name!r}: {one_line(error)}") from error
    except Exception as error:
        raise UserError(f"policy {name!r} failed to start: {_describe(error)}") from error
    return cast("Policy", policy)


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)}"
