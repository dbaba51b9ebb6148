"""The steps that make one pair. A key with a default stays off the wire while it has that value."""

from collections.abc import Sequence
from typing import Literal

from msgspec import UNSET, Struct, UnsetType, field

from apcd.protocol.plans.circuits import Circuit, Protocol, Rotation, circuit_named

Order = Literal["together", "left_first", "right_first"]
Take = Literal["oldest", "newest"]
ROLES = ("keep", "sacrifice", "check")
"""Of a round's inputs, in the order in which they are made."""


class BaseStep(Struct, frozen=True, tag_field="op", forbid_unknown_fields=True, gc=False):
    pass


class Generate(BaseStep, frozen=True, omit_defaults=True, tag="generate"):
    """Attempt a link until it heralds a raw pair. A single-click link needs ``alpha``."""

    link: str
    alpha: float | None = None
    modes: int = 1
    """The most attempts at once."""
    qubits: tuple[int, int] | None = None
    """Makes the plan stream: the link works while fewer of its qubits are in use at both ends."""

    @property
    def inputs(self) -> tuple[int, ...]:
        return ()

    @property
    def cutoff_s(self) -> None:
        return None


class Purify(BaseStep, frozen=True, kw_only=True, tag="purify"):
    """Make ``keep``, then ``sacrifice``, then any ``check``, and run one round.

    Only double selection has a ``check``, and only it and DEJMPS have a ``rotation``.
    """

    protocol: Protocol = "dejmps"
    rotation: Rotation = "x"
    keep: int
    sacrifice: int
    check: int | UnsetType = UNSET
    cutoff_s: float | None = None

    @classmethod
    def of(cls, circuit: Circuit, *inputs: int, cutoff_s: float | None = None) -> "Purify":
        roles = dict(zip(ROLES, inputs, strict=False))
        return cls(protocol=circuit.protocol, rotation=circuit.rotation or "x", cutoff_s=cutoff_s, **roles)

    @property
    def circuit(self) -> Circuit:
        return circuit_named(self.protocol, self.rotation)

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.keep, self.sacrifice) if self.check is UNSET else (self.keep, self.sacrifice, self.check)


class Swap(BaseStep, frozen=True, kw_only=True, omit_defaults=True, tag="swap"):
    """Make both sides in ``order`` and join them at ``node``. ``left`` is nearer the path's first node."""

    node: str
    left: int
    right: int
    cutoff_s: float | None = field(default_factory=lambda: None)  # A factory's null stays on the wire.
    order: Order = "together"
    asap: bool = False
    """In a streaming plan: it does not wait for news of the swaps that make its two sides."""
    take: Take = "oldest"
    """In a streaming plan: which of a side's waiting pairs is used first."""

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.left, self.right)


Step = Generate | Purify | Swap
"""Steps name earlier steps by index. Each use makes a fresh pair, and the last step is delivered."""


def streams(steps: Sequence[Step]) -> bool:
    """Whether the plan keeps many pairs in flight."""
    return any(isinstance(step, Generate) and step.qubits is not None for step in steps)


def has_cutoffs(steps: Sequence[Step]) -> bool:
    return any(step.cutoff_s is not None for step in steps)


def links_used(steps: Sequence[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(step.link for step in steps if isinstance(step, Generate)))


def depth(steps: Sequence[Step]) -> int:
    """The most purifications on the way from a raw pair to the delivered one."""
    depths: list[int] = []
    for step in steps:
        depths.append(max((depths[index] for index in step.inputs), default=0) + isinstance(step, Purify))
    return depths[-1]
