"""Scoring one policy. Every policy is scored by this same code.

A plan is judged under the operational model on the world of the moment, whatever its maker believed. Where
the world is in doubt, its pairs count by the chance that they meet the target. But a config that the log
bears out is taken as right: a plan is often tuned to its very edge, and halving that plan's pairs would show
a gain where nothing changed. The links are shared fairly among the plans that may meet their targets.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec import structs

from apcd.config import Config
from apcd.core.models.ghz.layout import memory_shortfall
from apcd.core.models.requests import AnyRequest
from apcd.core.planners.planner import AnyPlanner
from apcd.core.routing.timetable import Timetable
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.tools.replay.bins import Bins
from apcd.tools.replay.result import Score
from apcd.tools.replay.tally import UNLIKELY, Tally
from apcd.tools.replay.world import World, true_planners

_JUDGEMENTS_PER_SPREAD = 32  # The spread moves slowly, and costs an evaluation for each doubt.


@dataclass(slots=True)
class _Entry:
    planner: AnyPlanner
    request: AnyRequest
    tally: Tally
    plan: AnyPlan | None = None
    links: tuple[str, ...] = ()
    """There are none if the plan cannot run."""
    note: str | None = None
    changes: int = 0
    fidelity: float | None = None
    rate_hz: float = 0.0
    """With the links to itself."""
    chance: float = 0.0
    counted: float = 0.0
    """The part of its pairs that is scored as good."""
    spread: float = 0.0
    """The standard deviation of the fidelity."""
    judgements: int = 0
    share: float = 0.0


class Scoreboard:
    """A policy that ``is_sure`` is taken to know the world, as the oracle does."""

    def __init__(self, config: Config, bins: Bins, world: World, *, is_sure: bool = False) -> None:
        self._network, self._bins, self._world, self._is_sure = config.network, bins, world, is_sure
        planners = true_planners(config)
        self._entries = {one.name: _Entry(planners[one.name], one, Tally(bins)) for one in config.requests}
        self._users: defaultdict[str, dict[str, _Entry]] = defaultdict(dict)
        self._timetable = Timetable()

    def update(self, now: float, changed: Iterable[str], plans: Iterable[AnyPlan]) -> None:
        """From ``now`` on these plans are in force, and the links named in ``changed`` have new values."""
        touched = {plan.path: self._entries[plan.path] for plan in plans if self._install(plan, now)}
        for link in changed:
            touched.update(self._users[link])
        for entry in touched.values():
            self._judge(entry)
        if self._timetable.changed:
            for name in self._timetable.arrange(self._entries):
                touched[name] = self._entries[name]
                touched[name].share = self._timetable.share(name)
        for entry in touched.values():
            chance, counted = (entry.chance, entry.counted) if entry.share else (0.0, 0.0)
            entry.tally.set(now, entry.fidelity, entry.rate_hz * entry.share, chance, counted)

    def goodput_alone(self, plan: AnyPlan) -> float:
        """The good pairs a second that a plan would give now with its links to itself. It stays in force."""
        self._install(plan, self._bins.start)
        self._judge(entry := self._entries[plan.path])
        return entry.rate_hz * entry.counted

    def _install(self, plan: AnyPlan, now: float) -> bool:
        entry = self._entries[plan.path]
        if entry.plan and same_steps(entry.plan, plan):
            return False
        # A plan that the very first samples replace was never run.
        entry.changes += now > self._bins.start
        for link in entry.links:
            del self._users[link][plan.path]
        shortfall = memory_shortfall(plan, self._network)
        # With a reason and no target, a plan that misses is spared the slow search for why.
        entry.plan = structs.replace(plan, reason="unused", target_fidelity=0.0)
        entry.links, entry.judgements = () if shortfall else plan.links, 0
        for link in entry.links:
            self._users[link][plan.path] = entry
        entry.note = (entry.note if now > self._bins.start else None) or shortfall
        return True

    def _judge(self, entry: _Entry) -> None:
        entry.fidelity, entry.rate_hz, entry.chance, entry.counted = None, 0.0, 0.0, 0.0
        plan, request, links = entry.plan, entry.request, self._world.links
        if not (plan and entry.links):
            self._timetable.remove(request.name)
            return
        model, lack = entry.planner.model(plan), self._world.lack(request.name)
        target = request.target_fidelity - lack  # The models know nothing of the lack.
        # A world that is in doubt is far less sure than a glance.
        actual = model.glance(plan, links, target) if entry.spread else model.assess(plan, links)
        if (predicted := actual.predicted).makespan_s is not None:
            entry.fidelity, entry.rate_hz = min(predicted.fidelity + lack, 1.0), predicted.rate_hz
            entry.chance = entry.counted = self._chance(entry, actual, target) * actual.feasible
            if self._world.is_as_described(request.name, entry.links):
                entry.counted = float(actual.feasible and predicted.fidelity >= target)
        if entry.chance > UNLIKELY:
            self._timetable.put(actual, links, request.weight, request.min_rate_hz)
        else:
            self._timetable.remove(request.name, for_good=False)

    def _chance(self, entry: _Entry, actual: AnyPlan, target: float) -> float:
        fidelity = actual.predicted.fidelity
        if not self._is_sure and (not entry.spread or entry.judgements % _JUDGEMENTS_PER_SPREAD == 0):
            entry.spread = self._world.spread(
                actual.path,
                entry.links,
                lambda links: entry.planner.assess(actual, links).predicted.fidelity - fidelity,
            )
        entry.judgements += 1
        if not entry.spread:
            return float(fidelity >= target)
        return 0.5 * math.erfc((target - fidelity) / entry.spread / math.sqrt(2.0))

    def score(self, name: str, oracle_pairs: float | None = None) -> Score:
        entry = self._entries[name]
        tally = entry.tally
        tally.finish(self._bins.end)
        return Score(
            good_pairs=tally.good_pairs,
            seconds_below_target=tally.seconds_below_target,
            plan_changes=entry.changes,
            regret=None if oracle_pairs is None else oracle_pairs - tally.good_pairs,
            note=entry.note and f"its plan {entry.note}",
            timeline=tally.timeline(),
            good_pairs_range=tally.good_pairs_range,
        )
