"""When links calibrate, and what that leaves of the paths' turns.

A link that is idle for long enough calibrates then. The others begin together, at multiples of their periods.
The timetable is laid once over the time in which any of those calibrates, and once over the rest, so that a
path loses only the windows of its own links.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from apcd.core.network.link import Link
from apcd.core.routing.bookings import WHOLE, Bookings, Slots, joined
from apcd.core.routing.pace import Pace
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Turns

_MOST_REPEATS = 1024  # Of a window or a turn in one cycle. Each is a slot in every instruction.
_WINDOWS_PER_CYCLE = 8.0  # The timetable lasts so many, so that a link that is idle an eighth of it has room.
_MOST_TRIED_ANEW = 40  # A group of more paths keeps its cycle: trying all would stall the engine.
_SHARE_TOLERANCE = 0.005  # Or every drift of a rate would send the nodes new instructions.
_ROUNDING = 1e-9


class _Need(NamedTuple):
    link: str
    every_s: float
    lasts_s: float


class _Layout(NamedTuple):
    turns: dict[str, Turns]
    windows: dict[_Need, Turns]


class Calendar:
    """``put`` the plans, and ``lay_out`` each group of the timetable that has changed."""

    def __init__(self) -> None:
        self.turns: dict[str, Turns] = {}
        """Of the paths in whose group a link calibrates."""
        self.shares: dict[str, float] = {}
        """What those turns are worth."""
        self.paces: dict[str, Pace] = {}
        self._needs: dict[str, tuple[_Need, ...]] = {}
        self._windows: dict[_Need, Turns] = {}
        self._chosen: dict[Slots, Slots] = {}

    def put(self, plan: AnyPlan, links: Mapping[str, Link]) -> bool:
        """Says whether its group must be laid out again."""
        own = tuple(need for name in plan.links if name in links and (need := _need_of(links[name])))
        if is_new := own != self._needs.get(plan.path, ()):
            self.remove(plan.path)
        self.paces[plan.path], self._needs[plan.path] = Pace.of(plan, links), own
        if turns := self.turns.get(plan.path):
            share = self.paces[plan.path].share(turns)
            if not math.isclose(share, self.shares[plan.path], rel_tol=_SHARE_TOLERANCE):
                self.shares[plan.path] = share
        return is_new

    def remove(self, name: str) -> None:
        for need in self._needs.pop(name, ()):
            self._windows.pop(need, None)
        for table in (self.paces, self.turns, self.shares):
            table.pop(name, None)

    def windows(self, links: Iterable[Link]) -> dict[str, Turns]:
        """When each of these calibrates, if it does."""
        needs = filter(None, map(_need_of, links))
        return {one.link: self._windows.get(one) or _window(one, 0.0, one.every_s) for one in needs}

    def lay_out(self, group: list[str], slots: Mapping[str, Slots], cycle_s: float) -> list[str]:
        """Returns those whose turns are new. ``cycle_s`` is what the timetable would have by itself."""
        before = [self.turns.pop(name, None) for name in group]
        layout = self._best({name: slots[name] for name in group if slots.get(name)}, cycle_s)
        self.turns |= layout.turns
        self.shares |= {name: self.paces[name].share(turns) for name, turns in layout.turns.items()}
        self._windows |= layout.windows
        return [name for name, old in zip(group, before, strict=True) if old != self.turns.get(name)]

    def kept_alone(self, name: str) -> float:
        """The part of its rate that a plan keeps with its links to itself."""
        turns = self._best({name: WHOLE}, 0.0).turns
        return self.paces[name].share(turns[name]) if turns else 1.0

    def _best(self, slots: Mapping[str, Slots], cycle_s: float) -> _Layout:
        needs = {name: self._needs[name] for name in slots}
        if not (all_needs := {need for own in needs.values() for need in own}):
            return _Layout({}, {})
        choices = tuple(dict.fromkeys(_cycles(all_needs, cycle_s)))
        chosen = self._chosen if len(slots) > _MOST_TRIED_ANEW else {}
        layouts = {one: _laid_out(slots, needs, *one) for one in chosen.get(choices, choices)}
        best = max(
            layouts,
            key=lambda one: sum(
                math.log(self.paces[n].share(layouts[one].turns[n]) + _ROUNDING) for n in slots
            ),
        )
        chosen[choices] = (best,)
        return layouts[best]


def alone(plan: AnyPlan, links: Mapping[str, Link]) -> Calendar:
    """That of a plan with its links to itself."""
    calendar = Calendar()
    calendar.put(plan, links)
    calendar.lay_out([plan.path], {plan.path: WHOLE}, 0.0)
    return calendar


def kept(plan: AnyPlan, links: Mapping[str, Link]) -> float:
    return alone(plan, links).shares.get(plan.path, 1.0)


def _need_of(link: Link) -> _Need | None:
    every_s, lasts_s = link.calibrate_every_s, link.calibrate_s
    return _Need(link.name, every_s, lasts_s) if every_s and lasts_s else None


def _cycles(needs: set[_Need], least_s: float) -> Iterator[tuple[float, float]]:
    """Times that all periods are shortened to divide, each with a length for the timetable.

    Periods nest in a short one, and keep nearly their own lengths in a long one. A timetable that fits in
    each period lets idle links calibrate, and a longer one loses less at the ends of turns.
    """
    periods, room_s = [one.every_s for one in needs], _WINDOWS_PER_CYCLE * max(one.lasts_s for one in needs)
    first, most_s = min(periods), _MOST_REPEATS * min(periods)
    last = min(max(periods), most_s)
    for count in range(1, 5 if first < last and 4 * last <= most_s else 2):
        for common_s in (first * math.floor(count * last / first + _ROUNDING), count * last):
            wanted_s = max(min(least_s, most_s), min(room_s, common_s), common_s / _MOST_REPEATS)
            for span_s in (common_s / _count(common_s, first), common_s):
                yield common_s, span_s / max(span_s // wanted_s, 1)
            if wanted_s > common_s:
                yield common_s, common_s * _count(wanted_s, common_s)


def _laid_out(
    slots: Mapping[str, Slots], needs: Mapping[str, tuple[_Need, ...]], common_s: float, timetable_s: float
) -> _Layout:
    cycle_s, users = max(common_s, timetable_s), defaultdict[_Need, list[str]](list)
    for name, own in needs.items():
        for need in own:
            users[need].append(name)
    counts = {need: round(cycle_s / common_s) * _count(common_s, need.every_s) for need in users}
    busy, repeats = dict[_Need, Slots](), round(cycle_s / timetable_s)
    while True:  # Each link that finds no idle time moves the turns, and so the others look again.
        shared = joined(one for own in set(busy.values()) for one in own)
        turns = {
            name: _left(slots[name], shared, frozenset(busy.get(need, ()) for need in own), repeats)
            for name, own in needs.items()
        }
        starts, known = {}, len(busy)
        for need in [need for need in users if need not in busy]:
            count, part = counts[need], need.lasts_s / cycle_s
            if (start := _idle_from(sum([turns[name] for name in users[need]], ()), count, part)) is None:
                busy[need] = tuple((n / count, min(n / count + part, (n + 1) / count)) for n in range(count))
            starts[need] = (start or 0.0) * cycle_s
        if len(busy) == known:
            break
    windows = {one: _window(one, starts.get(one, 0.0), cycle_s / count) for one, count in counts.items()}
    return _Layout({name: _turns(own, cycle_s) for name, own in turns.items()}, windows)


@lru_cache(maxsize=8192)  # A change in a large group moves few slots.
def _left(slots: Slots, shared: Slots, own: frozenset[Slots], repeats: int) -> Slots:
    """A path's turns, in a cycle from 0 to 1. ``shared`` has all the windows, and ``own`` its links'."""
    pieces: list[tuple[float, float]] = []
    for part, count in ((_free(shared), repeats), (shared, min(repeats, len(shared)))):
        if part:
            passed = np.cumsum([(0.0, end - start) for start, end in part])
            edges = (np.arange(count)[:, None] + np.ravel(slots)) * passed[-1] / count
            spread = map(tuple, np.interp(edges, passed, np.ravel(part)).reshape(-1, 2).tolist())
            pieces += _free((*_free(spread), *_free(part)))
    left = _free((*_free(pieces), *(one for windows in own for one in windows)))
    return tuple(one for one in left if one[1] - one[0] > _ROUNDING)


@lru_cache(maxsize=8192)
def _idle_from(turns: Slots, count: int, part: float) -> float | None:
    """Where a window that comes ``count`` times a cycle meets none of the turns."""
    folded = [((start * count + _ROUNDING) % 1.0 - _ROUNDING, (end - start) * count) for start, end in turns]
    gaps = _free((start - wrap, start + length - wrap) for start, length in folded for wrap in (0, 1))
    fitting = (start for start, end in gaps if min(end, 1.0) - start > part * count - _ROUNDING)
    return next((start / count for start in fitting), None)


def _free(taken: Iterable[tuple[float, float]]) -> Slots:
    return Bookings().free((), tuple(taken))


def _count(whole_s: float, longest_s: float) -> int:
    return math.ceil(whole_s / longest_s - _ROUNDING)


def _turns(slots: Slots, cycle_s: float) -> Turns:
    return Turns(cycle_s=cycle_s, slots=tuple((start * cycle_s, end * cycle_s) for start, end in slots))


def _window(need: _Need, start_s: float, every_s: float) -> Turns:
    return Turns(cycle_s=every_s, slots=((start_s, start_s + need.lasts_s),))
