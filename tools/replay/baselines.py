"""The oracle, and the static policies: one recipe on every link, whatever the telemetry says."""

from collections.abc import Collection, Iterator

from msgspec import structs

from apcd.config import Config
from apcd.core.network.options import PlannerOptions, Protocol
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.plans.choices import static_steps
from apcd.core.plans.ghz import Fuse, GHZPlan
from apcd.core.plans.kinds import AnyPlan
from apcd.core.plans.plan import Plan
from apcd.core.requests.planners import Routing, planner_for
from apcd.core.routing.router import Router
from apcd.tools.replay.result import STATIC
from apcd.tools.replay.world import World

UNPURIFIED = f"{STATIC}-raw"


class Oracle:
    """Plans afresh whenever the world changes."""

    def __init__(self, config: Config, world: World) -> None:
        options, router = structs.replace(config.planner, model="operational"), Router(config.network)
        self._world = world
        self._planners = [(request, planner_for(request, router, options)) for request in config.requests]
        self._has_planned = False

    def plans(self, changed: Collection[str]) -> list[AnyPlan]:
        plans = []
        for request, planner in self._planners if changed or not self._has_planned else ():
            has_fixed_route = isinstance(request, PathRequest) and request.nodes
            if self._has_planned and has_fixed_route and planner.links.isdisjoint(changed):
                continue
            if isinstance(planner, Routing):
                planner.forget_routes()
            plans.append(planner.plan(self._world.seen_by(request.name, self._world.links)))
        self._has_planned = True
        return plans


def static_recipes(options: PlannerOptions) -> Iterator[tuple[str, Protocol, int]]:
    """The name, protocol and rounds of each static policy."""
    yield UNPURIFIED, "dejmps", 0
    for protocol in options.repeatable_protocols:
        for rounds in range(1, options.max_rounds + 1):
            yield f"{STATIC}-{protocol}-{rounds}", protocol, rounds


def static_plan(plan: AnyPlan, network: Network, protocol: Protocol, rounds: int) -> AnyPlan:
    """The recipe on the routes of ``plan``, with no stabiliser pass and no amplifier."""
    if isinstance(plan, Plan):
        return structs.replace(plan, steps=static_steps(network.route(plan.nodes), protocol, rounds))
    if isinstance(plan, GHZPlan):
        arms = [
            structs.replace(arm, steps=static_steps(network.route(arm.nodes), protocol, rounds))
            for arm in plan.arms
        ]
        return structs.replace(plan, steps=(*arms, Fuse(node=plan.parties[0])))
    return structs.replace(plan, steps=plan.steps[:1])
