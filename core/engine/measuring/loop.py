"""The closed loop as each request has it: its reports, its verdict, and the links that it has left."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from msgspec import structs

from apcd.core.belief.evidence import Report
from apcd.core.belief.variables import Key
from apcd.core.engine.checks import Checks
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.measuring.assurance import Assurance, assurance
from apcd.core.engine.measuring.orders import Orders
from apcd.core.engine.replanner import Replanner
from apcd.core.engine.search import Doubt
from apcd.core.engine.task import Task
from apcd.core.network.link import Link
from apcd.core.routing.bookings import length
from apcd.core.routing.pace import Pace
from apcd.errors import InputError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.steps import has_cutoffs
from apcd.protocol.wire.replies import Correction, Measured

_FADE_EVERY_S = 5.0
_LEAST_RATE_HZ = 0.1  # A slower plan cannot show that it need not be so slow.
_PAIRS_MISSED = 7.0  # Chance alone withholds them one time in a thousand.
_VAGUE_SD = 0.04  # Of a fidelity. A hundred tested pairs leave about so much.
_UNCUT_S = 3600.0


class Loop:
    def __init__(
        self,
        table: LinkTable,
        replanner: Replanner,
        tasks: Mapping[str, Task],
        checks: Checks,
        is_resting: Callable[[str], bool],
    ) -> None:
        self._table, self._replanner, self._tasks, self._checks = table, replanner, tasks, checks
        self._is_resting = is_resting
        self._belief, self._learner = table.belief, table.learner
        self.orders = Orders(table.learner, replanner.setup.policy, self._watchers)
        self.fade_at = math.inf
        self._updates_seen = 0
        self._effects: dict[str, tuple[AnyPlan, float, float]] = {}
        self._decided: dict[str, AnyPlan] = {}

    def take_report(self, task: Task, report: Report, now: float) -> bool:
        """Says whether it shows that the steps' cut-offs let no pair through."""
        if task.request.table == "cv":
            raise InputError(f"{task.name!r} is a CV request, and only paths and GHZ requests take reports")
        testing, learns = self.orders.testing(task, now), self._replanner.setup.policy.feedback
        kept, is_path = 1.0 - (testing.link_test_fraction if testing else 0.0), task.request.table == "path"
        if report.seconds and task.plan:
            turns, starts = self._decided.get(task.name, task.plan).turns, float(report.starts or 0)
            if report.starts is None and turns and turns.slots:
                starts = report.seconds * len(turns.slots) / length(turns.slots)
            if starts:  # Whatever ended the runs, the work that they lost is not the hardware's pace.
                run_s, pace = report.seconds / starts, Pace.of(task.plan, self._belief.links)
                kept *= pace.working_s(run_s + pace.start_s) / run_s
        self._learner.take_report(task.name, report, now, is_path=is_path, kept=kept, learns=learns)
        tally = self._learner.tally_of(task.name, report.arms)
        fails = tally and not tally.pairs and tally.overdue > _PAIRS_MISSED and has_cutoffs(report.steps)
        if is_news := bool(fails and now >= task.uncut_until):
            task.uncut_until = now + _UNCUT_S
        return is_news

    def give_way(self, links: Iterable[Link], now: float) -> None:
        """A job or a calibration pauses the plans on these links, so their silence is no fault."""
        for task, plan in {task.name: (task, plan) for task, plan in self.orders.running(links)}.values():
            self._table.expect_samples(plan.links, now)
            task.paused_at = now

    def paused_at(self, name: str) -> float:
        return self._tasks[name].paused_at if name in self._tasks else -math.inf

    def assurance(self, task: Task, plan: AnyPlan, now: float) -> Assurance:
        kept = 1.0 - self.orders.paused(plan, now) if self.orders.abilities else 1.0
        if testing := self.orders.testing(task, now):
            kept *= (1.0 - testing.test_fraction) * (1.0 - testing.link_test_fraction)
        elif tallies := self._learner.tallies.get(task.name):  # Its tests of raw pairs show in its pace.
            kept *= max(
                1.0 - sum(sum(one.tested) for one in tallies) / (sum(one.pairs for one in tallies) or 1), 0.0
            )
        is_read = any(self._table.is_read(name) for name in plan.links if name in self._belief.said)
        return assurance(plan, task.doubt, self._belief, is_read, kept, now)

    def feedback(
        self, name: str, plan: AnyPlan | None, now: float
    ) -> tuple[Measured | None, Correction | None]:
        """What was measured of a request, and what all counts do to one of its plans."""
        if (task := self._tasks.get(name)) is None:
            return None, None
        own, tallies = plan and self._learner.tally_of(name, plan.arms), self._learner.tallies.get(name)
        measured = (own or tallies[-1]).measured(bool(own)) if tallies else None
        watches = [one for link in (plan.links if plan else ()) if (one := self._belief.watches.get(link))]
        rater = self._replanner.rater(task)
        has_faded = any(one.faded_at > one.heard_at > -math.inf for one in watches)
        on_trial, is_uncut = bool(plan and plan.feasible and has_faded), now < task.uncut_until
        has_effect = (watches and task.doubt.slopes) or on_trial or is_uncut
        if not (plan and has_effect and rater.planner.can_follow(plan)):
            return measured, None
        known = self._effects.get(name)
        if known is None or known[0] is not plan:  # A plan is published anew whenever its figures move.
            probe = structs.replace(plan, target_fidelity=0.0)  # It is spared the search for a reason.
            believed, said = (
                rater.assess(probe).predicted,
                rater.planner.assess(probe, self._belief.said).predicted,
            )
            factor = believed.rate_hz / said.rate_hz if said.rate_hz else 1.0
            known = self._effects[name] = (plan, believed.fidelity - said.fidelity, factor)
        return measured, Correction(
            fidelity=known[1], rate_factor=known[2], on_trial=on_trial, without_cutoffs=is_uncut
        )

    def reset(self, task: Task) -> bool:
        """Says whether there was anything to forget."""
        counted = [name for name in task.planned_on if name in self._belief.watches]
        knew = bool(counted or task.name in self._learner.tallies)
        self.remove(task.name)
        self._belief.forget_links(counted)
        task.doubt, task.uncut_until = Doubt(), -math.inf
        return knew

    def remove(self, name: str) -> None:
        self._learner.forget(name)
        self.orders.forget(name)
        for table in (self._decided, self._effects):
            table.pop(name, None)

    def decided(self, plan: AnyPlan, now: float) -> None:
        last, self._decided[plan.path] = self._decided.get(plan.path), plan
        if last and last.steps is plan.steps and bool(last.share) == bool(plan.share):
            return  # A new cycle brings a thousand of these at once.
        links, before = (one.links if one and one.share else () for one in (plan, last))
        if links != before:
            self._table.expect_samples(set(links).difference(before), now)
            self._updates_seen = -1
            self.fade(now)

    def is_in_use(self, link: str, least_hz: float = 0.0) -> bool:
        plans = (task.plan for task in self._watchers(link))
        return any(
            one and one.feasible and one.predicted.rate_hz >= least_hz and link in one.links for one in plans
        )

    def is_up(self, link: str) -> bool:
        """Plans give a dark link another chance now and then. For an operator, only a herald mends it."""
        links, watch = self._belief.links, self._belief.watches.get(link)
        return link in links and links[link].up and not (watch and watch.was_dark and self.is_in_use(link))

    def is_stale(self, link: str, now: float) -> bool:
        return self._table.is_stale(link, now, in_use=self.is_in_use(link))

    def fade(self, now: float) -> None:
        """Links that a request has left, or stopped on, must not stay bad for ever."""
        belief = self._belief
        if now >= self.fade_at:
            left = [
                name
                for name in belief.watches
                if any(self._checks.watchers(name)) and belief.has_learnt(name)
            ]
            vague = {name for name in left if self._is_vaguely_broken(name, now)}
            idle = {
                name: self.orders.is_probed_while_idle(name, now)
                for name in left
                if name in vague or not self.is_in_use(name, _LEAST_RATE_HZ)
            }
            fading = {name for name, is_probed in idle.items() if not is_probed}
            for name, is_probed in idle.items():
                if not (is_probed and self.is_in_use(name)):
                    belief.fade(name, now, is_probed=is_probed, may_fade=fading, is_vague=name in vague)
            for task in {task.name: task for name in fading for task in self._watchers(name)}.values():
                if task.plan and not all(map(belief.has_learnt, fading.intersection(task.plan.links))):
                    belief.forget([Key("lack", task.name)])  # It shared the blame with a forgotten link.
                elif task.plan and fading.issuperset(task.plan.links):
                    belief.fade_lack(task.name, task.plan.links[0], _FADE_EVERY_S, now)
            self.fade_at, self._updates_seen = now + _FADE_EVERY_S if fading else math.inf, belief.updates
        elif belief.watches and self._updates_seen != belief.updates:
            self.fade_at = min(self.fade_at, now + _FADE_EVERY_S)

    def _is_vaguely_broken(self, link: str, now: float) -> bool:
        """A plan that makes up for a fault may give too few tests to ever show that it was mended."""
        belief, doubts = self._belief, (task.doubt for task in self._watchers(link))
        if self.orders.can_probe(link) or not belief.is_broken([Key("raw", link)]):
            return False
        return any(belief.variance(one.slopes, now) > _VAGUE_SD**2 for one in doubts)

    def _watchers(self, link: str) -> Iterator[Task]:
        return (self._tasks[name] for name in self._checks.watchers(link) if not self._is_resting(name))
