"""The plan for a GHZ state: a pair on each arm of a star, their fusion, and any stabiliser passes."""

from msgspec import Struct

from apcd.core.network.options import Model
from apcd.core.plans.plan import Generate, Step
from apcd.core.plans.steps import depth
from apcd.core.plans.turns import Turns
from apcd.core.plans.words import purified


class _Step(Struct, frozen=True, tag_field="op", forbid_unknown_fields=True):
    pass


class Arm(_Step, frozen=True, kw_only=True, tag="arm"):
    """Make one pair by the path plan ``steps`` on ``nodes``, which run from the hub to a leaf."""

    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    after: int | None = None
    """Arms that share links take turns: start when the arm at this index is done. None starts at once."""

    @property
    def links(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step.link for step in self.steps if isinstance(step, Generate)))


class Fuse(_Step, frozen=True, kw_only=True, tag="fuse"):
    """When all arms are done, ``node`` merges each later arm into the first and heralds the outcome."""

    node: str


class Stabilise(_Step, frozen=True, kw_only=True, tag="stabilise"):
    """Each pass makes the arms again for the ZZ checks, then again, fused, for the X check."""

    passes: int


GHZStep = Arm | Fuse | Stabilise
"""The arms come first. Any failure of a fusion or a pass loses the state that it worked on."""


class GHZPrediction(Struct, frozen=True, kw_only=True):
    fidelity: float
    rate_hz: float
    goodput_hz: float
    makespan_s: float | None
    success_probability: float
    raw_pairs: float
    """Those spent on ancillas included."""
    arm_fidelities: tuple[float, ...]
    """Of each arm's pair when it is made, before it waits for the others."""
    estimate: bool
    """True where the figures rest on the paper's acceptance model of stabiliser passes."""


class GHZPlan(Struct, frozen=True, kw_only=True, tag_field="kind", tag="ghz"):
    """An infeasible plan is the closest found, and ``reason`` names its limit."""

    path: str
    model: Model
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

    def summary(self) -> str:
        rounds = max(depth(arm.steps) for arm in self.arms)
        parts = [f"{len(self.parties)} parties", purified(rounds)]
        if self.passes:
            parts.append(f"{self.passes} pass{'es' * (self.passes != 1)} (estimate)")
        return ", ".join(parts)

    def describe(self) -> list[str]:
        """The plan in words, a line for each step."""
        arms = self.arms
        lines = []
        for arm, fidelity in zip(arms, self.predicted.arm_fidelities, strict=True):
            turn = "" if arm.after is None else f", after the arm to {arms[arm.after].nodes[-1]}"
            lines.append(
                f"arm {' – '.join(arm.nodes)}: {purified(depth(arm.steps))}, fidelity {fidelity:.4f}{turn}"
            )
        if len(arms) > 1:
            lines.append(f"fuse {len(arms)} pairs at {self.parties[0]}")
        if self.passes:
            lines.append(
                f"stabilise: {self.passes} × {len(self.parties)} checks, ancillas from the same arms"
            )
            lines.append("these figures are an estimate: they rest on the paper's model of stabiliser passes")
        return lines
