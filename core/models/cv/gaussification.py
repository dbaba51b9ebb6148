"""Gaussification of a truncated amplifier's output (Browne, Eisert, Scheel and Plenio's protocol).

A round mixes two copies on a beam splitter at each end and keeps one port if both others are dark. On the
Husimi function that is ``Q(z) → Q(z/√2)²``, so a state made from m copies has ``Q(z/√m)^m``. Its trace is an
integral of Q^m over phase space, and its teleportation overlap is one along a line. Both integrands are
smooth and known in closed form, so quadrature reaches about six digits and no Fock space is cut off.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.records import Floats
from apcd.core.models.cv.gaussian import SqueezedState

_E_FOLDS = 20.0  # The integrands are cut off at e^-20, well below the sixth digit.
_GRID_STEP = 0.6  # In widths of the Gaussian, on which the trapezoid rule then errs by about 1e-12.
_SERIES_TERMS = 18  # For |z| < 1, the next term is below a float's precision.


class Gaussifier:
    """Rounds of Gaussification after one amplifier on one input state."""

    def __init__(self, state: SqueezedState, photon_cutoff: int, rounds: int) -> None:
        self._traces = [_trace_integral(state, photon_cutoff, 2**done) for done in range(1, rounds + 1)]
        self._overlap = _overlap_integral(state, photon_cutoff, 2**rounds)

    def outcome(self, gain: float, amplifier_success: float) -> tuple[float, list[float]]:
        """The teleportation fidelity given success, and each round's probability of success."""
        trace, successes = 1.0, []
        for integral in self._traces:
            before, trace = trace, integral.value(gain, amplifier_success)
            successes.append(trace / before**2)
        return self._overlap.value(gain, amplifier_success) / trace, successes


class _Integral:
    """``Σ weight · (envelope · Σⱼ bʲ/j! · |Σₖ cᵏ/k! · f(j+k)|²)^copies``, for any gain of the filter f."""

    def __init__(
        self, weight: Floats, log_envelope: Floats, b: Floats, c: NDArray[np.inexact], cap: int, copies: int
    ) -> None:
        weight, log_envelope, b, c = (
            part.ravel() for part in np.broadcast_arrays(weight, log_envelope, b, c)
        )
        self._weight, self._copies = weight, copies
        self._lost = _capped_exponential(b, -b, cap).real
        kept = _capped_exponential(c, (log_envelope + b) / 2.0, cap)
        self._kept = (np.ascontiguousarray(kept.real), np.ascontiguousarray(kept.imag))
        photons = np.arange(cap + 1)
        self._exponent = np.minimum(photons[:, None] + photons, cap) - float(cap)

    def value(self, gain: float, amplifier_success: float) -> float:
        filtered = gain**self._exponent / math.sqrt(amplifier_success)
        real, imaginary = (filtered @ part for part in self._kept)
        husimi = (self._lost * (real**2 + imaginary**2)).sum(axis=0)
        return float(self._weight @ husimi**self._copies)


def _capped_exponential(z: NDArray[np.inexact], log_scale: Floats, cap: int) -> NDArray[np.inexact]:
    """The terms of ``exp(log_scale) · exp(z)`` below the power ``cap``, then the sum of the rest."""
    terms = [np.exp(log_scale).astype(z.dtype)]
    for power in range(1, cap + 1):
        terms.append(terms[-1] * z / power)
    rest = np.exp(log_scale + z) - sum(terms[:cap])
    near_zero = np.abs(z) < 1.0  # There that difference cancels.
    small, series = z[near_zero], 1.0
    for power in range(cap + _SERIES_TERMS, cap, -1):
        series = 1.0 + series * small / power
    rest[near_zero] = terms[cap][near_zero] * series
    return np.stack([*terms[:cap], rest])


def _trace_integral(state: SqueezedState, cap: int, copies: int) -> _Integral:
    scale, u, v, w = state.kernel
    width = 1.0 / math.sqrt(copies)
    # A common phase leaves Q alone, so β is real; and Q is even in Im α.
    reach = math.sqrt(cap + _E_FOLDS * (1.0 + state.eta_b * state.source_photons) / copies) + 2.0 * width
    beta, beta_weight = _gauss_legendre(reach, 8 + int(2.0 * reach / width))
    pull, step = w / math.sqrt(1.0 - u), _GRID_STEP * width
    margin = math.sqrt(cap) + math.sqrt(_E_FOLDS) * width
    real = np.arange(-margin, pull * reach + margin, step)
    imaginary = np.arange(step / 2.0, margin, step)
    alpha = (real[:, None] + 1j * imaginary)[..., None]  # In units of 1 / sqrt(1 − u).
    weight = copies**2 * (2.0 * beta * beta_weight) * (2.0 * step**2 / math.pi / (1.0 - u))
    log_envelope = math.log(scale) - np.abs(alpha) ** 2 - beta**2
    return _Integral(weight, log_envelope, v * beta**2, pull * alpha * beta, cap, copies)


def _overlap_integral(state: SqueezedState, cap: int, copies: int) -> _Integral:
    scale, u, v, w = state.kernel
    slowest_decay = 1.0 - (u + v) / 2.0 - w
    reach = math.sqrt((2.0 * cap + 1.5 * _E_FOLDS / copies) / slowest_decay)
    root, root_weight = _gauss_legendre(reach, 32 + int(2.0 * reach))
    t = root**2
    log_envelope = math.log(scale) - (1.0 - u / 2.0) * t
    return _Integral(copies * root * root_weight, log_envelope, v * t / 2.0, w * t / 2.0, cap, copies)


def _gauss_legendre(end: float, points: int) -> tuple[Floats, Floats]:
    nodes, weights = _unit_rule(points)
    return (nodes + 1.0) * (end / 2.0), weights * (end / 2.0)


_unit_rule = cache(np.polynomial.legendre.leggauss)
