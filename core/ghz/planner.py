"""Plans a GHZ state: the route and the plan of each arm, and the number of stabiliser passes."""

from collections.abc import Mapping
from functools import lru_cache, partial

from apcd.core.ghz.arms import ArmPlanner
from apcd.core.ghz.layout import free_qubits, turns, with_memory_shares
from apcd.core.ghz.pairs import tabulate
from apcd.core.ghz.predictor import GHZPredictor
from apcd.core.ghz.request import GHZRequest
from apcd.core.ghz.routes import RouteSearch
from apcd.core.ghz.search import ArmSearch
from apcd.core.ghz.star import Star
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.plans.choices import static_steps
from apcd.core.plans.comparison import rank
from apcd.core.plans.ghz import Arm, Fuse, GHZPlan, GHZStep, Stabilise
from apcd.core.plans.plan import Step
from apcd.core.routing.router import Router

_MANY_ARMS = 5


class GHZPlanner:
    """Plans one request, and searches again only the arms whose links changed. Not thread-safe."""

    def __init__(self, request: GHZRequest, router: Router, options: PlannerOptions) -> None:
        self._request, self._options = request, options
        self._arms = ArmPlanner(request, router, options)
        self._network = router.network
        self._predictor = lru_cache(maxsize=4)(self._stored_predictor)

    @property
    def links(self) -> frozenset[str]:
        return frozenset(name for shortlist in self._arms.shortlists for name in shortlist.links)

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""
        for shortlist in self._arms.shortlists:
            shortlist.forget()

    def plan(self, links: Mapping[str, Link]) -> GHZPlan:
        """The best plan on these link values, or else the one of highest fidelity."""
        candidates, plan_on = self._arms.candidates(links), partial(self._plan_on, links)
        search = RouteSearch(candidates, plan_on, respect_memory=self._options.model != "paper")
        return search.best(self._arms.alone)

    def assess(self, plan: GHZPlan, links: Mapping[str, Link]) -> GHZPlan:
        """The same steps, predicted on these link values."""
        return self._predictor(plan.steps).assess(links, plan.share)

    def _stored_predictor(self, steps: tuple[GHZStep, ...]) -> GHZPredictor:
        routes = [self._network.route(step.nodes) for step in steps if isinstance(step, Arm)]
        return GHZPredictor(self._request, routes, self._options, steps)

    def _plan_on(self, links: Mapping[str, Link], routes: list[Route]) -> GHZPlan:
        if not all(link.up for route in routes for link in route.links):
            return self._build(routes, [static_steps(route, "dejmps", 0) for route in routes], 0, links)
        # Mixing many arms fills the gaps in their frontiers, but the very limit of fidelity needs full ones.
        if len(routes) >= _MANY_ARMS and self._options.model != "paper" and not self._options.frontier_width:
            found = self._search(routes, links, coarse=True)
            if found.feasible:
                return found
        return self._search(routes, links, coarse=False)

    def _search(self, routes: list[Route], links: Mapping[str, Link], *, coarse: bool) -> GHZPlan:
        star = Star(self._request, routes, turns(routes), self._options)
        frontier = partial(self._arms.frontier, coarse=coarse)
        frontiers = list(map(frontier, with_memory_shares(routes), free_qubits(routes)))
        tables = [tabulate(*arm, self._options) for arm in zip(routes, frontiers, strict=True)]

        def best(passes: range) -> GHZPlan:
            choice = ArmSearch(star, tables, passes, self._request.target_fidelity).best()
            steps = [options[pick].steps for options, pick in zip(frontiers, choice.picks, strict=True)]
            return self._build(routes, steps, choice.passes, links)

        if not (star.paper and self._request.max_passes):
            return best(range(1))
        return max(best(range(1)), best(range(1, self._request.max_passes + 1)), key=rank)

    def _build(
        self, routes: list[Route], arm_steps: list[tuple[Step, ...]], passes: int, links: Mapping[str, Link]
    ) -> GHZPlan:
        steps: list[GHZStep] = [
            Arm(nodes=route.nodes, steps=own, after=after)
            for route, own, after in zip(routes, arm_steps, turns(routes), strict=True)
        ]
        steps.append(Fuse(node=self._request.hub))
        if passes:
            steps.append(Stabilise(passes=passes))
        return GHZPredictor(self._request, routes, self._options, tuple(steps)).assess(links)
