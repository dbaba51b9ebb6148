"""Which planner serves which kind of request."""

from typing import Protocol, runtime_checkable

from apcd.core.cv.planner import CVPlanner
from apcd.core.cv.request import CVRequest
from apcd.core.frontier_cache import FrontierCache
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
    request: AnyRequest, router: Router, options: PlannerOptions, cache: FrontierCache | None = None
) -> Planner:
    """A planner for the request. A ``cache`` must have been made for the same options."""
    if isinstance(request, GHZRequest):
        return GHZPlanner(request, router, options)
    if isinstance(request, CVRequest):
        return CVPlanner(request, router.network, options)
    return RoutedPlanner(request, router, options, cache or FrontierCache(options))
