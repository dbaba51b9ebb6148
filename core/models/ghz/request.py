"""A request for a GHZ state."""

from collections import Counter
from typing import Annotated, ClassVar

from msgspec import Meta

from apcd.core.models.honours import refuse
from apcd.core.network.checked import Name, Named, Probability, Rate, Weight
from apcd.core.network.options import GateCount
from apcd.core.network.topology import Network
from apcd.errors import InputError

MAX_LEAVES = 255  # With the hub, 256 parties. It bounds a search's time and memory.


class GHZRequest(Named, frozen=True, kw_only=True):
    """A GHZ state shared by ``hub`` and its ``leaves``."""

    table: ClassVar[str] = "ghz"
    hub: Name
    leaves: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_LEAVES)]
    target_fidelity: Probability
    arm_target_fidelity: Probability | None = None
    """The paper's fixed per-link target: each arm is planned for it alone, and only the passes are chosen."""
    max_passes: Annotated[int, Meta(ge=0, le=16)] = 0
    """Only the paper's model has passes: its estimate of them is optimistic, and nodes cannot run them."""
    fusion_gates: tuple[GateCount, GateCount, GateCount] = (1, 1, 1)
    """(one-qubit gates, two-qubit gates, measurements) to merge one arm."""
    weight: Weight = 1.0
    min_rate_hz: Rate | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hub in self.leaves:
            raise InputError(f"leaves names the hub {self.hub!r}, which is a party already")
        leaf, count = Counter(self.leaves).most_common(1)[0]
        if count > 1:
            raise InputError(f"leaves names {leaf!r} twice: each leaf holds one qubit of the state")

    def check_against(self, network: Network) -> None:
        """Raise ``InputError`` unless every leaf has a route to the hub, and the parties can be modelled."""
        for leaf in self.leaves:
            network.check_connected(self.hub, leaf)
        parties = [network.nodes[name] for name in (self.hub, *self.leaves) if name in network.nodes]
        refuse("ghz", parties, ": pairs that wait for the fusion decay by t2_s alone")
