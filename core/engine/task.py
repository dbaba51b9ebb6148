"""What the engine knows about one request."""

import math
from dataclasses import dataclass, field

from apcd.core.cv.plan import CVPlan, Squeeze
from apcd.core.cv.request import CVRequest
from apcd.core.engine.decision import Trigger
from apcd.core.engine.gauge import Gauge
from apcd.core.engine.job import Job, Setup
from apcd.core.engine.monitor import Reading
from apcd.core.errors import InputError
from apcd.core.ghz.plan import GHZPlan
from apcd.core.ghz.request import GHZRequest
from apcd.core.kinds import AnyPlan, AnyRequest, Planner
from apcd.core.memory import memory_shortfall
from apcd.core.plan import Plan
from apcd.core.request import PathRequest


@dataclass(slots=True)
class Task:
    request: AnyRequest
    plan: AnyPlan | None = None
    """The plan in force as last published, but with its links to itself."""
    planner: Planner | None = None
    guarded: Planner | None = None
    judge: Planner | None = None
    """Assesses on the engine's thread, while the two planners belong to the jobs."""
    rebuild: bool = True
    planned_on: dict[str, Reading] = field(default_factory=dict)
    """Every link that the request watches, as it was at the last search."""
    gauge: Gauge = field(default_factory=Gauge)
    trigger: Trigger | None = None
    """Why a search is queued."""
    due: Trigger | None = None
    """A search that waits for the hold-down to end."""
    job: Job | None = None
    changed_at: float = -math.inf
    refreshed_at: float = -math.inf
    untrue_since: float = math.inf
    """When the published prediction was found to be out of date."""
    wake_at: float = math.inf
    refused: AnyPlan | None = None
    """What the nodes would not take. It is not offered again before the next retry."""
    blocked: bool = False
    retry_at: float = math.inf


def still_fits(plan: AnyPlan, request: AnyRequest, setup: Setup, *, same_goal: bool = True) -> bool:
    """Whether the nodes can run a plan that was made earlier, and it serves this request."""
    if not setup.router.network.links.keys() >= set(plan.links) or plan.model != setup.options.model:
        return False
    if same_goal and plan.target_fidelity != request.target_fidelity:
        return False
    match plan, request:
        case Plan() as path, PathRequest() as wanted:
            return (path.objective == wanted.objective or not same_goal) and _path_fits(path, wanted, setup)
        case GHZPlan() as star, GHZRequest() as ghz:
            # GHZ and CV plans do not record all the limits of their request, so only a refusal keeps them.
            return not same_goal and star.parties == (ghz.hub, *ghz.leaves)
        case CVPlan() as squeezed, CVRequest() as cv:
            return not same_goal and squeezed.steps[0] == Squeeze(link=cv.link, squeezing=cv.squeezing)
    return False


def _path_fits(plan: Plan, request: PathRequest, setup: Setup) -> bool:
    ends = (plan.nodes[0], plan.nodes[-1])
    if plan.nodes != request.nodes and ends != (request.source, request.destination):
        return False
    network = setup.router.network
    try:
        shortfall = memory_shortfall(plan, network)
    except InputError:
        return False
    return plan.model == "paper" or shortfall is None
