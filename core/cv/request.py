"""A request for continuous-variable entanglement."""

from typing import Annotated

from msgspec import Meta

from apcd.core.checked import Checked, Name, Probability, Weight, check_name
from apcd.core.network import Network


class CVRequest(Checked, frozen=True, kw_only=True):
    """A two-mode squeezed state whose source sits in the middle of ``link``."""

    name: Name
    link: Name
    squeezing: Annotated[float, Meta(gt=0, le=3)]
    target_fidelity: Probability
    max_stages: Annotated[int, Meta(ge=0, le=16)] = 4
    weight: Weight = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)

    def check_against(self, network: Network) -> None:
        network.link(self.link)
