"""Plans a GHZ state: the route and the plan of each arm, and the number of stabiliser passes."""

from functools import partial

from apcd.core.models.ghz.layout import free_qubits, turns, with_memory_shares
from apcd.core.models.ghz.model import GHZModel
from apcd.core.models.ghz.pairs import tabulate
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.ghz.star import Star
from apcd.core.models.model import Links
from apcd.core.models.paper.choices import static_steps
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.planners.ghz.arms import ArmPlanner
from apcd.core.planners.ghz.routes import RouteSearch
from apcd.core.planners.ghz.search import ArmSearch
from apcd.core.planners.planner import Planner
from apcd.core.routing.router import Router
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.ghz import Fuse, GHZPlan, GHZStep, Stabilise
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Step

_MANY_ARMS = 5  # With fewer, the gaps in coarse frontiers would cost rate.


class GHZPlanner(Planner[GHZRequest, GHZPlan]):
    """It searches again only the arms whose links changed."""

    def __init__(self, request: GHZRequest, router: Router, options: PlannerOptions) -> None:
        super().__init__(request, router, options)
        self._arms = ArmPlanner(request, router, options)
        self.shortlists = self._arms.shortlists

    def _plan(self, links: Links) -> GHZPlan:
        candidates, plan_on = self._arms.candidates(links), partial(self._plan_on, links)
        self.links = frozenset(name for shortlist in self.shortlists for name in shortlist.links)
        return RouteSearch(candidates, plan_on, respect_memory=self.options.model != "paper").best(
            self._arms.alone
        )

    def _new_model(self, plan: GHZPlan) -> GHZModel:
        routes = [self.router.network.route(arm.nodes) for arm in plan.arms]
        return GHZModel(self.request, routes, self.options, plan.steps)

    def _serves(self, plan: GHZPlan) -> bool:
        return plan.parties == (self.request.hub, *self.request.leaves)

    def _allows(self, plan: GHZPlan) -> bool:
        most = self.request.max_passes if self.options.model == "paper" else 0
        return self.request.arm_target_fidelity is None and plan.passes <= most

    def _plan_on(self, links: Links, routes: list[Route]) -> GHZPlan:
        if not all(route.is_usable for route in routes):
            raw = [static_steps(route, "dejmps", 0, paper=self.options.model == "paper") for route in routes]
            return self._build(routes, raw, 0, links)
        # Mixing many arms fills the gaps in their frontiers, but the very limit of fidelity needs full ones.
        if len(routes) >= _MANY_ARMS and self.options.model != "paper" and not self.options.frontier_width:
            found = self._search(routes, links, coarse=True)
            if found.feasible:
                return found
        return self._search(routes, links, coarse=False)

    def _search(self, routes: list[Route], links: Links, *, coarse: bool) -> GHZPlan:
        star = Star(self.request, routes, turns(routes), self.options)
        frontier = partial(self._arms.frontier, coarse=coarse)
        frontiers = list(map(frontier, with_memory_shares(routes), free_qubits(routes)))
        tables = [tabulate(*arm, self.options) for arm in zip(routes, frontiers, strict=True)]

        def best(passes: range) -> GHZPlan:
            choice = ArmSearch(star, tables, passes, self.request.target_fidelity).best()
            steps = [options[pick].steps for options, pick in zip(frontiers, choice.picks, strict=True)]
            return self._build(routes, steps, choice.passes, links)

        if not (star.paper and self.request.max_passes):
            return best(range(1))
        return max(best(range(1)), best(range(1, self.request.max_passes + 1)), key=rank)

    def _build(
        self, routes: list[Route], arm_steps: list[tuple[Step, ...]], passes: int, links: Links
    ) -> GHZPlan:
        steps: list[GHZStep] = [
            Arm(nodes=route.nodes, steps=own, after=after)
            for route, own, after in zip(routes, arm_steps, turns(routes), strict=True)
        ]
        steps.append(Fuse(node=self.request.hub))
        if passes:
            steps.append(Stabilise(passes=passes))
        return GHZModel(self.request, routes, self.options, tuple(steps)).plan(links)
