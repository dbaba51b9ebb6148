"""A request for continuous-variable entanglement."""

from typing import Annotated

from msgspec import Meta

from apcd.core.cv.gaussian import SqueezedState
from apcd.core.network.node import STORAGE_KEYS
from apcd.core.network.topology import Network
from apcd.core.plans.cv import Amplifier
from apcd.core.validation.checked import (
    Checked,
    Name,
    PositiveProbability,
    Probability,
    Rate,
    Weight,
    check_name,
)
from apcd.core.validation.errors import InputError

Gain = Annotated[float, Meta(ge=1, le=10)]


class CVRequest(Checked, frozen=True, kw_only=True):
    """A two-mode squeezed state whose source sits in the middle of ``link``."""

    name: Name
    link: Name
    squeezing: Annotated[float, Meta(ge=1e-3, le=3)]
    target_fidelity: Probability
    max_stages: Annotated[int, Meta(ge=0, le=16)] = 4
    gain: Gain | None = None
    """Of each stage, where the hardware fixes it. Otherwise it is chosen, up to ``max_gain``."""
    max_gain: Gain = 2.0
    amplifier: Amplifier = "truncated"
    photon_cutoff: Annotated[int, Meta(ge=1, le=12)] = 4
    envelope_prefactor: PositiveProbability = 1.0
    max_gaussification_rounds: Annotated[int, Meta(ge=0, le=3)] = 0
    weight: Weight = 1.0
    min_rate_hz: Rate | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)
        if self.amplifier == "envelope" and self.max_gaussification_rounds:
            raise InputError(
                'max_gaussification_rounds needs amplifier = "truncated": the envelope\'s output is '
                "Gaussian already, and Gaussification would not change it"
            )

    def check_against(self, network: Network) -> None:
        """Raise ``InputError`` unless the link exists and suits the request."""
        link = network.link(self.link)
        if link.alpha:
            raise InputError(f"a CV request cannot honour alpha: link {link.name!r} is a single-click link")
        for node in filter(None, link.ends) if self.max_gaussification_rounds else ():
            if key := node.first_set(*STORAGE_KEYS):
                raise InputError(
                    f"Gaussification cannot honour {key} at node {node.name!r}, as it takes a held state "
                    "to be unharmed: drop that key, or max_gaussification_rounds"
                )
        if self.amplifier == "envelope" and self.gain is not None:
            SqueezedState.across(link, self.squeezing).amplified(self.gain)
