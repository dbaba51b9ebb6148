"""What all kinds of plan share, and the plan of a path."""

from typing import Literal, cast

from msgspec import Struct

from apcd.protocol.plans import words
from apcd.protocol.plans.maps import Bell
from apcd.protocol.plans.steps import BaseStep, Step, depth, links_used, streams
from apcd.protocol.plans.tree import Tree

Kind = Literal["path", "ghz", "cv"]
ModelName = Literal["operational", "paper"]
Objective = Literal["goodput", "time", "cost", "pareto", "secret_key"]


class Turns(Struct, frozen=True, kw_only=True):
    """A path's part of the timetable. A cycle starts when the daemon's clock is a multiple of ``cycle_s``."""

    cycle_s: float
    slots: tuple[tuple[float, float], ...]
    """The start and end of each turn, in seconds into the cycle, in order."""


class Arm(BaseStep, frozen=True, kw_only=True, tag="arm"):
    """Make one pair by the path plan ``steps`` on ``nodes``, which run from the hub to a leaf."""

    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    after: int | None = None
    """Arms that share links take turns: start when the arm at this index is done. None starts at once."""

    @property
    def links(self) -> tuple[str, ...]:
        return links_used(self.steps)

    @property
    def tree(self) -> Tree:
        return Tree(self.nodes, self.steps)


class BasePlan(Struct, frozen=True, tag_field="kind"):
    """Every kind also has ``links``, ``parties``, ``frontier`` and ``summary``."""

    @property
    def kind(self) -> Kind:
        return cast(Kind, self.__struct_config__.tag)

    @property
    def arms(self) -> tuple[Arm, ...]:
        """The pairs of qubits that a delivery takes: one for a path, one for each leaf, or none."""
        return ()

    @property
    def streams(self) -> bool:
        """Whether it keeps many pairs in flight."""
        return any(streams(arm.steps) for arm in self.arms)

    def describe(self) -> list[str]:
        """In words, a line for each step. It is empty for a path, whose steps are drawn as a tree."""
        return []


class BasePrediction(Struct, frozen=True, kw_only=True):
    """The figures that every kind of plan has."""

    fidelity: float
    rate_hz: float
    goodput_hz: float
    makespan_s: float | None
    """The mean time to a delivered pair, or None if there is never one."""
    success_probability: float
    raw_pairs: float


class Prediction(BasePrediction, frozen=True, kw_only=True):
    """What a plan delivers. Only ``goodput_hz`` and ``secret_key_hz`` reflect a share of the links."""

    bell: Bell
    secret_key_hz: float = 0.0
    makespan_sd_s: float | None = None
    makespan_skew: float | None = None
    log10_rate_hz: float | None = None
    """Still meaningful where ``rate_hz`` underflows to 0, as the paper's model does on long paths."""


class Alternative(Struct, frozen=True):
    """One point of a frontier."""

    steps: tuple[Step, ...]
    predicted: Prediction


class Plan(BasePlan, frozen=True, kw_only=True, tag="path"):
    """The plan of one path. An infeasible one is the closest found, and ``reason`` names its limit."""

    path: str
    model: ModelName
    feasible: bool
    reason: str | None
    target_fidelity: float
    objective: Objective = "goodput"
    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    predicted: Prediction
    share: float = 1.0
    """The fraction of the time for which this path has its links."""
    frontier: tuple[Alternative, ...] = ()
    """For the ``pareto`` objective: the feasible plans that trade time against raw pairs, fastest first."""
    turns: Turns | None = None
    """When it has its share. None if it takes turns with no other."""

    @property
    def links(self) -> tuple[str, ...]:
        """The names of the links that the plan uses."""
        return links_used(self.steps)

    @property
    def parties(self) -> tuple[str, ...]:
        """The nodes that are handed a qubit."""
        return (self.nodes[0], self.nodes[-1])

    @property
    def arms(self) -> tuple[Arm, ...]:
        return (Arm(nodes=self.nodes, steps=self.steps),)

    def summary(self) -> str:
        parts = [words.counted(len(self.nodes) - 1, "link"), words.purified(depth(self.steps))]
        if cutoffs := sum(step.cutoff_s is not None for step in self.steps):
            parts.append(words.counted(cutoffs, "cut-off"))
        return ", ".join([*parts, *["streaming"] * self.streams, *words.demands(self.steps)])
