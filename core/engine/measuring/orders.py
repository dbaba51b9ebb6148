"""What each node is asked to measure. It is worked out when a node asks, and kept for a while."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from msgspec import structs

from apcd.core.belief.counts import BASES
from apcd.core.belief.experiments import PlannedPairs
from apcd.core.belief.learner import Learner
from apcd.core.engine.measuring.probes import SHORTEST_WINDOW_S, Slots, jobs, probe_of, window_s
from apcd.core.engine.measuring.worth import TIME_TO_COME_S, Need, need_of
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.engine.task import Task
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.routing.router import link_cost
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.steps import Step
from apcd.protocol.wire.measuring import Abilities, Measuring, Probe, Testing

_NEED_LASTS_S = 5.0  # About as long as nodes take to report.
_IDLE_ORDER = (0, 1, 0, 2)  # Of the jobs. Half are raw pairs, which show soonest that a link is mended.
_WINDOWS_PER_IDLE_JOB = 4  # The two ends learn of the next one up to a second apart.
_SECOND_LOOK_S = 60.0  # Some dozens of pairs on a slow link.
_KNOWN_SD = 0.005  # Of a job's fidelity. Half of it would take four times the pairs.
_SUSPECT_COST = 0.3  # About a quarter of a route's rate.
_PART_FOR_A_SUSPECT = 1.0 / 16.0


class Orders:
    """``watchers`` gives the requests whose plans a link can change."""

    def __init__(
        self, learner: Learner, policy: ReplanPolicy, watchers: Callable[[str], Iterable[Task]]
    ) -> None:
        self.abilities: dict[str, Abilities] = {}
        """Of the nodes that can run probes."""
        self._learner, self._belief, self._watchers = learner, learner.belief, watchers
        self._look_until: dict[str, float] = {}
        self.configure(policy)

    def configure(self, policy: ReplanPolicy) -> None:
        self._policy, self.slots = policy, Slots(self._belief.network)
        self._needs: dict[str, tuple[object, float, Need]] = {}
        self._of_jobs: dict[str, tuple[PlannedPairs, float]] = {}
        """By link, the plan of its last job, and until when more are expected."""

    def of(self, node: str, now: float) -> Measuring:
        links = self._belief.network.neighbours.get(node, {}).values()
        if not self._policy.feedback:
            return Measuring()
        led = {task.name: task for task, plan in self.running(links) if plan.arms[0].nodes[0] == node}
        return Measuring(
            probes=tuple(probe for link in links if (probe := self._probe(link.name, now))),
            testing={name: self._need(task, now).testing for name, task in led.items()},
        )

    def look_again(self, links: Iterable[str], now: float) -> None:
        """As when a job was refused: with no path on these links, nothing else would show them to be good."""
        self._look_until |= dict.fromkeys(links, now + _SECOND_LOOK_S)

    def expect_jobs(self, route: Route, steps: tuple[Step, ...], now: float) -> None:
        """Jobs test too few pairs to learn from, so their links are probed between them."""
        pairs = PlannedPairs(route, PlannerOptions(), steps)
        self._of_jobs |= dict.fromkeys(route.by_name, (pairs, now + TIME_TO_COME_S))

    def _is_doubted_by_jobs(self, link: str, now: float) -> bool:
        pairs, until = self._of_jobs.get(link, (None, -math.inf))
        if pairs and self._look_until.get(link, -math.inf) <= now < until:
            expected = pairs.expected(self._belief.links, self._belief.network)
            slopes = expected.slopes[: len(BASES)].sum(axis=0) / 2.0  # Each error shows in two bases.
            if self._belief.variance(dict(zip(expected.keys, slopes, strict=True)), now) > _KNOWN_SD**2:
                self.look_again([link], now)
        return now < self._look_until.get(link, -math.inf)

    def can_probe(self, link: str) -> bool:
        said, is_allowed = self._belief.said[link], self._policy.feedback and self._policy.probes
        is_allowed &= link not in self.slots.unguarded
        return is_allowed and said.is_usable and all(node in self.abilities for node in said.nodes)

    def is_probed_while_idle(self, link: str, now: float) -> bool:
        return self._probe(link, now) is not None

    def testing(self, task: Task, now: float) -> Testing | None:
        """What its first node tests, if apcd knows."""
        if not (task.plan and task.plan.feasible and task.plan.arms and self._policy.feedback):
            return None
        if (own := self.abilities.get(task.plan.arms[0].nodes[0])) is None:
            return None
        testing = self._need(task, now).testing.unless_set_in(own)
        return testing if task.plan.kind == "path" else structs.replace(testing, test_fraction=0.0)

    def paused(self, plan: AnyPlan, now: float) -> float:
        """The part of the time in which the plan gives way to probes."""
        at_whole_nodes = self._belief.network.links_at(self.slots.whole.intersection(plan.nodes))
        near = {*plan.links, *(link.name for link in at_whole_nodes)}
        probes = [one for name in near if name in self._belief.said and (one := self._probe(name, now))]
        turns = [probe.turns for probe in probes if probe.goes_first and probe.turns]
        times = np.arange(0.0, max((one.cycle_s for one in turns), default=1.0), SHORTEST_WINDOW_S)
        inside = [
            (start <= times % one.cycle_s) & (times % one.cycle_s < end)
            for one in turns
            for start, end in one.slots
        ]
        return float(np.any(inside, axis=0).mean()) if inside else 0.0

    def forget(self, name: str) -> None:
        self._needs.pop(name, None)

    def _probe(self, name: str, now: float) -> Probe | None:
        watchers = list(self._watchers(name))
        if not self.can_probe(name) or any(task.request.table == "cv" for task in watchers):
            return None
        link = self._belief.links[name]
        whole, users = self.slots.ends(link), [task for task, _ in self.running([link])]
        if users:
            need = max(
                (self._need(task, now) for task in users), key=lambda one: one.part * (name in one.probes)
            )
            if not (need.part and name in need.probes):
                return None
            window = max(self._need(task, now).window_s for task in users)
            turns = self.slots.turns(link, window, min(need.part, 0.5))
            return probe_of(link, need.probes[name], turns, whole, goes_first=True)
        if not ((is_doubted := self._is_doubted_by_jobs(name, now)) or watchers):
            return None
        # An idle link is probed for free. If its nodes are busy, jobs must doubt it or it must look broken.
        configured = self._belief.network
        near = list(self.running(configured.links_at(whole)))
        is_doubted &= not any(task.request.min_rate_hz for task, _ in near)
        window = window_s(
            max([configured.links[name].raw_pair_s, *(one.predicted.makespan_s or 0.0 for _, one in near)])
        )
        is_suspect = not link.up or link_cost(link) > link_cost(configured.links[name]) + _SUSPECT_COST
        if near and not ((is_suspect or is_doubted) and self._policy.measure_share >= _PART_FOR_A_SUSPECT):
            return None
        own = jobs(link, (), window)[: None if link.up and (is_doubted or not near) else 1]
        turns = self.slots.turns(link, window, _PART_FOR_A_SUSPECT if near else 1.0)
        each_s = max(_WINDOWS_PER_IDLE_JOB * window, turns.cycle_s if turns else 0.0)
        turn = _IDLE_ORDER[math.floor(now / each_s) % len(_IDLE_ORDER)]
        return probe_of(link, own[turn % len(own)], turns, whole, goes_first=bool(near))

    def running(self, links: Iterable[Link]) -> Iterator[tuple[Task, AnyPlan]]:
        for link in links:
            for task in self._watchers(link.name):
                if (plan := task.plan) and plan.feasible and plan.arms and link.name in plan.links:
                    yield task, plan

    def _need(self, task: Task, now: float) -> Need:
        plan, doubt = task.plan, task.doubt
        assert plan is not None
        known = self._needs.get(task.name)
        if known is None or known[0] is not doubt or now >= known[1]:
            probeable, most = set(filter(self.can_probe, plan.links)), self._policy.measure_share
            need = need_of(plan, doubt, self._learner, self.slots, probeable, most, now)
            # A job must last for its window, or neither it nor the next would find much.
            known = self._needs[task.name] = (doubt, now + max(_NEED_LASTS_S, need.window_s), need)
        return known[2]
