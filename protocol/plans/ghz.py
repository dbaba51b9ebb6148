"""The plan for a GHZ state: a pair on each arm of a star, their fusion, and any stabiliser passes."""

from apcd.protocol.plans.plan import Arm, BasePlan, BasePrediction, ModelName, Turns
from apcd.protocol.plans.steps import BaseStep, depth
from apcd.protocol.plans.words import demands, purified


class Fuse(BaseStep, frozen=True, kw_only=True, tag="fuse"):
    """When all arms are done, ``node`` merges each later arm into the first and heralds the outcome."""

    node: str


class Stabilise(BaseStep, frozen=True, kw_only=True, tag="stabilise"):
    """Each pass makes the arms again for the ZZ checks, then again, fused, for the X check."""

    passes: int


GHZStep = Arm | Fuse | Stabilise
"""The arms come first. Any failure of a fusion or a pass loses the state that it worked on."""


class GHZPrediction(BasePrediction, frozen=True, kw_only=True):
    # ``raw_pairs`` includes those spent on ancillas.
    arm_fidelities: tuple[float, ...]
    """Of each arm's pair when it is made, before it waits for the others."""
    estimate: bool
    """True where the figures rest on the paper's acceptance model of stabiliser passes."""


class GHZPlan(BasePlan, frozen=True, kw_only=True, tag="ghz"):
    """An infeasible plan is the closest found, and ``reason`` names its limit."""

    path: str
    model: ModelName
    feasible: bool
    reason: str | None
    target_fidelity: float
    parties: tuple[str, ...]
    """The hub, then the leaves."""
    nodes: tuple[str, ...]
    """The parties, then the repeaters between them."""
    steps: tuple[GHZStep, ...]
    predicted: GHZPrediction
    share: float = 1.0
    turns: Turns | None = None

    @property
    def arms(self) -> tuple[Arm, ...]:
        return tuple(step for step in self.steps if isinstance(step, Arm))

    @property
    def passes(self) -> int:
        return sum(step.passes for step in self.steps if isinstance(step, Stabilise))

    @property
    def links(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(link for arm in self.arms for link in arm.links))

    @property
    def frontier(self) -> tuple[()]:
        return ()

    def summary(self) -> str:
        rounds = max(depth(arm.steps) for arm in self.arms)
        parts = [f"{len(self.parties)} parties", purified(rounds)]
        if self.passes:
            parts.append(f"{self.passes} pass{'es' * (self.passes != 1)} (estimate)")
        return ", ".join([*parts, *demands([step for arm in self.arms for step in arm.steps])])

    def describe(self) -> list[str]:
        arms = self.arms
        lines = []
        for arm, fidelity in zip(arms, self.predicted.arm_fidelities, strict=True):
            turn = "" if arm.after is None else f", after the arm to {arms[arm.after].nodes[-1]}"
            line = f"arm {' – '.join(arm.nodes)}: {purified(depth(arm.steps))}, fidelity {fidelity:.4f}{turn}"
            lines.append(", ".join([line, *demands(arm.steps)]))
        if len(arms) > 1:
            lines.append(f"fuse {len(arms)} pairs at {self.parties[0]}")
        if self.passes:
            lines.append(
                f"stabilise: {self.passes} × {len(self.parties)} checks, ancillas from the same arms"
            )
            lines.append("these figures are an estimate: they rest on the paper's model of stabiliser passes")
        return lines
