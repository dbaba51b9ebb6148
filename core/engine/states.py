"""The states of a request in the engine, and every way from one to another.

A request has a ``Phase``, which is how far its next search has come, and a ``Standing``, which is how things
stand with its plan. The two are independent. A pair of a state and an event that is not listed is a fault.
"""

from enum import Enum, auto
from typing import Literal


class Phase(Enum):
    IDLE = auto()
    QUEUED = auto()
    RUNNING = auto()
    RUNNING_AND_ASKED = auto()
    """Another search has been asked for meanwhile."""


PhaseEvent = Literal["ask", "start", "finish"]

PHASES: dict[Phase, dict[PhaseEvent, Phase]] = {
    Phase.IDLE: {"ask": Phase.QUEUED},
    Phase.QUEUED: {"ask": Phase.QUEUED, "start": Phase.RUNNING},
    Phase.RUNNING: {"ask": Phase.RUNNING_AND_ASKED, "finish": Phase.IDLE},
    Phase.RUNNING_AND_ASKED: {"ask": Phase.RUNNING_AND_ASKED, "finish": Phase.QUEUED},
}


class Standing(Enum):
    SETTLED = auto()
    """The nodes have the plan that the last search chose, or are about to."""
    REFUSED = auto()
    """A node would not take a plan, which is not offered again for now."""
    RETRYING = auto()
    """A plan may be offered again, but no search has yet been content with the one that the nodes have."""


StandingEvent = Literal["keep", "offer", "refuse", "retry"]
"""A search is content with the plan in force, or has a new one. Or a node refuses, or the next wait ends."""

_ALWAYS: dict[StandingEvent, Standing] = {"keep": Standing.SETTLED, "refuse": Standing.REFUSED}
STANDINGS: dict[Standing, dict[StandingEvent, Standing]] = {
    Standing.SETTLED: _ALWAYS | {"offer": Standing.SETTLED, "retry": Standing.SETTLED},
    Standing.REFUSED: _ALWAYS | {"offer": Standing.RETRYING, "retry": Standing.RETRYING},
    Standing.RETRYING: _ALWAYS | {"offer": Standing.RETRYING, "retry": Standing.RETRYING},
}
