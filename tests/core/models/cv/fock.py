"""Two optical modes as a density matrix ``rho[a, b, a', b']`` in a Fock basis. Shares no code with apcd."""

import math
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal, expm
from scipy.special import comb


def lossy_squeezed_state(r, eta_a, eta_b, size):
    n = np.arange(size)
    amplitudes = math.tanh(r) ** n / math.cosh(r)
    rho = np.zeros((size,) * 4)
    for lost_a, lost_b in np.ndindex(size, size):
        sent = n[max(lost_a, lost_b) :]
        branch = amplitudes[sent] * _kraus(sent, lost_a, eta_a) * _kraus(sent, lost_b, eta_b)
        a, b = sent - lost_a, sent - lost_b
        rho[a[:, None], b[:, None], a, b] += np.outer(branch, branch)
    return rho


def _kraus(sent, lost, eta):
    return np.sqrt(comb(sent, lost) * eta ** (sent - lost) * (1 - eta) ** lost)


def amplify(rho, gain, cutoff):
    """The state after the filter on mode B, and the probability of success."""
    factor = gain ** (np.minimum(np.arange(len(rho)), cutoff) - float(cutoff))
    return _normalised(rho * factor[None, :, None, None] * factor)


def gaussify(rho):
    """Two copies meet on a beam splitter at each end, and both second ports are dark."""
    size = len(rho)
    dark = _dark_port_amplitudes(size)
    out = np.zeros_like(rho)
    for first in zip(*np.nonzero(rho), strict=True):
        second = rho[tuple(slice(size - n) for n in first)]
        a, b, c, d = (dark[n, : size - n] for n in first)
        weights = np.multiply.outer(np.outer(a, b), np.outer(c, d))
        out[tuple(slice(n, None) for n in first)] += rho[first] * weights * second
    return _normalised(out)


@cache
def _dark_port_amplitudes(size):
    """⟨m + n, 0| exp(π/4 · (a†b − ab†)) |m, n⟩"""
    amplitudes = np.zeros((size, size))
    for total in range(size):
        m = np.arange(total + 1)
        hop = np.diag(np.sqrt((m[:-1] + 1.0) * (total - m[:-1])), -1)
        amplitudes[m, total - m] = expm(math.pi / 4 * (hop - hop.T))[total]
    return amplitudes


def teleportation_fidelity(rho):
    """The mean of exp(−M†M) with M = a − b†, an operator that conserves the difference in photons."""
    size, total = len(rho), 0.0
    for difference in range(1 - size, size):
        n = np.arange(size - abs(difference))
        a, b = n + max(difference, 0), n + max(-difference, 0)
        total += np.sum(rho[a[:, None], b[:, None], a, b] * _overlap(abs(difference))[: len(n), : len(n)])
    return total


@cache
def _overlap(difference):
    n = np.arange(120.0)
    values, vectors = eigh_tridiagonal(2 * n + difference + 1, -np.sqrt(n[1:] * (n[1:] + difference)))
    return (vectors * np.exp(-values)) @ vectors.T


def _normalised(rho):
    trace = np.einsum("abab", rho)
    return rho / trace, trace
