"""What the engine knows about one request."""

import math
from dataclasses import dataclass, field

from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.feedback.loop import Loop
from apcd.core.engine.job import Job
from apcd.core.engine.nearby import Nearby
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.requests.planners import Planner


@dataclass(slots=True)
class Task:
    request: AnyRequest
    plan: AnyPlan | None = None
    """The plan in force as last published, but with its links to itself."""
    planner: Planner | None = None
    judge: Planner | None = None
    """Assesses on the engine's thread, while ``planner`` belongs to the jobs."""
    nearby: Nearby | None = None
    rebuild: bool = True
    planned_on: dict[str, Reading] = field(default_factory=dict)
    """Every link that the request watches, as it was at the last search."""
    marks: tuple[float, float] = (-math.inf, math.inf)
    """While the links are in doubt, a search is due once the plan's fidelity is no longer between these."""
    loop: Loop | None = None
    """None until delivered pairs are reported."""
    trigger: Trigger | None = None
    """Why a search is queued."""
    due: Trigger | None = None
    """A search that waits for the hold-down to end."""
    job: Job | None = None
    lane: int = 0
    """Of the queue, as the last job came back."""
    changed_at: float = -math.inf
    refreshed_at: float = -math.inf
    untrue_since: float = math.inf
    """When the published prediction was found to be out of date."""
    refused: AnyPlan | None = None
    """What the nodes would not take. It is not offered again before the next retry."""
    blocked: str = ""
    """Which nodes refused and why, until a search is content with the plan that they have."""
    retry_at: float = math.inf

    @property
    def name(self) -> str:
        return self.request.name

    def abandon_job(self) -> None:
        if self.job:
            self.job.wanted = False
