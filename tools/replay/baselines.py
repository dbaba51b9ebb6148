"""The oracle, and the static policies: one recipe on every link, whatever the telemetry says."""

import math
from collections.abc import Collection, Iterable, Iterator
from itertools import product, starmap

import numpy as np
from msgspec import structs

from apcd.config import Config
from apcd.core.engine.estimation.metrics import limits
from apcd.core.engine.estimation.reading import Reading, movement
from apcd.core.engine.policy import Thresholds
from apcd.core.engine.rating import Rater, unexplained
from apcd.core.models.ghz.layout import with_memory_shares
from apcd.core.models.model import Links
from apcd.core.models.paper.choices import chain_steps, choice_of
from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.core.planners.planner import AnyPlanner, Nodes
from apcd.core.planners.together import plan_together
from apcd.core.search.streaming.always_on import best_always_on
from apcd.core.search.streaming.modes import widened
from apcd.core.search.streaming.room import can_stream
from apcd.protocol.plans.circuits import Protocol, circuit_named
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.ghz import Fuse, GHZPlan
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Step
from apcd.tools.replay.frozen import Kept
from apcd.tools.replay.result import FROZEN, STATIC
from apcd.tools.replay.world import World, true_options, true_planners

UNPURIFIED = f"{STATIC}-raw"
ALWAYS_ON = f"{STATIC}-always-on"
_ALPHAS_TRIED = 16  # Each is evaluated with each cut-off.
_CUTOFFS_TRIED = 6  # Down to a 32nd of the memory's life.
_NEAR = limits(Thresholds())  # A search after each lesser move too would gain about 0.2%.


class Oracle:
    """Plans afresh when a link has moved since its last search, and whenever a plan misses its target."""

    def __init__(self, config: Config, world: World) -> None:
        self._world, self._planners = world, true_planners(config)
        self._plans: dict[str, AnyPlan] = {}
        self._searched_on: Links = {}

    def plans(self, changed: Collection[str]) -> list[AnyPlan]:
        links, then = self._world.links, self._searched_on
        if then and not any(movement(Reading(then[n], {}), Reading(links[n], {}), _NEAR) for n in changed):
            touched = (plan for plan in self._plans.values() if any(name in changed for name in plan.links))
            if all(self._rater(plan.path).glance(unexplained(plan)).feasible for plan in touched):
                return []
        self._searched_on = dict(links)
        return self._search([name for name, link in links.items() if link is not then.get(name)])

    def _rater(self, name: str) -> Rater:
        return Rater(self._planners[name], self._world.links, self._world.lack(name))

    def _search(self, changed: Collection[str]) -> list[AnyPlan]:
        fresh: dict[str, AnyPlan] = {}

        def plan(name: str, stay_on: Nodes, gain: float) -> AnyPlan:
            planner = self._planners[name]
            if name not in self._plans or planner.chooses_routes or not planner.links.isdisjoint(changed):
                if name not in fresh:
                    planner.forget_routes()
                rater, target = self._rater(name), planner.request.target_fidelity
                fresh[name] = (
                    rater.plan(target, stay_on, gain)
                    if rater.lack
                    else planner.plan(rater.links, None, stay_on, gain)
                )
            return fresh.get(name) or self._plans[name]

        self._plans = plan_together(self._planners, self._world.links, plan)
        return list(fresh.values())


def static_recipes(config: Config) -> Iterator[tuple[str, Protocol, int]]:
    """The name, protocol and rounds of each static policy."""
    options = config.planner
    yield UNPURIFIED, "dejmps", 0
    if options.max_rounds and "epl" in options.protocols and _alphas(config.network.links.values()):
        yield f"{STATIC}-epl-1", "epl", 1
    for protocol in options.repeatable_protocols:
        for rounds in range(1, options.max_rounds + 1):
            yield f"{STATIC}-{protocol}-{rounds}", protocol, rounds


def fixed_plans(
    kept: list[Kept], config: Config, policies: Collection[str]
) -> Iterator[tuple[str, list[AnyPlan]]]:
    """Of each policy that never re-plans. The static ones take the routes of ``frozen``."""
    if FROZEN in policies:
        yield FROZEN, [plan for plan, _ in kept]
    if STATIC in policies:
        if config.planner.streaming:
            yield ALWAYS_ON, list(_always_on_plans(kept, config))
        planners = true_planners(config)
        for name, protocol, rounds in static_recipes(config):
            yield name, [_static_plan(one, config, planners[one.plan.path], protocol, rounds) for one in kept]


def _static_plan(kept: Kept, config: Config, planner: AnyPlanner, protocol: Protocol, rounds: int) -> AnyPlan:
    """The recipe on the routes of the kept plan, with no stabiliser pass and no amplifier.

    As a lab would, it sets one ``alpha`` for all single-click links, and one cut-off if attempts harm a
    memory: the best on the values that the plan was run on.
    """
    (plan, links), network, circuit = kept, config.network, circuit_named(protocol)

    def at(alpha: float, cutoff_s: float | None) -> AnyPlan:
        def steps(route: Route) -> tuple[Step, ...]:
            allowed = (rounds if link.alpha or not circuit.raw_only else 0 for link in route.links)
            choices = [choice_of(circuit, own) for own in allowed]
            return chain_steps(route, choices, alpha=alpha, cutoff_s=cutoff_s, within_memory=True)

        if isinstance(plan, Plan):
            route = network.route(plan.nodes)
            return structs.replace(plan, steps=widened(route, steps(route)))
        if isinstance(plan, GHZPlan):
            routes = with_memory_shares([network.route(arm.nodes) for arm in plan.arms])
            arms = [
                structs.replace(arm, steps=steps(route)) for arm, route in zip(plan.arms, routes, strict=True)
            ]
            return structs.replace(plan, steps=(*arms, Fuse(node=plan.parties[0])))
        return structs.replace(plan, steps=plan.steps[:1])

    used = [links[name] for name in plan.links]
    settings = list(product(_alphas(used) or [0.0], [None, *_cutoffs(used) * config.planner.cutoffs]))
    if len(settings) == 1:
        return at(*settings[0])
    return max(starmap(at, settings), key=lambda tried: rank(planner.assess(tried, links)))


def _always_on_plans(kept: Iterable[Kept], config: Config) -> Iterator[Plan]:
    """For the paths that can stream: the always-on policy at its best uniform setting on these values."""
    options = true_options(config)
    for plan, links in kept:
        if isinstance(plan, Plan):
            route = config.network.route(plan.nodes).with_values(links)
            if can_stream(route):
                yield structs.replace(plan, steps=best_always_on(route, options, plan.target_fidelity))


def _alphas(links: Iterable[Link]) -> list[float]:
    """The settings worth trying. There are none without a single-click link."""
    ends = [end for link in links for end in link.alpha or ()]
    return sorted(set(np.geomspace(min(ends), max(ends), _ALPHAS_TRIED).tolist())) if ends else []


def _cutoffs(links: Iterable[Link]) -> list[float]:
    """Fractions of the shortest time for which a memory outlasts its node's attempts."""
    lives = [end.memory_attempts * link.attempt_time_s for link in links for end in link.ends if end]
    shortest = min(lives, default=math.inf)
    return [shortest / 2**halvings for halvings in range(_CUTOFFS_TRIED)] if shortest < math.inf else []
