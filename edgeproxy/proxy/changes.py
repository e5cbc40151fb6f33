"""What a cell learns from seeing one version of a file follow another."""

from collections.abc import Callable

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.observe.logs import Warnings
from edgeproxy.routing.route import Destination
from edgeproxy.rules.growth import may_be_growing
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.versions import Validator, are_one_file, validator_to_join

RECENT_SECONDS, GROWING_SECONDS, REMEMBERED_SECONDS = 60, 300, 86400
QUIET_SECONDS = 60


def mirror_advice(setting: Validator) -> str:
    alike = "length" if setting is Validator.LENGTH else "length and Last-Modified"
    return (
        f"came with other validators and the same {alike}; if the origin's servers disagree "
        f'about one file, set validator = "{setting}" in its route'
    )


class Changes:
    def __init__(self, clock: Callable[[], float], on_growing: Callable[[bytes], None]) -> None:
        self._on_growing = on_growing
        self.recent = ExpiringSet(RECENT_SECONDS, clock)
        """The resources that have lately changed, whose copies at siblings may be outdated."""
        self.growing = ExpiringSet(GROWING_SECONDS, clock)
        """Those of more than a slice that have grown twice, so that no version of them lasts."""
        self._grown = ExpiringSet(REMEMBERED_SECONDS, clock)
        self._mirrored = ExpiringSet(REMEMBERED_SECONDS, clock)
        self._clock, self._warnings = clock, Warnings(__name__, QUIET_SECONDS)

    def compare(self, to: Destination, old: Head, new: Head, *, cuts: bool = False) -> None:
        """Learns from a head that follows another. `cuts` says that it does so amid a response."""
        if old.version == new.version or not (old.strong and new.strong):
            return
        resource, now = to.resource, self._clock()
        if (new.length or 0) > max(old.length or 0, SLICE_BYTES) and may_be_growing(new):
            if resource in self._grown:
                self.growing.add(resource)
                self._on_growing(resource)
            else:
                self._grown.add(resource)
        setting = validator_to_join(old, new, now)
        if setting is None or are_one_file(old, new, to.route.settings.validator, now):
            return
        # Many files change and keep their length, so that alone is a hint only where it hurts.
        if cuts or setting is Validator.LAST_MODIFIED:
            self._mirrored.add((resource, setting))
            path = to.target.partition(b"?")[0][:200].decode(errors="replace")
            self._warnings.warn(f"%r {mirror_advice(setting)}", path)

    def validator_for(self, resource: bytes) -> Validator | None:
        """The setting that would have made one file of the resource's versions, if any."""
        return next((each for each in Validator if (resource, each) in self._mirrored), None)
