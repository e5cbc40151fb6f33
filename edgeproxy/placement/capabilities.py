"""What a policy does, besides being asked for plans. Loads no numpy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from edgeproxy.errors import UserError, describe_raised, one_line
from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.plugin import Control, ControlledPolicy, KeepingPolicy, Limits, Site

MAX_CONTROLS = 500
_KEEPER_METHODS = ("touch", "admits", "add", "evict", "remove")


class InvalidPlacement(Exception):
    pass


@contextmanager
def policy_faults(name: str) -> Iterator[None]:
    """Turns a policy's faults into UserError, for commands."""
    try:
        yield
    except UserError:
        raise
    except InvalidPlacement as error:
        raise UserError(f"policy {name!r} gave an invalid plan: {error}") from None
    except ValueError as error:
        raise UserError(f"policy {name!r}: {one_line(error)}") from None
    except Exception as error:
        raise UserError(f"policy {name!r} {describe_raised(error)}") from None


def check_limits(policy: object, limits: Limits) -> None:
    if limits.quotas and isinstance(policy, KeepingPolicy):
        raise InvalidPlacement("a policy with a keeper cannot set quotas")


def demand_items(policy: object, allowed: int) -> int:
    """How many items its problems list. A policy may ask for fewer than the operator allows."""
    wanted = getattr(policy, "demand_items", None)
    return min(wanted, allowed) if isinstance(wanted, int) and wanted > 0 else allowed


def first_limits(policy: object) -> Limits:
    limits = getattr(policy, "first_limits", Limits)()
    if not isinstance(limits, Limits):
        raise InvalidPlacement(f"first_limits returned {type(limits).__name__}, not Limits")
    check_limits(policy, limits)
    return limits


def controls_of(policy: object) -> list[Control]:
    controls = list(policy.controls()) if isinstance(policy, ControlledPolicy) else []
    if not all(isinstance(each, Control) for each in controls):
        raise InvalidPlacement("controls returned something that is not a Control")
    if len(controls) > MAX_CONTROLS:
        raise InvalidPlacement(f"it has {len(controls)} controls; the limit is {MAX_CONTROLS}")
    if len({(each.name, each.of) for each in controls}) < len(controls):
        raise InvalidPlacement("two of its controls have the same `name` and `of`")
    return controls


def eviction_for(
    name: str, policy: object, site: Site, on_failure: Callable[[Exception], None]
) -> EvictionManager:
    """The eviction manager for a policy. Raises UserError if its keeper does not start."""
    if not isinstance(policy, KeepingPolicy):
        return LruEviction(site.capacity)
    try:
        keeper = policy.keeper(site)
    except Exception as error:
        raise UserError(f"policy {name!r} {describe_raised(error)}") from None
    if lacking := [each for each in _KEEPER_METHODS if not callable(getattr(keeper, each, None))]:
        raise UserError(f"policy {name!r}: its keeper has no method {', '.join(lacking)}")
    return KeeperEviction(site.capacity, keeper, on_failure)
