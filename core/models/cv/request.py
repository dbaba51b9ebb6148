"""A request for continuous-variable entanglement."""

from typing import Annotated, ClassVar

from msgspec import Meta

from apcd.core.models.cv.gaussian import SqueezedState
from apcd.core.models.honours import refuse
from apcd.core.network.checked import Name, Named, PositiveProbability, Probability, Rate, Weight
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.cv import Amplifier

Gain = Annotated[float, Meta(ge=1, le=10)]


class CVRequest(Named, frozen=True, kw_only=True):
    """A two-mode squeezed state whose source sits in the middle of ``link``."""

    table: ClassVar[str] = "cv"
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
        if self.amplifier == "envelope" and self.max_gaussification_rounds:
            raise InputError(
                'max_gaussification_rounds needs amplifier = "truncated": the envelope\'s output is '
                "Gaussian already, and Gaussification would not change it"
            )

    def check_against(self, network: Network) -> None:
        """Raise ``InputError`` unless the link exists and suits the request."""
        link = network.link(self.link)
        refuse("cv", [link])
        if self.max_gaussification_rounds:  # Nothing else holds a state.
            hint = ", as it takes a held state to be unharmed: drop that, or max_gaussification_rounds"
            refuse("cv", filter(None, link.ends), hint)
        if self.amplifier == "envelope" and self.gain is not None:
            SqueezedState.across(link, self.squeezing).amplified(self.gain)
