"""Which planner serves which kind of request, and the one shape that they share."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from apcd.core.cv.planner import CVPlanner
from apcd.core.cv.request import CVRequest
from apcd.core.ghz.planner import GHZPlanner
from apcd.core.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.routing.planner import RoutedPlanner
from apcd.core.routing.router import Router


class Planner(Protocol):
    """Plans one request, and caches what it can between calls."""

    @property
    def links(self) -> frozenset[str]:
        """The links whose values can change the plan."""

    def plan(self, links: Mapping[str, Link]) -> AnyPlan: ...

    def assess(self, plan: Any, links: Mapping[str, Link]) -> AnyPlan:
        """The same steps, with what they deliver on these values."""


@runtime_checkable
class Routing(Protocol):
    """A planner that may choose routes."""

    def forget_routes(self) -> None:
        """Look at the whole network again before the next plan."""


def planner_for(
    request: AnyRequest, router: Router, options: PlannerOptions, previous: Planner | None = None
) -> Planner:
    """A planner for the request. It takes over the caches of ``previous`` where they still apply."""
    if isinstance(request, GHZRequest):
        return GHZPlanner(request, router, options)
    if isinstance(request, CVRequest):
        return CVPlanner(request, router.network, options)
    planner = RoutedPlanner(request, router, options)
    if isinstance(previous, RoutedPlanner):
        planner.inherit(previous)
    return planner
