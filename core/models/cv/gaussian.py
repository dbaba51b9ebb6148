"""Two-mode squeezed states under loss, and what ideal noiseless amplifiers make of them."""

import math
from typing import NamedTuple

from apcd.core.network.link import Link
from apcd.errors import InputError


class Kernel(NamedTuple):
    """A state between unnormalised coherent states: ``scale · exp(u|α|² + v|β|² + 2w·Re αβ)``."""

    scale: float
    u: float
    v: float
    w: float


class SqueezedState(NamedTuple):
    """The squeezed vacuum with ``lam`` = tanh r, after channels of transmissivity ``eta_a`` and ``eta_b``."""

    lam: float
    eta_a: float
    eta_b: float

    @classmethod
    def across(cls, link: Link, squeezing: float) -> "SqueezedState":
        """The state at the ends of a link that has the source in its middle."""
        eta = math.pow(10.0, -link.total_loss_db / 20.0)
        return cls(math.tanh(squeezing), eta, eta)

    @property
    def source_photons(self) -> float:
        return self.lam**2 / (1.0 - self.lam**2)

    @property
    def fidelity(self) -> float:
        """Of teleporting a coherent state at unit gain."""
        kernel = self.kernel
        # This equals 2 / (2 + A + B − 2C), whose terms would cancel as the gain nears its limit.
        return kernel.scale / (2.0 - kernel.u - kernel.v - 2.0 * kernel.w)

    @property
    def kernel(self) -> Kernel:
        lam, eta_a, eta_b = self
        scale = 1.0 / (1.0 - lam**2 * (1.0 - eta_a) * (1.0 - eta_b))
        return Kernel(
            scale=scale * (1.0 - lam**2),
            u=scale * lam**2 * eta_a * (1.0 - eta_b),
            v=scale * lam**2 * eta_b * (1.0 - eta_a),
            w=scale * lam * math.sqrt(eta_a * eta_b),
        )

    @property
    def gain_limit(self) -> float:
        """The net gain on mode B at which an ideal amplifier's output can no longer be normalised."""
        return math.sqrt(1.0 + (1.0 - self.lam**2) / self.lam**2 / self.eta_b)

    def amplified(self, gain_b: float, gain_a: float = 1.0) -> "SqueezedState":
        """The state after ideal amplifiers, which is again a squeezed state under loss."""
        growth_a = 1.0 + (gain_a**2 - 1.0) * self.eta_a
        growth_b = 1.0 + (gain_b**2 - 1.0) * self.eta_b
        lam = self.lam * math.sqrt(growth_a * growth_b)
        if lam >= 1.0:
            limit = self.amplified(1.0, gain_a).gain_limit if gain_b > 1.0 else 1.0
            raise InputError(
                f"gain {gain_b:.5g} is beyond the physical limit of an ideal amplifier, "
                f"which is {limit:.5g} at this squeezing and loss"
            )
        return SqueezedState(lam, gain_a**2 * self.eta_a / growth_a, gain_b**2 * self.eta_b / growth_b)
