"""A request for a GHZ state."""

from typing import Annotated

from msgspec import Meta

from apcd.core.checked import Checked, Name, Probability, Weight, check_name
from apcd.core.network import Network


class GHZRequest(Checked, frozen=True, kw_only=True):
    """A GHZ state shared by ``hub`` and its ``leaves``."""

    name: Name
    hub: Name
    leaves: Annotated[tuple[Name, ...], Meta(min_length=1)]
    target_fidelity: Probability
    max_passes: Annotated[int, Meta(ge=0, le=16)] = 2
    weight: Weight = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)

    def check_against(self, network: Network) -> None:
        for leaf in self.leaves:
            network.check_connected(self.hub, leaf)
