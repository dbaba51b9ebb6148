"""The maps on Bell-diagonal pairs, shared by both cost models and the simulator.

A state is the weights of (Φ+, Ψ+, Ψ−, Φ−), which are the Pauli errors (I, X, Y, Z). Its fidelity is the
first. The maps are linear, so the weights may also add up to a chance. They use only floats and tuples, so
the kernels compile these very definitions.
"""

import math

Bell = tuple[float, float, float, float]
"""The weights of Φ+, Ψ+, Ψ− and Φ−."""

PERFECT = (1.0, 0.0, 0.0, 0.0)


def werner(fidelity: float) -> Bell:
    error = (1.0 - fidelity) / 3.0
    return (fidelity, error, error, error)


def single_click(
    intended: Bell, alpha: float, transmission: float, p_dark: float
) -> tuple[Bell, float, float]:
    """The heralded state, the chance of a herald, and the bias P(01) − P(10)."""
    photon, dark = 2.0 * alpha * transmission, 2.0 * p_dark
    success = photon + dark
    good, dark = photon * (1.0 - alpha) / success, dark / success
    bright = (1.0 - dark) * alpha
    even = dark * alpha * (1.0 - alpha)
    odd = 0.5 * (bright + dark) - even
    a, b, c, d = intended
    state = (good * a + even, good * b + odd, good * c + odd, good * d + even)
    return state, success, bright + dark * (2.0 * alpha - 1.0)


def normalised(weights: Bell) -> tuple[Bell, float]:
    """The state and its chance."""
    a, b, c, d = weights
    chance = a + b + c + d
    if not chance > 1e-300:
        return (0.25, 0.25, 0.25, 0.25), 0.0
    scale = 1.0 / chance
    return (a * scale, b * scale, c * scale, d * scale), chance


def swap(left: Bell, right: Bell) -> Bell:
    """An ideal entanglement swap: the Pauli errors multiply."""
    a, b, c, d = left
    e, f, g, h = right
    return (
        a * e + b * f + c * g + d * h,
        a * f + b * e + c * h + d * g,
        a * g + c * e + b * h + d * f,
        a * h + d * e + b * g + c * f,
    )


def depolarize(state: Bell, kept: float) -> Bell:
    """Keep the fraction ``kept`` of the state and replace the rest with white noise."""
    a, b, c, d = state
    noise = (1.0 - kept) * 0.25 * (a + b + c + d)
    return (kept * a + noise, kept * b + noise, kept * c + noise, kept * d + noise)


def decohere(state: Bell, parity_kept: float, phase_kept: float) -> Bell:
    """Scale the ZZ correlation by ``parity_kept``, and XX and YY by ``phase_kept``.

    Both memory laws have this form, and so has their mean over a random wait.
    """
    a, b, c, d = state
    parity = (a + d - b - c) * parity_kept * 0.25
    even = (a - d) * phase_kept * 0.5
    odd = (b - c) * phase_kept * 0.5
    white = 0.25 * (a + b + c + d)
    return (white + parity + even, white - parity + odd, white - parity - odd, white + parity - even)


def parity(state: Bell) -> float:
    """Its ZZ correlation. Of one qubit's errors, it is what they leave of that qubit's Z."""
    return 1.0 - 2.0 * (state[1] + state[2])


def misread(state: Bell, p_meas: float) -> Bell:
    """After a swap whose two bits are each wrong with this chance."""
    right = 1.0 - p_meas
    return swap(state, (right * right, right * p_meas, p_meas * p_meas, right * p_meas))


def age(state: Bell, parity_hz: float, phase_hz: float, seconds: float) -> Bell:
    """The state after storage, given the decay rates summed over its two qubits."""
    parity_kept = math.exp(-parity_hz * seconds)
    phase_kept = parity_kept if phase_hz == parity_hz else math.exp(-phase_hz * seconds)
    return decohere(state, parity_kept, phase_kept)


def qubit_decay_hz(t2_s: float, dephasing: bool, exponent: float = 1.0) -> tuple[float, float]:
    """One stored qubit keeps exp(−(rate · t)^exponent) of its pair's parity and phase correlations."""
    if dephasing:
        return 0.0, 1.0 / t2_s
    rate = math.pow(0.5, 1.0 / exponent) / t2_s
    return rate, rate


def gate_reliability(p1: float, p2: float, p_meas: float, counts: tuple[int, int, int]) -> float:
    """The fraction of a state that survives (one-qubit gates, two-qubit gates, measurements)."""
    return (
        max(0.0, 1.0 - 4.0 * p1 / 3.0) ** counts[0]
        * max(0.0, 1.0 - 16.0 * p2 / 15.0) ** counts[1]
        * max(0.0, 1.0 - 8.0 * p_meas / 15.0) ** counts[2]
    )


def binary_entropy(p: float) -> float:
    if p <= 0.0 or p >= 1.0:
        return 0.0
    return -p * math.log2(p) - (1.0 - p) * math.log2(1.0 - p)


def secret_fraction(state: Bell) -> float:
    """Asymptotic BB84 key bits per pair, measured in the Z and X bases, with no sifting loss."""
    _, b, c, d = state
    return max(0.0, 1.0 - binary_entropy(b + c) - binary_entropy(c + d))
