"""Sharing out time among very many paths, by small trades that leave most of them alone.

The cycle is cut into equal ticks, and a set of ticks is the bits of an integer. A path takes the ticks that
are free, and then takes ticks from the rivals in its way for as long as that raises the sum of
weight × log share.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping

from apcd.core.routing.bookings import FULL, Slots, joined
from apcd.core.routing.claims import Claim

_TICKS_PER_USER = 8  # Of the busiest resource. Fewer make shares coarse, and more make trades slow.
_TRADERS_PER_CHANGE = 4
"""A path that lost time looks for more in turn, and this bounds the ripple."""


class Trading:
    """The mappings belong to the caller, and are read as they change."""

    def __init__(
        self,
        claims: Mapping[str, Claim],
        users: Mapping[str, Mapping[str, float]],
        weights: Mapping[str, float],
    ) -> None:
        self._claims, self._users, self._weights = claims, users, weights
        self._ticks = 1
        self._won: dict[str, int] = {}
        self._reserved: dict[str, int] = {}

    def forget(self, name: str) -> None:
        self._won.pop(name, None)
        self._reserved.pop(name, None)

    def share_out(
        self, group: list[str], woken: Iterable[str], reserved: Mapping[str, Slots]
    ) -> dict[str, Slots]:
        """New slots for the newcomers of ``group``, the ``woken`` who find more, and those who lose some."""
        needed = _TICKS_PER_USER * max(map(len, self._users.values()))
        if needed > self._ticks:
            self._refine(1 << needed.bit_length())
        new = [name for name in group if name not in self._won]
        for name in new:
            self._won[name], self._reserved[name] = 0, self._covering(reserved.get(name, ()))
        moved = dict.fromkeys(new)
        for name in new:
            if self._reserved[name]:
                moved |= self._evict(self._in_the_way(name), self._reserved[name])
        queue = dict.fromkeys((*moved, *woken))
        for _ in range(len(queue) + _TRADERS_PER_CHANGE * len(new)):
            if queue:
                changed = self._trade(name := next(iter(queue)))
                moved |= changed
                queue |= changed
                del queue[name]
        return {name: joined((*reserved.get(name, ()), *self._as_slots(self._won[name]))) for name in moved}

    def _refine(self, ticks: int) -> None:
        coarse = [
            (held, name, tuple(self._as_slots(held[name])))
            for held in (self._won, self._reserved)
            for name in held
        ]
        self._ticks = ticks
        for held, name, slots in coarse:
            held[name] = self._covering(slots)

    def _trade(self, name: str) -> dict[str, None]:
        """Returns those whose ticks have changed."""
        won, weights, before = self._won, self._weights, self._won[name]
        way, changed = self._in_the_way(name), dict[str, None]()
        open_ticks, taken = (1 << self._ticks) - 1 & ~self._reserved[name], 0
        for rival, ticks in way.items():
            open_ticks &= ~(ticks & self._reserved[rival])
            taken |= ticks
        won[name] |= open_ticks & ~taken
        while choice := open_ticks & ~won[name]:
            count, spare, losers = won[name].bit_count(), [], []
            way = {rival: ticks for rival, ticks in way.items() if ticks & choice}
            for rival, ticks in way.items():
                theirs, ratio = won[rival].bit_count(), weights[rival] / weights[name]
                # However light, each has a tick.
                if theirs < 2 or (count and ratio * (count + 0.5) >= theirs - 0.5):
                    choice &= ~ticks
                else:
                    spare.append((theirs / ratio, theirs, ticks))
            if not (open_ticks := choice):
                break
            for level, theirs, ticks in sorted(spare):  # Those to whom a tick is worth most are spared first.
                if rest := choice & ~ticks:
                    choice = rest
                else:
                    losers.append((theirs / level, theirs))
            most = _worth_taking(count, losers) or int(not count)
            if not most:
                open_ticks &= ~choice
                continue
            run = _first_run(choice & ((won[name] << 1) | (won[name] >> 1)) or choice, choice, most)
            changed |= self._evict(way, run)
            won[name] |= run
        return changed | {name: None} if won[name] != before else changed

    def _evict(self, way: dict[str, int], ticks: int) -> dict[str, None]:
        losers = dict.fromkeys([rival for rival, held in way.items() if held & ticks])
        for rival in losers:
            self._won[rival] &= ~(way[rival] & ticks)
            way[rival] &= ~ticks
        return losers

    def _in_the_way(self, name: str) -> dict[str, int]:
        """By rival: its ticks in which a resource that both use has no room for ``name``."""
        way: dict[str, int] = {}
        for resource, part in self._claims[name]:
            users = self._users[resource]
            held = {one: self._won[one] | self._reserved[one] for one in users if one != name}
            if part == 1.0:
                way |= held
            elif full := _overloaded([(ticks, users[one]) for one, ticks in held.items()], FULL - part):
                way |= {one: way.get(one, 0) | (ticks & full) for one, ticks in held.items()}
        return way

    def _covering(self, slots: Slots) -> int:
        ticks = 0
        for start, end in slots:
            ticks |= (1 << math.ceil(end * self._ticks)) - (1 << math.floor(start * self._ticks))
        return ticks

    def _as_slots(self, ticks: int) -> Iterator[tuple[float, float]]:
        while ticks:
            run = ticks & ~(ticks + (ticks & -ticks))
            yield ((run & -run).bit_length() - 1) / self._ticks, run.bit_length() / self._ticks
            ticks ^= run


def _worth_taking(count: int, losers: list[tuple[float, int]]) -> int:
    """How many more ticks each gain more than they cost. A loser has a relative weight, and so many ticks."""

    def is_too_many(more: int) -> bool:
        return (count + more - 0.5) * sum([ratio / (theirs - more + 0.5) for ratio, theirs in losers]) >= 1.0

    return bisect_left(range(1, min(theirs for _, theirs in losers)), True, key=is_too_many)


def _first_run(starts: int, within: int, most: int) -> int:
    """Up to ``most`` ticks in a row, from the first of ``starts``."""
    first = starts & -starts
    return within & ~(within + first) & ((first << most) - first)


def _overloaded(uses: Iterable[tuple[int, float]], room: float) -> int:
    """The ticks in which these parts of a resource add up to more than ``room``."""
    by_load = {0.0: -1}
    for ticks, part in uses:
        before, by_load = by_load, {}
        for load, when in before.items():
            for total, split in ((load, when & ~ticks), (load + part, when & ticks)):
                if split:
                    by_load[total] = by_load.get(total, 0) | split
    return sum(when for load, when in by_load.items() if load > room)
