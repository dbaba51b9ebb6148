"""The maps on Bell-diagonal pairs, shared by both cost models and the simulator.

A state is the weights of (Φ+, Ψ+, Ψ−, Φ−), which are the Pauli errors (I, X, Y, Z). Its fidelity is the
first. The functions use only floats and tuples, so the kernels compile these very definitions.
"""

import math

from apcd.core.network.link import Bell

# The kinds of step. The first four are the methods of purification.
DEJMPS_X, DEJMPS_Y, DEJMPS_UNROTATED, BBPSSW, SWAP, GENERATE = range(6)


def werner(fidelity: float) -> Bell:
    error = (1.0 - fidelity) / 3.0
    return (fidelity, error, error, error)


def prepare(state: Bell, method: int) -> Bell:
    """The local rotation or twirl that precedes the bilateral CNOT."""
    a, b, c, d = state
    if method == DEJMPS_X:
        return (a, b, d, c)
    if method == DEJMPS_Y:
        return (a, d, c, b)
    if method == BBPSSW:
        return werner(a)
    return state


def purify(keep: Bell, sacrifice: Bell, method: int) -> tuple[Bell, float]:
    """One ideal round: the kept pair given success, and the probability of success.

    Bennett et al., PRL 76, 722 (BBPSSW); Deutsch et al., PRL 77, 2818 (DEJMPS).
    """
    a, b, c, d = prepare(keep, method)
    e, f, g, h = prepare(sacrifice, method)
    success = (a + d) * (e + h) + (b + c) * (f + g)
    if success <= 0.0:
        return werner(0.25), 0.0
    scale = 1.0 / success
    fidelity = (a * e + d * h) * scale
    if method == BBPSSW:
        return werner(fidelity), success
    return (fidelity, (b * f + c * g) * scale, (b * g + c * f) * scale, (a * h + d * e) * scale), success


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
    noise = (1.0 - kept) * 0.25
    a, b, c, d = state
    return (kept * a + noise, kept * b + noise, kept * c + noise, kept * d + noise)


def decohere(state: Bell, parity_kept: float, phase_kept: float) -> Bell:
    """Scale the ZZ correlation by ``parity_kept``, and XX and YY by ``phase_kept``.

    Both memory laws have this form, and so has their mean over a random wait.
    """
    a, b, c, d = state
    parity = (a + d - b - c) * parity_kept * 0.25
    even = (a - d) * phase_kept * 0.5
    odd = (b - c) * phase_kept * 0.5
    return (0.25 + parity + even, 0.25 - parity + odd, 0.25 - parity - odd, 0.25 + parity - even)


def age(state: Bell, parity_hz: float, phase_hz: float, seconds: float) -> Bell:
    """The state after storage, given the decay rates summed over its two qubits."""
    parity_kept = math.exp(-parity_hz * seconds)
    phase_kept = parity_kept if phase_hz == parity_hz else math.exp(-phase_hz * seconds)
    return decohere(state, parity_kept, phase_kept)


def qubit_decay_hz(t2_s: float, dephasing: bool) -> tuple[float, float]:
    """The rates at which one stored qubit loses its pair's parity and phase correlations."""
    if dephasing:
        return 0.0, 1.0 / t2_s
    return 0.5 / t2_s, 0.5 / t2_s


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
