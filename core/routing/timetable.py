"""Who works when: the turns of all plans that need the same links or nodes.

Time is first reserved for least rates, and the rest is shared out by weight. Paths that are linked by
shared resources form a group, which has one cycle. A group is arranged whole by ``sharing``, unless it is
so large that this would be slow and disturb every node: then ``trading`` changes only what is near a change.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, TypeVar

from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.routing.admission import reserve
from apcd.core.routing.bookings import WHOLE, Slots, length
from apcd.core.routing.calibration import Calendar
from apcd.core.routing.claims import Claim, Use, connected
from apcd.core.routing.sharing import share_out
from apcd.core.routing.trading import Trading
from apcd.core.routing.traffic import Traffic, use_of
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan, Turns

SomePlan = TypeVar("SomePlan", bound=AnyPlan)

PAIRS_PER_TURN = 25
"""The end of a turn loses half a pair on average, at worst, which is then 2%."""
SHORTEST_TURN_S = 0.1
"""Long against the round trips within which nodes know the time."""
LONGEST_CYCLE_S = 4096.0  # About an hour, so that one very slow path cannot keep the others waiting for days.

_MOST_ARRANGED_WHOLE = 40  # More would block the engine for too long at each change.
"""Different claims in one group."""
_MORE = 1.0001  # So that a reservation that falls short does not only approach its min_rate_hz.


class _Demand(NamedTuple):
    use: Use
    min_rate_hz: float
    turn_s: float


class Timetable:
    """``put`` the plans, ``arrange`` them, and then take each with its turns from ``applied``."""

    def __init__(self) -> None:
        self.changed: dict[str, None] = {}
        """Those put since the last arrangement."""
        self.calendar = Calendar()
        self.traffic = Traffic()
        """Of all that was put, whether arranged or not."""
        self._demands: dict[str, _Demand] = {}
        self._seniors: dict[str, float] = {}
        """The least rates that were ever admitted, in that order."""
        self._reserve_again = False
        self._reserved: dict[str, Slots] = {}
        self._refused: dict[str, float] = {}
        self._claims: dict[str, Claim] = {}
        self._users: dict[str, dict[str, float]] = {}
        self._weights: dict[str, float] = {}
        self._trading = Trading(self._claims, self._users, self._weights)
        self._least_cycle_s: dict[str, float] = {}
        self._slots: dict[str, Slots] = {}
        self._cycle_s: dict[str, float] = {}

    def put(self, plan: AnyPlan, links: Mapping[str, Link], weight: float, min_rate_hz: float | None) -> None:
        """``plan`` is predicted with its links to itself. An infeasible one gets no time."""
        name, min_rate_hz = plan.path, min_rate_hz or 0.0
        if not 0.0 < min_rate_hz <= self._seniors.get(name, 0.0):
            self._seniors.pop(name, None)
        self.traffic.put(name, use := use_of(plan, links, weight, min_rate_hz))
        if use is None:
            self._demand(name, None)
            return
        if self.calendar.put(plan, links):
            self.changed[name] = None
        # A stream loses the pairs in its buffers, which are at most as many as one link end has qubits.
        pairs = max(plan.arms[0].tree.link_needs.values()) if plan.streams else 0.5
        lost_s = self.calendar.paces[name].start_s + pairs * (plan.predicted.makespan_s or 0.0)
        least_s, before = 2 * PAIRS_PER_TURN * lost_s, self._demands.get(name)
        turn_s = max(1.25 * least_s, SHORTEST_TURN_S)
        if before and least_s <= before.turn_s <= 2.0 * turn_s:  # A drifting rate changes no turn.
            turn_s = before.turn_s
        self._demand(name, _Demand(use, min_rate_hz, turn_s))

    def admit(self, name: str) -> None:
        """Its least rate was admitted by an earlier timetable."""
        if name in self._demands and self._demands[name].min_rate_hz:
            self._seniors[name] = self._demands[name].min_rate_hz

    def remove(self, name: str, *, for_good: bool = True) -> None:
        if for_good:
            self._seniors.pop(name, None)
        self.traffic.put(name, None)
        self._demand(name, None)

    def _demand(self, name: str, demand: _Demand | None) -> None:
        before = self._demands.get(name)
        if demand == before:
            return
        self.changed[name] = None
        self._reserve_again |= any(one and one.use.need for one in (before, demand))
        if demand:
            self._demands[name] = demand
        else:
            del self._demands[name]
            self.calendar.remove(name)

    def arrange(self, order: Iterable[str]) -> set[str]:
        """Returns those whose turns may be new. Least rates that are new are considered in ``order``."""
        changed, self.changed = self.changed, {}
        if self._reserve_again:
            changed |= dict.fromkeys(self._reserve(order))
        resources = [resource for name in changed for resource in self._enter(name)]
        woken = dict.fromkeys(name for one in dict.fromkeys(resources) for name in self._users[one])
        renewed, done = set(changed), set[str]()
        for first in woken:
            if first not in done:
                group = sorted(connected([first], self._claims, self._users))
                done.update(group)
                renewed.update(self._share(group, woken), self._set_cycle(group))
                renewed.update(self.calendar.lay_out(group, self._slots, self._cycle_s[first]))
        for name in sorted(done & self._reserved.keys() & self.calendar.turns.keys()):
            demand, had = self._demands[name], self.share(name) * self.calendar.paces[name].rate_hz
            if had < demand.min_rate_hz:  # Calibration takes from its slots, so it must reserve more.
                need = length(self._slots[name]) * _MORE / max(had / demand.min_rate_hz, 0.5)
                self._demand(name, demand._replace(use=demand.use._replace(need=need)))
        return renewed | self.arrange(order) if self.changed else renewed

    def applied(self, plan: SomePlan) -> SomePlan:
        """The plan with its share and its turns, or as infeasible if there is no time for it."""
        name, slots = plan.path, self._slots.get(plan.path, ())
        if not plan.feasible:
            return with_share(plan, 0.0)
        if slots and name in self.calendar.turns:
            if share := self.share(name):
                return with_share(plan, share, self.calendar.turns[name])
        elif slots == WHOLE:
            return with_share(plan, 1.0)
        elif slots:
            cycle_s = self._cycle_s[name]
            seconds = tuple([(start * cycle_s, end * cycle_s) for start, end in slots])
            return with_share(plan, length(slots), Turns(cycle_s=cycle_s, slots=seconds))
        plan = structs.replace(plan, frontier=()) if plan.frontier else plan
        return structs.replace(with_share(plan, 0.0), feasible=False, reason=self._why_not(plan))

    def share(self, name: str) -> float:
        slots = self._slots.get(name, ())
        return self.calendar.shares[name] if slots and name in self.calendar.turns else length(slots)

    def limit(self, name: str) -> str | None:
        """The fullest resource that it has to share, or of several the most wanted."""

        def pressure(resource: str) -> tuple[float, float]:
            users = self._users[resource].items()
            used = sum(part * length(self._slots[one]) for one, part in users)
            return round(used, 2), sum(part * self._weights[one] for one, part in users)

        demand = self._demands.get(name)
        claim = demand.use.claim if demand and self._slots.get(name) != WHOLE else ()
        shared = [one for one, _ in claim if any(user != name for user in self._users.get(one, ()))]
        return _described(max(shared, key=pressure)) if shared else None

    def _why_not(self, plan: AnyPlan) -> str:
        if self._slots.get(plan.path):
            return "its links' calibrations leave no time for a pair: see calibrate_every_s and calibrate_s"
        if plan.path not in self._refused:
            return "all the time of its links and nodes is reserved for the min_rate_hz of other requests"
        asked_hz, share = self._demands[plan.path].min_rate_hz, self._refused[plan.path]
        alone_hz = plan.predicted.rate_hz * self.calendar.kept_alone(plan.path)
        most_hz = min(alone_hz, asked_hz / self._demands[plan.path].use.need * _MORE) * share
        short_hz = asked_hz - most_hz
        cause = "with its links to itself" if share == 1.0 else "in the time that earlier requests leave"
        return f"min_rate_hz {asked_hz:g} is missed by {short_hz:.5g} Hz: it makes {most_hz:.5g} Hz {cause}"

    def _reserve(self, order: Iterable[str]) -> list[str]:
        """Returns those whose reservation or refusal is new."""
        self._reserve_again = False
        demands, before = self._demands, self._refused | self._reserved
        uses = {name: demands[name].use for name in (*self._seniors, *order) if name in demands}
        self._reserved, self._refused = reserve({name: use for name, use in uses.items() if use.need})
        self._seniors |= {name: demands[name].min_rate_hz for name in self._reserved}
        return [name for name, now in (self._refused | self._reserved).items() if now != before.get(name)]

    def _enter(self, name: str) -> list[str]:
        """Put a new demand in the old one's place. Returns the resources of both."""
        old = self._claims.pop(name, ())
        for resource, _ in old:
            del self._users[resource][name]
        for table in (self._weights, self._slots, self._least_cycle_s, self._cycle_s):
            table.pop(name, None)
        self._trading.forget(name)
        if name in self._demands and name not in self._refused:
            self._claims[name], self._weights[name], _ = self._demands[name].use
            for resource, part in self._claims[name]:
                self._users.setdefault(resource, {})[name] = part
        return [resource for resource, _ in (*old, *self._claims.get(name, ()))]

    def _share(self, group: list[str], woken: Collection[str]) -> Collection[str]:
        """Returns those whose slots may be new."""
        claims = {name: self._claims[name] for name in group}
        if len(set(claims.values())) > _MOST_ARRANGED_WHOLE:
            slots = self._trading.share_out(group, [name for name in group if name in woken], self._reserved)
        else:
            slots = share_out(claims, {name: self._weights[name] for name in group}, self._reserved)
            for name in group:
                self._trading.forget(name)
        self._slots |= slots
        for name, own in slots.items():
            turns = len(own) / length(own) if own and own != WHOLE else 0.0
            self._least_cycle_s[name] = self._demands[name].turn_s * turns
        return slots

    def _set_cycle(self, group: list[str]) -> list[str]:
        """Returns those whose cycle is new. The one in use stays unless it is too short, or far too long."""
        least_s = max([self._least_cycle_s[name] for name in group])
        least_s = min(max(least_s, SHORTEST_TURN_S), LONGEST_CYCLE_S)
        cycle_s = max([self._cycle_s.get(name, 0.0) for name in group])
        if not least_s <= cycle_s <= 4.0 * least_s:
            cycle_s = 2.0 ** math.ceil(math.log2(least_s))
        renewed = [name for name in group if self._cycle_s.get(name) != cycle_s]
        self._cycle_s |= dict.fromkeys(renewed, cycle_s)
        return renewed


def _described(resource: str) -> str:
    name, _, kind = resource.partition("/")
    return f"the {kind} of node {name}" if kind in ("interfaces", "memory") else f"{kind or 'link'} {name}"


def with_share(plan: SomePlan, share: float, turns: Turns | None = None) -> SomePlan:
    """The plan as it does with this fraction of its links' time."""
    if share == plan.share and turns == plan.turns:
        return plan
    factor = share / plan.share if plan.share else 0.0
    scaled = {"goodput_hz": plan.predicted.goodput_hz * factor}
    if isinstance(plan, Plan):
        scaled["secret_key_hz"] = plan.predicted.secret_key_hz * factor
    return structs.replace(
        plan, share=share, turns=turns, predicted=structs.replace(plan.predicted, **scaled)
    )
