"""What one node does for one plan.

Operations are listed in the plan's order. ``step`` is the index of the plan's step, the same at every
node that takes part in it, and inputs name earlier steps. Each use of a step makes a fresh pair.
A key with a default stays off the wire while it has that value.
"""

from collections.abc import Iterable, Iterator
from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from apcd.protocol.plans.circuits import CIRCUITS, Protocol, Rotation, circuit_named
from apcd.protocol.plans.steps import Order, Take

FEATURES = (
    "alpha",
    *dict.fromkeys(circuit.feature for circuit in CIRCUITS if circuit.feature),
    "order",
    "modes",
    "stream",
)
"""An agent is sent these only if it says that it can run them. Skipping one would make wrong pairs."""


class _Operation(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="op", gc=False):
    step: int


class Generate(_Operation, frozen=True, kw_only=True, tag="generate"):
    """Attempt ``link`` with ``partner`` until it heralds a raw pair."""

    link: str
    partner: str
    alpha: float | None = None
    """The bright-state population, on a single-click link."""
    modes: int = 1
    """The most attempts at once."""
    qubits: int | None = None
    """In a streaming plan: ask for pairs whenever fewer of this link's qubits are in use at this node."""


class Purify(_Operation, frozen=True, kw_only=True, tag="purify"):
    """Make ``keep``, then ``sacrifice``, then any ``check``, and run one round with ``partner``.

    ``side`` is ``left`` at the end nearer the path's first node: about x, the two ends rotate oppositely.
    """

    partner: str
    side: Literal["left", "right"]
    protocol: Protocol
    rotation: Rotation
    keep: int
    sacrifice: int
    check: int | UnsetType = UNSET
    cutoff_s: float | None


class Swap(_Operation, frozen=True, kw_only=True, tag="swap"):
    """Join the pairs ``left`` and ``right``, and tell the outcome to their far ends."""

    left: int
    right: int
    left_partner: str
    right_partner: str
    cutoff_s: float | None
    order: Order = "together"
    """In an ordered swap the first side waits, for at most ``cutoff_s``, while the second is made."""
    asap: bool = False
    take: Take = "oldest"


class AwaitSwap(_Operation, frozen=True, kw_only=True, tag="await_swap"):
    """Hold ``pair`` until ``swapper`` reports. On success the pair is shared with ``partner``."""

    pair: int
    swapper: str
    partner: str
    side: Literal["left", "right"]
    cutoff_s: float | None
    order: Order = "together"
    asap: bool = False


PairOperation = Generate | Purify | Swap | AwaitSwap


class Arm(_Operation, frozen=True, kw_only=True, tag="arm"):
    """GHZ: this node's part in the pair between ``hub`` and ``leaf``. Its steps are numbered on their own.

    Arms that share links take turns: this one starts when the arm of step ``after`` is done.
    """

    hub: str
    leaf: str
    after: int | None
    operations: tuple[PairOperation, ...]


class Fuse(_Operation, frozen=True, kw_only=True, tag="fuse"):
    """GHZ: ``hub`` merges the arms and heralds the outcome, and ``leaves`` apply the correction."""

    hub: str
    leaves: tuple[str, ...]


class Stabilise(_Operation, frozen=True, kw_only=True, tag="stabilise"):
    """GHZ: check the state ``passes`` times. Each pass makes the arms twice more, as ancillas."""

    passes: int


class Squeeze(_Operation, frozen=True, kw_only=True, tag="squeeze"):
    """CV: take one mode from the source in the middle of ``link``. ``partner`` takes the other."""

    link: str
    partner: str
    squeezing: float


class Amplify(_Operation, frozen=True, kw_only=True, tag="amplify"):
    """CV: ``node`` amplifies its mode and heralds the outcome, for which the other end waits."""

    node: str
    stages: int
    gain: float
    photon_cutoff: int | None


class Gaussify(_Operation, frozen=True, kw_only=True, tag="gaussify"):
    """CV: in each round, both ends mix two copies and keep one port if the other is dark."""

    rounds: int


Operation = PairOperation | Arm | Fuse | Stabilise | Squeeze | Amplify | Gaussify


def features(operations: Iterable[Operation]) -> Iterator[str]:
    """The ``FEATURES`` that these use, with repeats."""
    for operation in operations:
        if isinstance(operation, Generate):
            used = {"alpha": operation.alpha, "modes": operation.modes > 1, "stream": operation.qubits}
            yield from (feature for feature, value in used.items() if value)
        elif isinstance(operation, Purify) and (feature := circuit_named(operation.protocol).feature):
            yield feature
        elif isinstance(operation, Swap | AwaitSwap) and operation.order != "together":
            yield "order"
        elif isinstance(operation, Arm):
            yield from features(operation.operations)
