"""What was measured of a path, as the status and the history give it."""

from typing import TypedDict

from apcd.core.engine.machine import Engine
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.wire.replies import Correction, Measured


class Feedback(TypedDict):
    measured: Measured | None
    correction: Correction | None


def feedback(engine: Engine, path: str, plan: AnyPlan | None) -> Feedback:
    found, effect = engine.feedback(path, plan)
    measured = found and Measured(
        reports=found.reports,
        same_steps=found.in_force,
        fidelity=found.fidelity.value if found.fidelity else None,
        fidelity_interval=found.fidelity[1:] if found.fidelity else None,
        rate_hz=found.rate_hz.value,
        rate_interval_hz=found.rate_hz[1:],
    )
    return {"measured": measured, "correction": Correction(**effect._asdict()) if effect else None}
