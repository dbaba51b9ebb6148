"""Measured values as plain numbers, on which noise and thresholds are measured."""

import math
from typing import NamedTuple

from apcd.core.engine.policy import Thresholds
from apcd.core.network.link import MAX_LOSS_DB, Link
from apcd.core.network.node import Node

LONGEST_T2_S = 1e12
LIFETIMES = ("t1_s", "t2_s")
LIKE = {"t1_s": "t2_s", "p_meas_0": "p_meas", "p_meas_1": "p_meas"}
"""The metrics that take another's threshold and smoothing."""
_SHORTEST_GAP_S = 1.0


class Metric(NamedTuple):
    key: str
    worse: int
    """The direction in which hardware gets worse."""
    low: float
    high: float
    spread: float
    """How far it typically is from the config's value, and how far it drifts in a few hours."""
    largest_noise: float
    """A larger step is never the first sign of noise."""
    news_sigmas: float = 3.0
    """A level is renewed once it is out by this many standard deviations."""
    search_sigmas: float = 20.0
    """Its threshold is at least this many."""

    def number(self, value: float) -> float:
        if self.key not in LIFETIMES:
            return value
        return math.log(value if value < LONGEST_T2_S else LONGEST_T2_S)

    def value(self, number: float) -> float:
        """The inverse of ``number``, within the range that hardware can have."""
        number = min(max(number, self.low), self.high)
        return math.exp(number) if self.key in LIFETIMES else number

    def read(self, hardware: Link | Node) -> float | None:
        """The number of a link or a node. None where a node leaves it to its links."""
        if isinstance(hardware, Link) and self.key in ("f0", "loss_db"):
            return hardware.state[0] if self.key == "f0" else hardware.total_loss_db
        value = getattr(hardware, self.key)
        if value is None and LIKE.get(self.key) == "p_meas":
            value = hardware.p_meas
        return None if value is None else self.number(value)

    def usual_drift(self, gap_s: float) -> float:
        """The variance that is expected of the level over a gap, before any sample."""
        return self.spread**2 * (gap_s if gap_s > _SHORTEST_GAP_S else _SHORTEST_GAP_S) / 1e4

    def is_round(self, number: float) -> bool:
        """Whether it has four digits at most, as a value that somebody typed has."""
        value = math.exp(number) if self.key in LIFETIMES else number
        return math.isclose(value, float(f"{value:.4g}"), rel_tol=1e-9)


METRICS = {
    metric.key: metric
    for metric in (
        Metric("f0", -1, 0.0, 1.0, 0.02, 0.07, news_sigmas=0.7, search_sigmas=8.0),
        Metric("loss_db", 1, 0.0, MAX_LOSS_DB, 1.0, 2.0),
        Metric("p1", 1, 0.0, 1.0, 0.001, 0.01),
        Metric("p2", 1, 0.0, 1.0, 0.003, 0.01),
        Metric("p_meas", 1, 0.0, 1.0, 0.003, 0.01),
        Metric("t2_s", -1, math.log(2e-15), math.log(LONGEST_T2_S), 0.3, 0.6),
    )
}
METRICS |= {key: METRICS[like]._replace(key=key) for key, like in LIKE.items()}

ERROR_SHARE = Metric("share", 1, 0.0, 1.0, 0.04, 0.5, news_sigmas=0.7)
"""One basis's part of the sum of a raw pair's three error rates."""


def limits(thresholds: Thresholds) -> dict[str, float]:
    """Each metric's threshold, as a number."""
    plain = {key: getattr(thresholds, LIKE.get(key, key)) for key in METRICS if key not in LIFETIMES}
    return plain | dict.fromkeys(LIFETIMES, math.log1p(thresholds.t2_fraction))
