"""The plan for continuous-variable entanglement over one link."""

from typing import Literal

from apcd.protocol.plans.plan import BasePlan, BasePrediction, ModelName, Turns
from apcd.protocol.plans.steps import BaseStep

Amplifier = Literal["truncated", "envelope"]


class Squeeze(BaseStep, frozen=True, kw_only=True, tag="squeeze"):
    """Send the two modes of a squeezed state from the middle of ``link`` to its ends."""

    link: str
    squeezing: float


class Amplify(BaseStep, frozen=True, kw_only=True, tag="amplify"):
    """Pass the mode at ``node`` through ``stages`` amplifiers of ``gain`` each, and herald the outcome."""

    node: str
    stages: int
    gain: float
    photon_cutoff: int | None
    """None for the paper's envelope."""


class Gaussify(BaseStep, frozen=True, kw_only=True, tag="gaussify"):
    """Each round, both ends mix two copies on a beam splitter and keep one port if the other is dark."""

    rounds: int


CVStep = Squeeze | Amplify | Gaussify
"""Each step works on the output of the one before."""


class CVPrediction(BasePrediction, frozen=True, kw_only=True):
    # ``fidelity`` is of teleporting a coherent state, where 0.5 needs no entanglement. ``raw_pairs`` are the
    # squeezed states spent on each one delivered.
    estimate: bool
    """True where the figures rest on the paper's envelope, which no device follows exactly."""


class CVPlan(BasePlan, frozen=True, kw_only=True, tag="cv"):
    """An infeasible plan is the closest found, and ``reason`` names its limit."""

    path: str
    model: ModelName
    feasible: bool
    reason: str | None
    target_fidelity: float
    nodes: tuple[str, ...]
    steps: tuple[CVStep, ...]
    predicted: CVPrediction
    share: float = 1.0
    turns: Turns | None = None

    @property
    def links(self) -> tuple[str, ...]:
        return tuple(step.link for step in self.steps if isinstance(step, Squeeze))

    @property
    def parties(self) -> tuple[str, ...]:
        return self.nodes

    @property
    def frontier(self) -> tuple[()]:
        return ()

    def summary(self) -> str:
        parts = ["squeezed state"]
        for step in self.steps:
            if isinstance(step, Amplify):
                parts.append(f"{step.stages} × gain {step.gain:g}")
            elif isinstance(step, Gaussify):
                parts.append(f"{step.rounds} × Gaussification")
        return ", ".join(parts) + " (estimate)" * self.predicted.estimate

    def describe(self) -> list[str]:
        lines = [_describe(step) for step in self.steps]
        lines.append(f"succeeds with probability {self.predicted.success_probability:.3g}")
        if self.predicted.estimate:
            lines.append("these figures are an estimate: they rest on the paper's amplifier envelope")
        return lines


def _describe(step: CVStep) -> str:
    match step:
        case Squeeze():
            return f"squeeze on {step.link}, r = {step.squeezing:g}"
        case Amplify():
            kind = "envelope" if step.photon_cutoff is None else f"photon cut-off {step.photon_cutoff}"
            return f"amplify at {step.node}: {step.stages} × gain {step.gain:g}, {kind}"
        case Gaussify():
            return f"gaussify, {step.rounds} round{'s' * (step.rounds != 1)}"
