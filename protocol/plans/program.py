"""A whole plan, as the node runtime needs it.

A node's ``operations`` say only what its own qubits do. To know when that is wanted, it also follows every
step that spans it, and needs to know how far each step's news has to travel.
"""

from msgspec import Struct

from apcd.protocol.plans.noise import Noise
from apcd.protocol.plans.steps import Step, streams
from apcd.protocol.plans.tree import Hop, Tree


class Chain(Struct, frozen=True, kw_only=True):
    """The steps that make one pair between the first and the last of ``nodes``."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    store_s: tuple[float, ...]
    """How long each node takes to store a qubit."""
    steps: tuple[Step, ...]
    after: int | None = None
    """Start when the chain at this index is done."""

    def tree(self) -> Tree:
        return Tree.timed(self.nodes, self.steps, self.hops, self.store_s)


class Program(Struct, frozen=True, kw_only=True):
    """A path has one chain. A GHZ state has one for each arm, and their common first node fuses them."""

    chains: tuple[Chain, ...]
    makespan_s: float | None = None
    """The predicted time to a delivery, by which a path that has stalled is noticed."""
    noise: Noise | None = None

    def is_same_work(self, other: "Program | None") -> bool:
        """What is believed of the hardware may change under a run."""
        return other is not None and (self.chains, self.makespan_s) == (other.chains, other.makespan_s)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The first of them leads."""
        return tuple(dict.fromkeys(node for chain in self.chains for node in chain.nodes))

    @property
    def streams(self) -> bool:
        """Whether it keeps many pairs in flight."""
        return any(streams(chain.steps) for chain in self.chains)

    @property
    def parties(self) -> tuple[str, ...]:
        """The nodes that are handed a qubit."""
        return (self.chains[0].nodes[0], *(chain.nodes[-1] for chain in self.chains))
