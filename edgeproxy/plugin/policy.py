"""The interfaces of a policy, which may plan placement, decide admission and eviction, or both."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from edgeproxy.plugin.control import Control, ControlValues
from edgeproxy.plugin.keeping import Keeper, Site
from edgeproxy.rules.limits import Limits

if TYPE_CHECKING:
    from edgeproxy.plugin.problem import Problem
    from edgeproxy.plugin.result import Result


@runtime_checkable
class Policy(Protocol):
    """A planning policy, an entry point in `edgeproxy.policies`. Keyword arguments are options."""

    def plan(self, problem: "Problem") -> "Result":
        """Decide what each cell should hold. The same problem must give the same result."""
        ...


@runtime_checkable
class LimitingPolicy(Policy, Protocol):
    """A policy whose limits must hold from a cell's first request."""

    def first_limits(self) -> Limits:
        """The limits in force from a cell's start until its first plan."""
        ...


@runtime_checkable
class ControlledPolicy(Policy, Protocol):
    """A policy with numbers that an operator may set while the group runs."""

    def controls(self) -> Sequence[Control]:
        """What may be set. It may depend on the options, and on nothing else."""
        ...

    def plan_with(self, problem: "Problem", values: ControlValues, /) -> "Result":
        """What a live group calls instead of `plan`, which it must equal if nothing is set.

        Each value is within its control's range. The problem may have no items.
        """
        ...


@runtime_checkable
class KeepingPolicy(Protocol):
    """A policy that decides admission and eviction. It may also have `plan` and `first_limits`."""

    def keeper(self, site: Site) -> Keeper:
        """A new keeper for one cell. Keepers must share nothing with each other."""
        ...
