"""What noisy telemetry says about a plan: how it does on average, and how often it will miss."""

import math
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import NamedTuple

from apcd.core.engine.estimation.link import Reading
from apcd.core.engine.estimation.metrics import METRICS, with_numbers
from apcd.core.network.link import Link
from apcd.core.plans.comparison import merit
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.planners import Planner

Links = Mapping[str, Link]


class Appraisal(NamedTuple):
    """A plan on the smoothed values."""

    merit: float
    fidelity: float
    spread: float
    """The standard deviation that noise gives its fidelity."""
    clearance: float
    """By how many of those it meets its target."""

    @property
    def risk(self) -> float:
        """The chance that one round of samples puts it below the target."""
        return 0.5 * math.erfc(self.clearance / math.sqrt(2.0))

    def rise_until(self, risk: float) -> float:
        """By how many standard deviations its fidelity must rise for the risk to fall that far."""
        return -NormalDist().inv_cdf(min(max(risk, 1e-9), 0.5)) - self.clearance


class Risk:
    """The smoothed values, and values that are worse by some standard deviations of a plan's fidelity.

    Independent noise adds in quadrature, so the links and metrics of ``plan`` split each deviation.
    """

    def __init__(self, readings: Mapping[str, Reading], newest: Links, judge: Planner, plan: AnyPlan) -> None:
        self._readings, self._newest, self._judge = readings, newest, judge
        used = [readings[name].estimates for name in plan.links if name in readings]
        self._path_noise = {key: math.hypot(*[e[key][1] for e in used if key in e]) for key in METRICS}
        self._smoothed = self._shifted(0.0, ())
        self._part = 1.0
        if len(noisy := [key for key, noise in self._path_noise.items() if noise]) > 1:
            centre = self._fidelity(plan, self._smoothed)
            drops = [abs(centre - self._fidelity(plan, self._shifted(1.0, (key,)))) for key in noisy]
            self._part = math.hypot(*drops) / sum(drops) if any(drops) else 1.0
        self._one_worse = self.worsened(1.0)

    def worsened(self, sigmas: float) -> Links:
        return self._shifted(sigmas * self._part, METRICS)

    def on_newest(self, plan: AnyPlan) -> AnyPlan:
        return self._judge.assess(plan, self._newest)

    def appraise(self, plan: AnyPlan) -> Appraisal:
        usual = self._judge.assess(plan, self._smoothed)
        fidelity = usual.predicted.fidelity
        spread = max(0.0, fidelity - self._fidelity(plan, self._one_worse))
        above = fidelity - plan.target_fidelity
        clearance = above / spread if spread else math.copysign(math.inf, above)
        return Appraisal(merit(usual), fidelity, spread, clearance)

    def _fidelity(self, plan: AnyPlan, links: Links) -> float:
        return self._judge.assess(plan, links).predicted.fidelity

    def _shifted(self, sigmas: float, keys: Iterable[str]) -> Links:
        links = dict(self._newest)
        for name, reading in self._readings.items():
            numbers = {key: level for key, (level, _) in reading.estimates.items()}
            for key in numbers.keys() & keys:
                if noise := reading.estimates[key][1]:
                    numbers[key] += (
                        METRICS[key].worse * sigmas * noise * noise / max(noise, self._path_noise[key])
                    )
            links[name] = with_numbers(reading.link, numbers)
        return links
