"""The statistics of delivered pairs, whichever executor made them."""

import math

import numpy as np
from msgspec import Struct

from apcd.core.kernels.records import Floats
from apcd.core.models.stream.run import standard_error
from apcd.protocol.plans.maps import Bell, secret_fraction


class Spread(Struct, frozen=True):
    """Over single delivered pairs."""

    sd: float
    p05: float
    p50: float
    p95: float


class Measured(Struct, frozen=True, kw_only=True):
    pairs: int
    rate_hz: float
    rate_hz_se: float
    fidelity: float
    fidelity_se: float
    secret_key_hz: float | None
    bell: Bell | None
    """These two are None for a GHZ state."""
    fidelity_spread: Spread
    """It is widest on the testbed, where each pair has had its own errors or none."""
    waiting_time_s: Spread | None
    """None where the failures of a fusion are not drawn."""
    makespan_s: float
    """The mean time to a pair, calibration left out."""
    raw_pairs: float | None = None
    """For each delivered one, where they are counted."""


def summarise(states: Floats, seconds: Floats, duty: float, *, streamed: bool = False) -> Measured:
    """A row of ``states`` is a pair's Bell weights, or just the fidelity of a GHZ state."""

    def error(values: Floats) -> float:
        """A stream's pairs depend on those before, so they are taken in batches."""
        return standard_error(values) if streamed else float(values.std(ddof=1)) / math.sqrt(len(values))

    means, mean_s = tuple(states.mean(axis=0).tolist()), float(seconds.mean())
    bell, rate_hz = means if len(means) == 4 else None, duty / mean_s
    return Measured(
        pairs=len(seconds),
        rate_hz=rate_hz,
        rate_hz_se=rate_hz * error(seconds) / mean_s,
        fidelity=means[0],
        fidelity_se=error(states[:, 0]),
        secret_key_hz=rate_hz * secret_fraction(bell) if bell else None,
        bell=bell,
        fidelity_spread=_spread(states[:, 0]),
        waiting_time_s=_spread(seconds),
        makespan_s=mean_s,
    )


def _spread(values: Floats) -> Spread:
    return Spread(float(values.std(ddof=1)), *np.percentile(values, (5, 50, 95)).tolist())
