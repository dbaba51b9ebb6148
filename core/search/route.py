"""Planning one route with all that it allows: one pair at a time, on several modes, or as a stream."""

import math
from collections.abc import Iterator
from itertools import chain

from msgspec import structs

from apcd.core.models.honours import most_modes, streaming_obstacle
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.core.search.pareto import front
from apcd.core.search.streaming import modes as multimode
from apcd.core.search.streaming.room import can_stream
from apcd.core.search.streaming.search import StreamSearch
from apcd.protocol.plans.comparison import rank
from apcd.protocol.plans.plan import Alternative, Plan
from apcd.protocol.plans.steps import Step

_WORTH_STREAMING = 1.02
"""A stream must win by more than the prediction of its rival can be wrong."""


class RoutePlanner:
    """A ``OneAtATimePlanner`` that also uses ``modes`` and ``streaming``. Not thread-safe."""

    def __init__(self, options: PlannerOptions) -> None:
        self._options = options
        self._plain = OneAtATimePlanner(options)
        self._by_kept: dict[int, OneAtATimePlanner] = {}
        self._last: tuple[Route, PathRequest, Plan] | None = None

    def plan(self, route: Route, request: PathRequest, *, diagnose: bool = True) -> Plan:
        if not self._options.streaming and all(link.modes == 1 for link in route.links):
            return self._plain.plan(route, request, diagnose=diagnose)
        if self._last is None or self._last[:2] != (route, request):
            self._last = (route, request, self._best(route, request))
        plan = self._last[2]
        if not plan.feasible:
            plan = structs.replace(plan, reason=self._plain.plan(route, request, diagnose=diagnose).reason)
        return plan

    def frontier(self, route: Route, request: PathRequest) -> tuple[Alternative, ...]:
        """The plans that trade rate against fidelity, fastest first. Empty while a link is down."""
        plain = self._plain.frontier(route, request)
        if not plain or not (self._has_modes(route) or self._may_stream(route)):
            return plain
        others = [self.plan(route, request, diagnose=False).steps]
        if self._has_modes(route):
            others += [multimode.widened(route, each.steps) for each in plain]
        if self._may_stream(route):
            others += StreamSearch(route, self._options).survey()
        found = [*plain, *(self._rated(route, steps, request.target_fidelity) for steps in others)]
        found = [each for each in found if each.predicted.makespan_s]
        return tuple(front(found, lambda each: (each.predicted.makespan_s, -each.predicted.fidelity)))

    def _best(self, route: Route, request: PathRequest) -> Plan:
        plans = list(self._one_at_a_time(route, request))
        best, secret_key = max(plans, key=rank), request.objective == "secret_key"
        if self._may_stream(route) and not streaming_obstacle(route, request):
            merit = best.predicted.secret_key_hz if secret_key else best.predicted.rate_hz
            to_beat = best.feasible * _WORTH_STREAMING * merit / math.prod(link.duty for link in route.links)
            search = StreamSearch(route, self._options, secret_key=secret_key)
            if steps := search.best(request.target_fidelity, to_beat):
                plans.append(self._assessed(route, best, steps))
                best = max(plans, key=rank)
        if request.objective != "pareto" or not best.feasible:
            return best
        own = [plan.frontier or (Alternative(plan.steps, plan.predicted),) for plan in plans if plan.feasible]
        kept = front(list(chain(*own)), lambda each: (each.predicted.makespan_s, each.predicted.raw_pairs))
        return structs.replace(best, frontier=tuple(kept))

    def _one_at_a_time(self, route: Route, request: PathRequest) -> Iterator[Plan]:
        is_feasible = False
        for kept, modes in (
            multimode.choices_of_modes(route, self._options.max_rounds) if self._has_modes(route) else ()
        ):
            if max(modes) == 1:
                is_feasible = False
                break
            planner = self._by_kept.setdefault(kept, OneAtATimePlanner(self._options))
            found = planner.plan(multimode.as_single_modes(route, modes), request, diagnose=False)
            steps = multimode.with_modes(route, found.steps, modes)
            frontier = [
                structs.replace(each, steps=multimode.with_modes(route, each.steps, modes))
                for each in found.frontier
            ]
            yield structs.replace(found, steps=steps, frontier=tuple(frontier))
            if found.feasible and (wider := multimode.widened(route, steps)) != steps:
                yield self._assessed(route, found, wider)
            is_feasible |= found.feasible
            if found.feasible and min(multimode.spare_qubits(route, steps)) > 0:
                break
        if not is_feasible:
            plain = self._plain.plan(route, request, diagnose=False)
            yield plain
            if plain.feasible and self._has_modes(route):
                yield self._assessed(route, plain, multimode.widened(route, plain.steps))

    def _assessed(self, route: Route, like: Plan, steps: tuple[Step, ...]) -> Plan:
        return path_model(route, steps, self._options).assess(
            structs.replace(like, steps=steps), route.by_name
        )

    def _rated(self, route: Route, steps: tuple[Step, ...], target: float) -> Alternative:
        return Alternative(steps, path_model(route, steps, self._options).predict(route.links, target))

    def _has_modes(self, route: Route) -> bool:
        return self._options.model != "paper" and any(most_modes(link) > 1 for link in route.links)

    def _may_stream(self, route: Route) -> bool:
        return (
            self._options.streaming
            and self._options.model != "paper"
            and route.is_usable
            and can_stream(route)
        )
