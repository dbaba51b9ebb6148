"""Which planner serves which kind of request."""

from typing import Protocol, runtime_checkable

from apcd.core.cv.planner import CVPlanner
from apcd.core.cv.request import CVRequest
from apcd.core.ghz.planner import GHZPlanner
from apcd.core.ghz.request import GHZRequest
from apcd.core.kinds import AnyRequest, Planner
from apcd.core.options import PlannerOptions
from apcd.core.routed import RoutedPlanner
from apcd.core.routing import Router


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
