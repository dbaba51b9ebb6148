"""From what a lab counts to what a link is: error rates by basis, readout, and the single-click law."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from apcd.core.network.link import Link
from apcd.errors import InputError
from apcd.protocol.plans.maps import Bell

Basis = Literal["xx", "yy", "zz"]
BASES: tuple[Basis, ...] = ("xx", "yy", "zz")

Counts = Mapping[Basis, Sequence[int]]
"""For each basis, how many pairs gave equal outcomes, and how many were measured."""

_DB_PER_NEPER = 10.0 / math.log(10.0)
_LEAST_CONTRAST = 0.05
ENOUGH_HERALDS = 10


class Measured(NamedTuple):
    value: float
    variance: float | None


def error_rates(bell: Sequence[float]) -> tuple[float, float, float]:
    """The chance of the outcome that Φ+ never gives, in each basis. They sum to twice the infidelity."""
    _, b, c, d = bell
    return (c + d, b + d, b + c)


def wrong_outcomes(basis: Basis, same: int, total: int) -> int:
    if same > total:
        raise InputError(f"counts of {basis} are [same, total], and {same} is above {total}")
    return same if basis == "yy" else total - same


def bell_with(fidelity: float, errors: Sequence[float]) -> Bell:
    """The state of this fidelity whose error rates are in these proportions, or the nearest there is."""
    x, y, z = errors
    weights = (max(y + z - x, 0.0), max(x + z - y, 0.0), max(x + y - z, 0.0))
    total = sum(weights)
    b, c, d = [(1.0 - fidelity) * (weight / total if total else 1.0 / 3.0) for weight in weights]
    return (fidelity, b, c, d)


def readout_left(*ends: Link) -> float:
    """What readout errors leave of a correlation. ``ends`` are as the two measuring nodes have them."""
    return math.prod(1.0 - 2.0 * end.p_meas for end in ends)


def contrast(*ends: Link) -> float:
    """The same, where counts are to be divided by it."""
    if (left := readout_left(*ends)) < _LEAST_CONTRAST:
        raise InputError("counts say nothing when p_meas is so near to a half")
    return left


def counted_errors(counts: Counts, readout_contrast: float) -> dict[str, Measured]:
    """The error rates before readout. They are not clipped at 0, which would bias their mean."""
    errors: dict[str, Measured] = {}
    for basis, (same, total) in counts.items():
        wrong = wrong_outcomes(basis, same, total)
        if total:
            likely = (wrong + 0.5) / (total + 1.0)
            errors[basis] = Measured(
                0.5 - (0.5 - wrong / total) / readout_contrast,
                likely * (1.0 - likely) / total / readout_contrast**2,
            )
    return errors


class Admixture(NamedTuple):
    """A single-click pair is ``kept`` of an intended herald, and these weights besides."""

    kept: float = 1.0
    weights: Bell = (0.0, 0.0, 0.0, 0.0)

    def intended(self, measured: Measured, added: float) -> Measured:
        value, variance = measured
        return Measured((value - added) / self.kept, variance and variance / self.kept**2)


def admixture(link: Link, alpha: float) -> Admixture:
    signal, dark = 2.0 * alpha * link.transmission, 2.0 * link.p_dark
    success = signal + dark
    even = dark * alpha * (1.0 - alpha) / success
    odd = (signal * alpha + dark * (alpha**2 + (1.0 - alpha) ** 2)) / (2.0 * success)
    return Admixture(signal * (1.0 - alpha) / success, (even, odd, odd, even))


def counted_loss(link: Link, attempts: int, heralds: int, alpha: float | None) -> Measured:
    """The loss in dB. Half a herald more leaves the logarithm of a count nearly unbiased, and finite."""
    count = heralds + 0.5 * (1.0 - heralds / attempts)
    variance = (1.0 - heralds / (attempts + 1.0)) / max(heralds, ENOUGH_HERALDS)
    if alpha is None:
        nepers = math.log(link.efficiency * attempts / count)
        return Measured(_DB_PER_NEPER * nepers, _DB_PER_NEPER**2 * variance)
    signal = max(count - 2.0 * link.p_dark * attempts, 0.5)
    nepers = math.log(2.0 * alpha * link.efficiency * attempts / signal)
    return Measured(2.0 * _DB_PER_NEPER * nepers, (2.0 * _DB_PER_NEPER * count / signal) ** 2 * variance)
