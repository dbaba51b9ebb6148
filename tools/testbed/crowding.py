"""The check that no resource ever has more links attempting than its capacity."""

from collections import defaultdict
from collections.abc import Callable

from apcd.core.network.link import Link
from apcd.core.network.topology import Network

_ROUNDING_S = 1e-9  # One link may start at the very moment at which another stops.
_LATE_S = 0.25  # In real time, a node's process on a busy host may be so late.


class Crowding:
    def __init__(self, network: Network, *, in_real_time: bool) -> None:
        self.found: dict[str, str] = {}
        """By resource, in words."""
        self.tell: Callable[[str], object] = lambda why: None
        # Nodes wait for light. News of a cut-off reaches one with a longer delay_s later by the difference.
        delays = [getattr(network.nodes.get(name), "delay_s", 0.0) for name in network.neighbours]
        self._excused_s = max(delays) - min(delays) + (_LATE_S if in_real_time else _ROUNDING_S)
        self._users = defaultdict[str, set[str]](set)
        self._since: dict[str, float] = {}

    def note(self, link: Link, is_attempting: bool, now: float) -> None:
        for name, capacity in link.resources:
            users = self._users[name]
            if now - self._since.get(name, now) > self._excused_s and name not in self.found:
                links = ", ".join(sorted(users))
                why = f"resource {name!r} has capacity = {capacity}, but {links} attempted at once"
                self.tell(self.found.setdefault(name, why))
            (users.add if is_attempting else users.discard)(link.name)
            if len(users) > capacity:
                self._since.setdefault(name, now)
            else:
                self._since.pop(name, None)
