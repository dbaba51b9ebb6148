"""When each resource is in use, in a cycle that runs from 0 to 1."""

from bisect import bisect_left
from collections.abc import Iterable

from apcd.core.routing.claims import Claim

Slots = tuple[tuple[float, float], ...]
"""Starts and ends, in order."""
WHOLE: Slots = ((0.0, 1.0),)

INSTANT = 1e-14
"""Times that are closer than this differ only by rounding."""

FULL = 1.0 + 1e-9  # Parts such as thirds may add up to just over 1 by rounding.
_UNUSED: tuple[tuple[float, ...], tuple[float, ...]] = ((0.0, 1.0), (0.0,))


class Bookings:
    def __init__(self, *others: "Bookings") -> None:
        """Starts with a copy of ``others``. For a resource that several know, the last one counts."""
        self._loads: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {}
        """By resource: the times at which its load changes, and the load between each two."""
        for other in others:
            self._loads |= other._loads

    def book(self, claim: Claim, slots: Slots) -> None:
        for resource, part in claim:
            times, loads = map(list, self._loads.get(resource, _UNUSED))
            for start, end in slots:
                first, last = _split(times, loads, start), _split(times, loads, end)
                loads[first:last] = [load + part for load in loads[first:last]]
                for edge in (last, first) if first < last else ():
                    if 0 < edge < len(loads) and loads[edge - 1] == loads[edge]:
                        del times[edge], loads[edge]
            self._loads[resource] = (tuple(times), tuple(loads))

    def free(self, claim: Claim, besides: Slots = ()) -> Slots:
        """When there is room for the whole claim."""
        taken = list(besides)
        for resource, part in claim:
            times, loads = self._loads.get(resource, _UNUSED)
            taken += [(times[at], times[at + 1]) for at, load in enumerate(loads) if load + part > FULL]
        gaps, reached = [], 0.0
        for start, end in (*sorted(taken), (1.0, 1.0)):
            if start > reached + INSTANT:
                gaps.append((reached, start))
            if end > reached:
                reached = end
        return tuple(gaps)

    def mean_load(self, resource: str) -> float:
        times, loads = self._loads.get(resource, _UNUSED)
        return sum([(times[at + 1] - times[at]) * load for at, load in enumerate(loads)])


def _split(times: list[float], loads: list[float], time: float) -> int:
    at = bisect_left(times, time - INSTANT)
    if times[at] > time + INSTANT:
        times.insert(at, time)
        loads.insert(at, loads[at - 1])
    return at


def length(slots: Slots) -> float:
    return sum([end - start for start, end in slots])


def earliest(free: Slots, wanted: float) -> Slots:
    """The first ``wanted`` of the free time, or all of it."""
    slots = []
    for start, end in free:
        if wanted > INSTANT:
            slots.append((start, end if end - start < wanted + INSTANT else start + wanted))
            wanted -= end - start
    return tuple(slots)


def joined(slots: Iterable[tuple[float, float]]) -> Slots:
    """In order, and with those that touch made one."""
    whole: list[tuple[float, float]] = []
    for start, end in sorted(slots):
        whole.append((whole.pop()[0] if whole and start <= whole[-1][1] + INSTANT else start, end))
    return tuple(whole)
