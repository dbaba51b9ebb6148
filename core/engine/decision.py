"""What comes out of the engine."""

from typing import Literal, NamedTuple

from apcd.protocol.plans.kinds import AnyPlan

Cause = Literal[
    "start", "request", "config", "forced", "link_down", "below_target", "threshold", "schedule", "retry",
    "refresh", "share", "delivered", "load", "route",
]  # fmt: skip


class Trigger(NamedTuple):
    """Why a request is looked at."""

    cause: Cause
    why: str

    @property
    def is_breakage(self) -> bool:
        return self.cause in ("link_down", "below_target")


class Decision(NamedTuple):
    """A plan to publish."""

    name: str
    plan: AnyPlan
    cause: Cause
    why: str
    changed: bool
    """True if the nodes must do something else. False if only the prediction or the share is new."""
