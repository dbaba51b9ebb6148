"""What the engine knows about one request."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from apcd.core.engine.decision import Trigger
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.search import Doubt, Search
from apcd.core.engine.states import PHASES, STANDINGS, Phase, PhaseEvent, Standing, StandingEvent
from apcd.core.models.requests import AnyRequest
from apcd.core.planners.planner import AnyPlanner
from apcd.protocol.plans.kinds import AnyPlan


class Refusal(NamedTuple):
    plan: AnyPlan | None = None
    why: str = ""


@dataclass(slots=True)
class Task:
    request: AnyRequest
    phase: Phase = Phase.IDLE
    standing: Standing = Standing.SETTLED
    plan: AnyPlan | None = None
    """The plan in force as last published, but with its links to itself."""
    refusal: Refusal = field(default_factory=Refusal)
    """The last one."""
    doubt: Doubt = field(default_factory=Doubt)
    lack: float = 0.0
    """What is added to its fidelities. It stands still between counts, so no search undoes its own result."""
    updates_seen: int = -1

    planner: AnyPlanner | None = None
    """It belongs to the searches."""
    checker: AnyPlanner | None = None
    """It rates plans on the engine's thread."""
    is_stale: bool = True
    """Whether no search has ended since the request or the config changed."""

    trigger: Trigger | None = None
    """Why a search was asked for."""
    due: Trigger | None = None
    """A scheduled search that waits for the hold-down to end."""
    search: Search | None = None
    lane: int = 0
    """Of the queue, as the last search came back."""
    planned_on: dict[str, Reading] = field(default_factory=dict)
    """Every link that the request watches, as it was at the last search."""

    paused_at: float = -math.inf
    """When it last gave way to a job or a calibration."""

    changed_at: float = -math.inf
    refreshed_at: float = -math.inf
    untrue_since: float = math.inf
    """When the published prediction was found to be out of date."""
    retry_at: float = math.inf
    searched_at: float = -math.inf
    uncut_until: float = -math.inf
    """Its cut-offs let no pair through, as when they are shorter than the nodes take to act."""

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def is_blocked(self) -> bool:
        return self.standing in (Standing.REFUSED, Standing.RETRYING)

    def advance(self, event: PhaseEvent) -> None:
        self.phase = PHASES[self.phase][event]

    def move(self, event: StandingEvent) -> None:
        self.standing = STANDINGS[self.standing][event]

    def abandon_search(self) -> None:
        if self.search:
            self.search.wanted = False
