"""The real amplifier, the filter ``g^(min(n, N) − N)`` on mode B, in closed form.

Its output is not Gaussian, so covariances do not give the teleportation fidelity. For a state with kernel
(scale, u, v, w) and a filter f, fidelity × success is

    scale / (2 − u) · Σ (j+k+l)! / (j! k! l!) · x^j · y^(k+l) · f(j+k) · f(j+l)

with x = v / (2 − u) and y = w / (2 − u). That sums over walks on the photon numbers of ket and bra, in which
a step raises both (weight x) or one (weight y). The filter is flat from N up, so the walk is capped at N,
and the infinite sum becomes a polynomial in 1/g. No Fock space is cut off.
"""

from apcd.core.models.cv.gaussian import SqueezedState


class TruncatedAmplifier:
    """One amplifier on one input state. K stages of gain g act as one of gain g^K."""

    def __init__(self, state: SqueezedState, photon_cutoff: int) -> None:
        self._overlap = _overlap_polynomial(state, photon_cutoff)
        photons = state.eta_b * state.source_photons
        ratio = photons / (1.0 + photons)  # Mode B alone is thermal.
        self._success = [ratio**n / (1.0 + photons) for n in range(photon_cutoff)] + [ratio**photon_cutoff]

    def outcome(self, gain: float) -> tuple[float, float]:
        """The teleportation fidelity given success, and the probability of success."""
        success = _evaluate(self._success, 1.0 / gain**2)
        return _evaluate(self._overlap, 1.0 / gain) / success, success


def _overlap_polynomial(state: SqueezedState, cap: int) -> list[float]:
    scale, u, v, w = state.kernel
    both, one = v / (2.0 - u), w / (2.0 - u)
    arriving = [[0.0] * (cap + 1) for _ in range(cap + 1)]
    arriving[0][0] = scale / (2.0 - u)
    coefficients = [0.0] * (2 * cap + 1)
    for ket in range(cap + 1):
        up_ket = min(ket + 1, cap)
        for bra in range(cap + 1):
            up_bra = min(bra + 1, cap)
            staying = one * ((ket == cap) + (bra == cap)) + both * (ket == bra == cap)
            weight = arriving[ket][bra] / (1.0 - staying)
            coefficients[ket + bra] += weight
            arriving[up_ket][bra] += one * weight
            arriving[ket][up_bra] += one * weight
            arriving[up_ket][up_bra] += both * weight
    return coefficients


def _evaluate(highest_first: list[float], x: float) -> float:
    total = 0.0
    for coefficient in highest_first:
        total = total * x + coefficient
    return total
