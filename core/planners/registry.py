"""Where the planner of a request is chosen."""

from apcd.core.models.requests import AnyRequest
from apcd.core.network.options import PlannerOptions
from apcd.core.planners.cv import CVPlanner
from apcd.core.planners.ghz.planner import GHZPlanner
from apcd.core.planners.path import PathPlanner
from apcd.core.planners.planner import AnyPlanner
from apcd.core.routing.router import Router

_PLANNERS: dict[str, type[AnyPlanner]] = {"path": PathPlanner, "ghz": GHZPlanner, "cv": CVPlanner}


def planner_for(
    request: AnyRequest, router: Router, options: PlannerOptions, previous: AnyPlanner | None = None
) -> AnyPlanner:
    """It takes over the caches of ``previous`` where they still apply."""
    planner = _PLANNERS[request.table](request, router, options)
    if previous:
        planner.inherit(previous)
    return planner
