"""Planning one route, again and again as its links change."""

from collections.abc import Callable

from msgspec import structs

from apcd.core import limits
from apcd.core.hardware import Hardware, Table
from apcd.core.kernels.jit import on_first_compile
from apcd.core.link import Link
from apcd.core.network import Route
from apcd.core.options import PlannerOptions
from apcd.core.plan import Alternative, Objective, Plan
from apcd.core.predictor import Predictor, meets
from apcd.core.request import PathRequest
from apcd.core.search.chain import ChainSearch
from apcd.core.search.tree import TreeSearch
from apcd.core.static import static_steps

_LONGEST_TO_DIAGNOSE = 16
_DIAGNOSIS_WIDTH = 12


class PathPlanner:
    """Gives what a new planner would, but searches only the spans whose links changed. Not thread-safe."""

    def __init__(self, options: PlannerOptions) -> None:
        self.spans_searched = 0
        self._options = options
        self._hardware = Hardware(options)
        self._search: TreeSearch | ChainSearch | None = None
        self._nodes: tuple[str, ...] = ()
        self._plan: Plan | None = None
        self._frontier: tuple[float, tuple[Alternative, ...]] | None = None

    def plan(self, route: Route, request: PathRequest) -> Plan:
        search = self._updated_search(route)
        asked = (request.name, request.target_fidelity, request.objective)
        if self._plan is None or (self._plan.path, self._plan.target_fidelity, self._plan.objective) != asked:
            self._plan = self._make_plan(search, route, *asked)
            self._account(search)
        return self._plan

    def frontier(self, route: Route, request: PathRequest) -> tuple[Alternative, ...]:
        """The plans that trade rate against fidelity, fastest first. None while a link is down."""
        search, target = self._updated_search(route), request.target_fidelity
        if not all(link.up for link in route.links):
            return ()
        if self._frontier is None or self._frontier[0] != target:
            self._frontier = (target, tuple(search.frontier(route, self._hardware.table, target)))
            self._account(search)
        return self._frontier[1]

    def _updated_search(self, route: Route) -> TreeSearch | ChainSearch:
        changed = self._hardware.update(route.links)
        if self._search is None or route.nodes != self._nodes or len(changed) == len(route.links):
            self._search, self._nodes = _new_search(route, self._options), route.nodes
        elif changed:
            self._search.forget(changed)
        else:
            return self._search
        self._plan = self._frontier = None
        return self._search

    def _account(self, search: TreeSearch | ChainSearch) -> None:
        self.spans_searched += search.spans_searched
        search.spans_searched = 0

    def _make_plan(
        self, search: TreeSearch | ChainSearch, route: Route, name: str, target: float, objective: Objective
    ) -> Plan:
        if all([link.up for link in route.links]):
            found = search.best(route, self._hardware.table, target, objective)
        else:
            steps = static_steps(route, "dejmps", 0)
            found = [Alternative(steps, Predictor(route, steps, self._options).predict(route.links, target))]
        best = found[0]
        feasible = meets(best.predicted, target, objective)
        return Plan(
            path=name,
            model=self._options.model,
            feasible=feasible,
            reason=None if feasible else self._reason(route, best, target),
            target_fidelity=target,
            objective=objective,
            nodes=route.nodes,
            steps=best.steps,
            predicted=best.predicted if feasible else structs.replace(best.predicted, goodput_hz=0.0),
            frontier=tuple(found) if feasible and objective == "pareto" else (),
        )

    def _reason(self, route: Route, closest: Alternative, target: float) -> str:
        predictor = Predictor(route, closest.steps, self._options)
        rough = structs.replace(self._options, frontier_width=_DIAGNOSIS_WIDTH, cutoffs=False)

        def with_same_steps(table: Table) -> float:
            return predictor.predict_on(table, target).fidelity

        def with_any_steps(table: Table) -> float:
            return _new_search(route, rough).highest_fidelity(route, table, target)

        reaches = (
            [with_same_steps, with_any_steps]
            if len(route.links) <= _LONGEST_TO_DIAGNOSE
            else [with_same_steps]
        )
        return limits.reason(
            route.links, self._hardware.table, closest.predicted, target, self._options, *reaches
        )


def _new_search(route: Route, options: PlannerOptions) -> TreeSearch | ChainSearch:
    return (ChainSearch if options.model == "paper" else TreeSearch)(len(route.links), options)


def warm_up(on_compile: Callable[[], object] = lambda: None) -> None:
    """Load every planning kernel. ``on_compile`` is called if they are not cached and must be compiled."""
    nodes = ("a", "b", "c")
    links = tuple(Link(name=a, nodes=(a, b), loss_db=10.0, f0=0.9, t2_s=1e-3) for a, b in ("ab", "bc"))
    route, request = Route(nodes, links), PathRequest(name="warm-up", nodes=nodes, target_fidelity=0.8)
    with on_first_compile(on_compile):
        for options in (PlannerOptions(), PlannerOptions(model="paper")):
            plan = PathPlanner(options).plan(route, request)
            Predictor(route, plan.steps, options).predict(links, 0.8)
