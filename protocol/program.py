"""A whole plan, as the node runtime needs it.

A node's ``operations`` say only what its own qubits do. To know when that is wanted, it also follows every
step that spans it, and needs to know how far each step's news has to travel.
"""

from typing import Literal

from msgspec import Struct


class _Step(Struct, frozen=True, kw_only=True, tag_field="op"):
    pass


class Generate(_Step, frozen=True, kw_only=True, tag="generate"):
    link: str
    alpha: float | None = None
    modes: int = 1
    qubits: tuple[int, int] | None = None


class Purify(_Step, frozen=True, kw_only=True, tag="purify"):
    protocol: Literal["dejmps", "bbpssw", "epl"] = "dejmps"
    rotation: Literal["x", "y", "none"] = "x"
    keep: int
    sacrifice: int
    cutoff_s: float | None = None


class Swap(_Step, frozen=True, kw_only=True, tag="swap"):
    node: str
    left: int
    right: int
    cutoff_s: float | None = None
    order: Literal["together", "left_first", "right_first"] = "together"
    asap: bool = False
    take: Literal["oldest", "newest"] = "oldest"


Step = Generate | Purify | Swap


class Hop(Struct, frozen=True, kw_only=True):
    """One link of a route."""

    link: str
    light_s: float
    attempt_s: float


class Chain(Struct, frozen=True, kw_only=True):
    """The steps that make one pair between the first and the last of ``nodes``."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    store_s: tuple[float, ...]
    """How long each node takes to store a qubit."""
    steps: tuple[Step, ...]
    after: int | None = None
    """Start when the chain at this index is done."""


class Program(Struct, frozen=True, kw_only=True):
    """A path has one chain. A GHZ state has one for each arm, and their common first node fuses them."""

    chains: tuple[Chain, ...]
    makespan_s: float | None = None
    """The predicted time to a delivery, by which a path that has stalled is noticed."""

    @property
    def nodes(self) -> tuple[str, ...]:
        """The first of them leads."""
        return tuple(dict.fromkeys(node for chain in self.chains for node in chain.nodes))

    @property
    def streams(self) -> bool:
        """Whether it keeps many pairs in flight."""
        return any(
            isinstance(step, Generate) and step.qubits for chain in self.chains for step in chain.steps
        )

    @property
    def parties(self) -> tuple[str, ...]:
        """The nodes that are handed a qubit."""
        return (self.chains[0].nodes[0], *(chain.nodes[-1] for chain in self.chains))
