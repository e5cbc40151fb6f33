"""What a policy does, besides being asked for plans. Loads no numpy."""

from collections.abc import Callable

from edgeproxy.errors import UserError, describe_raised
from edgeproxy.placement.kept_room import KeptRoom
from edgeproxy.placement.retention import Retention
from edgeproxy.placement.room import Room
from edgeproxy.plugin import KeepingPolicy, Limits, Site

_KEEPER_METHODS = ("touch", "admits", "add", "evict", "remove")


class InvalidPlacement(Exception):
    pass


def check_limits(policy: object, limits: Limits) -> None:
    if limits.quotas and isinstance(policy, KeepingPolicy):
        raise InvalidPlacement("a policy with a keeper cannot set quotas")


def first_limits(policy: object) -> Limits:
    limits = getattr(policy, "first_limits", Limits)()
    if not isinstance(limits, Limits):
        raise InvalidPlacement(f"first_limits returned {type(limits).__name__}, not Limits")
    check_limits(policy, limits)
    return limits


def room_for(
    name: str, policy: object, site: Site, on_failure: Callable[[Exception], None]
) -> Room:
    """Raises UserError if the policy has a keeper that does not start."""
    if not isinstance(policy, KeepingPolicy):
        return Retention(site.capacity)
    try:
        keeper = policy.keeper(site)
    except Exception as error:
        raise UserError(f"policy {name!r} {describe_raised(error)}") from None
    if lacking := [each for each in _KEEPER_METHODS if not callable(getattr(keeper, each, None))]:
        raise UserError(f"policy {name!r}: its keeper has no method {', '.join(lacking)}")
    return KeptRoom(site.capacity, keeper, on_failure)
