"""A request for pairs between two nodes."""

from typing import Annotated, ClassVar

from msgspec import Meta

from apcd.core.network.checked import Name, Named, Probability, Rate, Weight
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.plan import Objective


class PathRequest(Named, frozen=True, kw_only=True):
    """Give the route as ``nodes``, or give ``source`` and ``destination`` to have it chosen."""

    table: ClassVar[str] = "path"
    nodes: Annotated[tuple[Name, ...], Meta(min_length=2)] | None = None
    source: Name | None = None
    destination: Name | None = None
    target_fidelity: Probability
    objective: Objective = "goodput"
    weight: Weight = 1.0
    min_rate_hz: Rate | None = None
    on_demand: bool = False
    """It runs only while applications wait for its pairs at both ends."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None:
            if self.source is not None or self.destination is not None:
                raise InputError("nodes already fixes the route: drop source and destination, or drop nodes")
        elif self.source is None or self.destination is None:
            raise InputError("nodes is missing: give nodes, or both source and destination")
        elif self.source == self.destination:
            raise InputError(f"source and destination must differ, but both are {self.source!r}")

    def check_against(self, network: Network) -> None:
        """Raise ``InputError`` unless the network has a route for this request."""
        if self.nodes is not None:
            network.route(self.nodes)
        elif self.source is not None and self.destination is not None:
            network.check_connected(self.source, self.destination)
