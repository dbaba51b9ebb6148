"""What a route costs a request and its rivals, by the turns that they would take.

The aim is the sum of weight × log goodput. A timetable for each choice of route would take too long, so a
share is estimated, as the geometric mean of two: that of taking turns with every rival, and that of taking
turns on the busiest resource only. A toll is the exact change that a route makes to the estimated sum. So a
move for a gain raises one sum that all requests have in common, and moves cannot go round in a circle.
"""

import math
from collections.abc import Mapping

from apcd.core.network.link import Link
from apcd.core.routing.admission import reserve
from apcd.core.routing.bookings import FULL
from apcd.core.routing.claims import Claim, Use, claim_of
from apcd.protocol.plans.kinds import AnyPlan

NO_ROOM = 1e9
"""The toll of a route on which a least rate does not fit. It outweighs any gain."""
_LEAST_FREE = 1e-6  # Of a resource that is all reserved, so that a share has a logarithm.
_ROUNDED_UP = 1.0 + 1e-13  # So that rounding never leaves a rate just below its min_rate_hz.
_IDLE = (0.0, 0.0)


def use_of(plan: AnyPlan, links: Mapping[str, Link], weight: float, min_rate_hz: float | None) -> Use | None:
    """``plan`` is predicted with its links to itself. An infeasible one uses nothing."""
    rate_hz = plan.predicted.rate_hz
    need = (min_rate_hz / rate_hz * _ROUNDED_UP if rate_hz else math.inf) if min_rate_hz else 0.0
    return Use(claim_of(plan, links), weight, need) if plan.feasible else None


class Traffic:
    def __init__(self) -> None:
        self.uses: dict[str, Use] = {}
        self.changed: dict[str, set[str]] = {}
        """By request: the resources whose load it has changed, since this was cleared."""
        self._users: dict[str, dict[str, float]] = {}
        """Each resource's users with their parts. Copies share these, so each is replaced whole."""
        self._loads: dict[str, tuple[float, float]] = {}
        """Each resource's weight, and the time that is reserved on it."""
        self._crowds: dict[str, float] = {}
        """The weight of each request's rivals."""
        self._peaks: dict[str, tuple[float, float]] = {}

    def put(self, name: str, use: Use | None) -> None:
        """A newcomer whose least rate does not fit will get no time, and so is left out."""
        if (old := self.uses.get(name)) == use:
            return
        if old:
            self._count(name, old, -1.0)
        if use and ((old and old.claim == use.claim and use.need <= 1.0) or self._fits(use)):
            self._count(name, use, 1.0)
        # A reservation drifts with its rate, and only a large step of it is news.
        before, after = (one and (*one[:2], round(one.need, 1)) for one in (old, self.uses.get(name)))
        if before != after:
            self.changed.setdefault(name, set()).update(*(dict(one.claim) for one in (old, use) if one))

    def without(self, name: str) -> "Traffic":
        """A copy that another thread may read."""
        copy = Traffic()
        copy.uses, copy._users = dict(self.uses), dict(self._users)
        copy._loads, copy._crowds = dict(self._loads), dict(self._crowds)
        copy.put(name, None)
        return copy

    def toll(self, use: Use) -> float:
        """What a newcomer would lose by taking turns and what its rivals would, in its own log goodput."""
        if not self._fits(use):
            return NO_ROOM
        rivals, met = self._rivals(use.claim), dict[str, tuple[float, float]]()
        peak = reserved = 0.0
        for resource, part in use.claim:
            weight, need = self._loads.get(resource, _IDLE)
            weight, need = weight + part * use.weight, need + part * use.need
            peak, reserved = max(peak, weight), max(reserved, need)
            for name in self._users.get(resource, ()):
                if name not in self._peaks:
                    self._peaks[name] = self._peak(self.uses[name].claim)
                most = met.get(name) or self._peaks[name]
                met[name] = (max(most[0], weight), max(most[1], need))
        toll = -math.log(_share(use, sum(rivals.values()), peak, reserved))
        for name, load in met.items():
            other, crowd = self.uses[name], self._crowds[name]
            after = _share(other, crowd + use.weight * (name in rivals), *load)
            toll += other.weight / use.weight * math.log(_share(other, crowd, *self._peaks[name]) / after)
        return toll

    def is_idle(self, resource: str) -> bool:
        return not self._users.get(resource)

    def crowding(self, claim: Claim, weight: float) -> float:
        """About how many times slower a newcomer is there than it would be alone."""
        peak, reserved = self._peak(claim)
        return (1.0 + peak / weight) / max(1.0 - reserved, _LEAST_FREE)

    def _peak(self, claim: Claim) -> tuple[float, float]:
        peak = reserved = 0.0
        for resource, _ in claim:  # A route search spends much of its time here, and max() is slow.
            weight, need = self._loads.get(resource, _IDLE)
            peak, reserved = weight if weight > peak else peak, need if need > reserved else reserved
        return peak, reserved

    def _fits(self, use: Use) -> bool:
        """Whether its least rate is admitted after those that it meets. Totals miss a pairwise overlap."""
        met = (name for resource, _ in use.claim for name in self._users.get(resource, ()) if use.need)
        asking = {name: self.uses[name] for name in met if self.uses[name].need} | {"": use}
        return sum(one.need for one in asking.values()) <= FULL or "" in reserve(asking)[0]

    def _rivals(self, claim: Claim) -> dict[str, float]:
        """The weights of those that can never work at the same time."""
        return {
            name: self.uses[name].weight
            for resource, part in claim
            for name, theirs in self._users.get(resource, {}).items()
            if part + theirs > FULL
        }

    def _count(self, name: str, use: Use, sign: float) -> None:
        """Add a use, or take it away."""
        self.uses[name] = use
        for resource, part in use.claim:
            users = self._users[resource] = self._users.get(resource, {}) | {name: part}
            if sign < 0.0:
                del users[name]
            weight = sum([self.uses[one].weight * theirs for one, theirs in users.items()])
            self._loads[resource] = (
                weight,
                sum([self.uses[one].need * theirs for one, theirs in users.items()]),
            )
        rivals = self._rivals(use.claim)
        rivals.pop(name, None)
        for rival in rivals:
            self._crowds[rival] += sign * use.weight
        self._crowds[name] = sum(rivals.values())
        if sign < 0.0:
            del self.uses[name], self._crowds[name]
        self._peaks.clear()


def _share(use: Use, crowd: float, peak: float, reserved: float) -> float:
    peak = max(peak, use.weight)
    rest = use.weight / math.sqrt(peak * max(peak, use.weight + crowd))
    return use.need + max(1.0 - reserved, _LEAST_FREE) * rest
