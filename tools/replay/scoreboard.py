"""Scoring one policy. Every policy is scored by this same code.

A plan is judged under the operational model on the link values of the moment, whatever its maker believed.
The links are shared fairly among the plans that meet their targets.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec import structs

from apcd.config import Config
from apcd.core.network.link import Link
from apcd.core.plans.comparison import same_steps
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.memory import memory_shortfall
from apcd.core.requests.planners import Planner, planner_for
from apcd.core.routing.router import Router
from apcd.core.routing.timetable import Timetable
from apcd.tools.replay.result import Score
from apcd.tools.replay.tally import Bins, Tally


@dataclass(slots=True)
class _Entry:
    judge: Planner
    request: AnyRequest
    tally: Tally
    plan: AnyPlan | None = None
    links: tuple[str, ...] = ()
    runs: bool = False
    note: str | None = None
    changes: int = 0
    fidelity: float | None = None
    goodput_hz: float = 0.0
    """With the links to itself."""
    share: float = 0.0


class Scoreboard:
    """``assessed`` holds plans that are known to be predicted just so already, which halves the work."""

    def __init__(self, config: Config, bins: Bins, assessed: Mapping[str, AnyPlan] | None = None) -> None:
        options, router = structs.replace(config.planner, model="operational"), Router(config.network)
        self._network = config.network
        self._bins = bins
        self._assessed = {} if assessed is None else assessed
        self._entries = {
            request.name: _Entry(planner_for(request, router, options), request, Tally(bins))
            for request in config.requests
        }
        self._users: defaultdict[str, dict[str, _Entry]] = defaultdict(dict)
        self._timetable = Timetable()

    def update(
        self, now: float, links: Mapping[str, Link], changed: Iterable[str], plans: Iterable[AnyPlan]
    ) -> None:
        """From ``now`` on these plans are in force, and the links named in ``changed`` have new values."""
        touched = {plan.path: self._entries[plan.path] for plan in plans if self._install(plan, now)}
        for link in changed:
            touched.update(self._users[link])
        for entry in touched.values():
            self._judge(entry, links)
        if self._timetable.changed:
            touched.update(self._share_again())
        for entry in touched.values():
            entry.tally.set(now, entry.fidelity, entry.goodput_hz * entry.share, not entry.share)

    def _install(self, plan: AnyPlan, now: float) -> bool:
        entry = self._entries[plan.path]
        if entry.plan and same_steps(entry.plan, plan):
            return False
        # A plan that the very first samples replace was never run.
        entry.changes += now > self._bins.start
        for link in entry.links:
            del self._users[link][plan.path]
        # A plan that comes with a reason is spared the slow search for one whenever it misses.
        entry.plan, entry.links = structs.replace(plan, reason="unused"), plan.links
        for link in entry.links:
            self._users[link][plan.path] = entry
        shortfall = memory_shortfall(plan, self._network)
        entry.runs = shortfall is None
        entry.note = (entry.note if now > self._bins.start else None) or shortfall
        return True

    def _judge(self, entry: _Entry, links: Mapping[str, Link]) -> None:
        entry.fidelity, entry.goodput_hz = None, 0.0
        if entry.plan and entry.runs:
            actual = self._assessed.get(entry.plan.path) or entry.judge.assess(entry.plan, links)
            self._timetable.put(actual, links, entry.request.weight, entry.request.min_rate_hz)
            if actual.predicted.makespan_s is not None:
                entry.fidelity = actual.predicted.fidelity
                entry.goodput_hz = actual.predicted.rate_hz if actual.feasible else 0.0
        else:
            self._timetable.remove(entry.request.name)

    def _share_again(self) -> dict[str, _Entry]:
        moved = {name: self._entries[name] for name in self._timetable.arrange(self._entries)}
        for name, entry in moved.items():
            entry.share = self._timetable.share(name)
        return moved

    def score(self, name: str, oracle_pairs: float | None = None) -> Score:
        entry = self._entries[name]
        tally = entry.tally
        tally.advance(self._bins.end)
        return Score(
            good_pairs=tally.good_pairs,
            seconds_below_target=tally.seconds_below_target,
            plan_changes=entry.changes,
            regret=None if oracle_pairs is None else oracle_pairs - tally.good_pairs,
            note=entry.note and f"its plan {entry.note}",
            timeline=tally.timeline(),
        )
