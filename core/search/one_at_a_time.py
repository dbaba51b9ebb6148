"""Planning one pair at a time on one route, again and again as its links change."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from msgspec import structs

from apcd.core.models import reasons
from apcd.core.models.figures import meets
from apcd.core.models.paper.choices import static_steps
from apcd.core.models.paper.model import chain_rater
from apcd.core.models.path import route_obstacle
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import HardwareTable, Table
from apcd.core.search.budget import CacheBudget, Ticket
from apcd.core.search.paper.search import ChainSearch
from apcd.core.search.tree import TreeSearch
from apcd.protocol.plans.plan import Alternative, Objective, Plan

Search = TreeSearch | ChainSearch

_LONGEST_TO_DIAGNOSE = 16  # In links. A diagnosis takes several searches, too slow on a longer path.
_DIAGNOSIS_WIDTH = 12  # It asks only for the highest fidelity, so few bins do.
_UNDIAGNOSED = "no plan meets the target"
# A thousand requests with a few routes each would otherwise hold gigabytes of frontiers.
_BUDGET: CacheBudget[Search] = CacheBudget(most_bytes=24 << 20)


class OneAtATimePlanner:
    """Gives what a new planner would, but searches only the spans whose links changed. Not thread-safe."""

    def __init__(self, options: PlannerOptions) -> None:
        self.spans_searched = 0
        self._options = options
        self._hardware = HardwareTable(options)
        self._changed: set[int] = set()
        self._ticket = Ticket()
        self._plan: Plan | None = None
        self._frontier: tuple[float, tuple[Alternative, ...]] | None = None

    def plan(self, route: Route, request: PathRequest, *, diagnose: bool = True) -> Plan:
        """Without ``diagnose``, an infeasible plan's reason is vague, which saves a few searches."""
        self._update(route)
        plan, asked = self._plan, (request.name, request.target_fidelity, request.objective)
        if plan is None or (plan.path, plan.target_fidelity, plan.objective) != asked:
            plan = self._make_plan(route, *asked)
        if plan.reason == _UNDIAGNOSED and (diagnose or plan.predicted.makespan_s is None):
            plan = structs.replace(plan, reason=self._reason(route, plan))
        self._plan = plan
        return plan

    def frontier(self, route: Route, request: PathRequest) -> tuple[Alternative, ...]:
        """The plans that trade rate against fidelity, fastest first. Empty while a link is down."""
        self._update(route)
        target = request.target_fidelity
        if route_obstacle(route) or not route.is_usable:
            return ()
        if self._frontier is None or self._frontier[0] != target:
            with self._search(route) as search:
                self._frontier = (target, tuple(search.frontier(route, self._hardware.table, target)))
        return self._frontier[1]

    def _update(self, route: Route) -> None:
        if changed := self._hardware.update(route):
            self._changed.update(changed)
            self._plan = self._frontier = None

    @contextmanager
    def _search(self, route: Route) -> Iterator[Search]:
        search = _BUDGET.take(self._ticket)
        if search is None or len(self._changed) >= len(route.links):
            search = _new_search(route, self._options)
        else:
            search.cache.forget(self._changed)
        self._changed.clear()
        before = search.cache.spans_searched
        yield search
        self.spans_searched += search.cache.spans_searched - before
        _BUDGET.put(self._ticket, search, search.cache.bytes_held)

    def _make_plan(self, route: Route, name: str, target: float, objective: Objective) -> Plan:
        obstacle = route_obstacle(route)
        if route.is_usable and not obstacle:
            with self._search(route) as search:
                found = search.best(route, self._hardware.table, target, objective)
        else:
            steps = static_steps(route, "dejmps", 0, paper=self._options.model == "paper")
            found = [Alternative(steps, path_model(route, steps, self._options).predict(route.links, target))]
        best = found[0]
        feasible = meets(best.predicted, target, objective)
        return Plan(
            path=name,
            model=self._options.model,
            feasible=feasible,
            reason=None if feasible else obstacle or _UNDIAGNOSED,
            target_fidelity=target,
            objective=objective,
            nodes=route.nodes,
            steps=best.steps,
            predicted=best.predicted if feasible else structs.replace(best.predicted, goodput_hz=0.0),
            frontier=tuple(found) if feasible and objective == "pareto" else (),
        )

    def _reason(self, route: Route, closest: Plan) -> str:
        target, steps, options = closest.target_fidelity, closest.steps, self._options
        model = partial(path_model, route, steps, options)
        figures = chain_rater(steps, options) if options.model == "paper" else model().figures
        rough = structs.replace(options, frontier_width=_DIAGNOSIS_WIDTH, cutoffs=False)

        def with_any_steps(table: Table) -> float:
            return _new_search(route, rough).highest_fidelity(route, table, target)

        reaches: list[reasons.Reach] = [lambda table: figures(table).state[0]]
        reaches += [with_any_steps] if len(route.links) <= _LONGEST_TO_DIAGNOSE else []
        predicted = (
            model().predict(route.links, target)
            if closest.predicted.fidelity >= target
            else closest.predicted
        )
        return reasons.reason(route, self._hardware.table, predicted, target, options, *reaches)


def _new_search(route: Route, options: PlannerOptions) -> Search:
    return (ChainSearch if options.model == "paper" else TreeSearch)(len(route.links), options)
