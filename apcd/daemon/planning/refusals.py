"""Senders get no reply, so the status tells of what is being refused."""

import re
from collections.abc import Collection, Iterator

from apcd.core.engine.estimation.sample import SAMPLE_TYPES
from apcd.core.engine.estimation.senders import Recurring

_MOST_NAMES = 100  # Senders choose the names, so there is no other bound on them.


class RefusedTelemetry:
    """A name's refusals are over when a good message takes their place, or when they stop coming."""

    def __init__(self) -> None:
        self.by_name: dict[str, tuple[str, Recurring]] = {}

    def add(self, name: str, cause: str, now: float) -> None:
        _, recurring = self.by_name.pop(name, ("", Recurring()))
        recurring.happened(now)
        self.by_name[name] = (cause, recurring)
        if len(self.by_name) > _MOST_NAMES:
            del self.by_name[next(iter(self.by_name))]

    def accepted(self, name: str, keys: Collection[str]) -> None:
        """Another instrument's good samples do not hide that one key is always refused."""
        if name in self.by_name:
            blamed = re.match(r"(\w+) must ", self.by_name[name][0])
            if not blamed or blamed[1] not in SAMPLE_TYPES or blamed[1] in keys or not keys:
                del self.by_name[name]

    def current(self, now: float, stale_s: float) -> Iterator[tuple[str, str]]:
        """Each name with its last cause, the latest first."""
        for name, (cause, recurring) in reversed(self.by_name.items()):
            if recurring.goes_on(now, stale_s):
                yield name, cause
