"""A link's measured values as plain numbers, on which noise and thresholds are measured."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from apcd.core.engine.policy import Thresholds
from apcd.core.network.link import MAX_LOSS_DB, Link

_LONGEST_T2_S = 1e12


class Metric(NamedTuple):
    read: Callable[[Link], float]
    worse: int
    """The direction in which a link gets worse."""
    low: float
    high: float
    largest_noise: float
    """A jump larger than this is always taken as real."""
    sigmas: float = 8.0
    """Under noise, the smoothed value must move by this many standard deviations to cross its threshold."""


def _fidelity(link: Link) -> float:
    return link.state[0] if link.f0 is None else link.f0


def _log_t2(link: Link) -> float:
    return math.log(min(link.t2_s, _LONGEST_T2_S))


METRICS = {
    "f0": Metric(_fidelity, -1, 0.0, 1.0, 0.035, 2.5),
    "loss_db": Metric(lambda link: link.total_loss_db, 1, 0.0, MAX_LOSS_DB, 2.0),
    "p1": Metric(lambda link: link.p1, 1, 0.0, 1.0, 0.01),
    "p2": Metric(lambda link: link.p2, 1, 0.0, 1.0, 0.01),
    "p_meas": Metric(lambda link: link.p_meas, 1, 0.0, 1.0, 0.01),
    "t2_s": Metric(_log_t2, -1, math.log(2e-15), math.log(_LONGEST_T2_S), 0.6),
}


def limits(thresholds: Thresholds) -> dict[str, float]:
    """Each metric's threshold, in the units of ``Metric.read``."""
    plain = {key: getattr(thresholds, key) for key in METRICS if key != "t2_s"}
    return plain | {"t2_s": math.log1p(thresholds.t2_fraction)}


def natural(key: str, number: float) -> float:
    """A metric's number in the unit that users know."""
    return math.exp(number) if key == "t2_s" else number


def with_numbers(link: Link, numbers: Mapping[str, float]) -> Link:
    """The link with these metrics. Bell weights keep the proportions of their errors."""
    values: dict[str, Any] = {
        key: natural(key, min(max(number, METRICS[key].low), METRICS[key].high))
        for key, number in numbers.items()
    }
    if "f0" in values and link.bell is not None and (errors := sum(link.bell[1:])) > 0.0:
        f0 = values.pop("f0")
        values["bell"] = (f0, *[(1.0 - f0) * (weight / errors) for weight in link.bell[1:]])
    return link.updated(values)
