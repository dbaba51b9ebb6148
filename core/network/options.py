"""How the planner searches and what it assumes about gates."""

from typing import Annotated, ClassVar, Literal, get_args

from msgspec import Meta

from apcd.core.network.checked import Checked, Probability
from apcd.core.network.link import Link
from apcd.core.network.node import MemoryNoise
from apcd.protocol.plans.circuits import Protocol, circuit_named
from apcd.protocol.plans.plan import ModelName

GateNoise = Literal["lumped", "circuit"]
GateCount = Annotated[int, Meta(ge=0, le=1000)]
Rounds = Annotated[int, Meta(ge=0, le=16)]


class PlannerOptions(Checked, frozen=True, kw_only=True):
    """The ``[planner]`` table. Gate counts are (one-qubit gates, two-qubit gates, measurements)."""

    table: ClassVar[str] = "planner"
    model: ModelName = "operational"
    max_rounds: Rounds = 6
    protocols: Annotated[tuple[Protocol, ...], Meta(min_length=1)] = get_args(Protocol)
    frontier_width: Annotated[int, Meta(ge=2, le=4096)] | None = None
    purify_gates: tuple[GateCount, GateCount, GateCount] = (2, 1, 1)
    swap_gates: tuple[GateCount, GateCount, GateCount] = (2, 1, 2)
    candidate_routes: Annotated[int, Meta(ge=1, le=32)] = 3

    # The operational model only.
    cutoffs: bool = True

    # The paper's model only.
    policy: Literal["all", "heuristic"] = "all"
    min_link_fidelity: Probability = 0.0
    end_to_end_rounds: Rounds = 0
    generation_time: Literal["expected_max", "max", "sum"] = "expected_max"

    gate_noise: GateNoise | None = None
    """Lumped noise depolarises the output of a step. In a circuit, each gate and readout can fail."""

    streaming: bool = False
    """Whether a path's plan may keep many pairs in flight. The paper's model has no such plans."""

    @property
    def circuit_noise(self) -> bool:
        """Measured errors are those of single gates, so only the paper's model lumps them unasked."""
        return self.gate_noise == "circuit" if self.gate_noise else self.model != "paper"

    def memory_noise_of(self, link: Link) -> MemoryNoise:
        """A measured T2 describes dephasing, so only the paper's model depolarises unasked."""
        return link.memory_noise or ("depolarizing" if self.model == "paper" else "dephasing")

    @property
    def repeatable_protocols(self) -> tuple[Protocol, ...]:
        """The protocols that take any two pairs, and so can run for several rounds."""
        return tuple(name for name in dict.fromkeys(self.protocols) if not circuit_named(name).feature)
