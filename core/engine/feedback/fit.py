"""The most probable correction, given all the steps that were tried on a route: Gauss-Newton with a prior."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from apcd.core.engine.estimation.counts import error_rates
from apcd.core.engine.feedback.correction import LARGEST, Correction, corrected, prior_sds
from apcd.core.engine.feedback.tally import Tally
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route

Vector = NDArray[np.float64]

_ROUNDS = 8
_HALVINGS = 4
_SETTLED = 0.2  # A gain in twice the log probability that is not worth another round.
_NUDGE = 0.02
# The causes may not explain everything. Then the steps that were reported last must come out right.
_MISFIT_OF_OLDER_STEPS = 0.0015
_MISFIT_OF_THE_LAST = 0.0003
_FREEDOM = 8.0
_COST_OF_OTHER_NOISE = 4.0


def fit(
    route: Route, tallies: Sequence[Tally], options: PlannerOptions, start: Correction | None
) -> Correction:
    """``tallies`` are oldest first. The other kind of memory noise is tried when the fit is poor."""
    model = _Model(route, tallies, options)
    start = start or Correction((0.0,) * len(model.scales))
    cost, best = _descend(model, start)
    if cost > _COST_OF_OTHER_NOISE + 2.0 * len(tallies):
        other = Correction((0.0,) * len(model.scales), other_memory_noise=not start.other_memory_noise)
        cost, best = min((cost, best), _descend(model, other), key=lambda found: found[0])
    return best


def _descend(model: "_Model", start: Correction) -> tuple[float, Correction]:
    """The cost is twice the negative log probability."""
    model.pin(start)
    scales, misses_at = model.scales, partial(model.misses, start.other_memory_noise)
    point = np.array(start.parameters) / scales
    misses = misses_at(point)
    for _ in range(_ROUNDS):
        weights = model.weights(misses)
        slopes = np.array(
            [(misses - misses_at(point + _NUDGE * axis)) / _NUDGE for axis in np.eye(len(point))]
        )
        precision = np.eye(len(point)) + (slopes * weights) @ slopes.T
        step = np.linalg.solve(precision, slopes @ (weights * misses) - point)
        step /= max(1.0, np.abs(step).max())
        cost = weights @ misses**2 + point @ point
        for _ in range(_HALVINGS):
            tried = np.clip(point + step, -LARGEST / scales, LARGEST / scales)
            its_misses = misses_at(tried)
            if (gain := cost - weights @ its_misses**2 - tried @ tried) > 0.0:
                point, misses = tried, its_misses
                break
            step /= 2.0
        if not gain > _SETTLED:
            break
    axes = np.linalg.cholesky(np.linalg.inv(precision)).T * scales
    cost = model.cost(misses) + point @ point + _COST_OF_OTHER_NOISE * start.other_memory_noise
    doubts = tuple(map(tuple, axes.tolist()))
    return cost, Correction(tuple((point * scales).tolist()), doubts, start.other_memory_noise)


class _Model:
    """Points are in units of the prior deviations, and misses in units of their standard errors."""

    def __init__(self, route: Route, tallies: Sequence[Tally], options: PlannerOptions) -> None:
        self.scales = np.array(prior_sds(len(route.links)))
        self._links = [link.updated({"up": True}) for link in route.links]
        self._predictors = [path_model(route, tally.steps, options) for tally in tallies]
        self._excess, self._sds = np.zeros((len(tallies), 4)), np.full((len(tallies), 4), math.inf)
        for row, tally in enumerate(tallies):
            misfit = _MISFIT_OF_THE_LAST if tally is tallies[-1] else _MISFIT_OF_OLDER_STEPS
            for column, (excess, variance) in (tally.excess_errors() | {3: tally.excess_log_rate()}).items():
                self._excess[row, column], self._sds[row, column] = excess, math.sqrt(variance + misfit**2)
        self._uncorrected = self._predict(self._links)

    def pin(self, correction: Correction) -> None:
        """Slopes need a stream's figures to come from one run."""
        links = corrected(self._links, correction.parameters, correction.other_memory_noise)
        for predictor in self._predictors:
            predictor.pin({link.name: link for link in links})

    def misses(self, other_memory_noise: bool, point: Vector) -> Vector:
        explained = (
            self._predict(corrected(self._links, (point * self.scales).tolist(), other_memory_noise))
            - self._uncorrected
        )
        return np.asarray((self._excess - explained) / self._sds).ravel()

    def weights(self, misses: Vector) -> Vector:
        """Student's, so that older steps which contradict the rest count for little."""
        weights = np.minimum((_FREEDOM + 4.0) / (_FREEDOM + (misses.reshape(-1, 4) ** 2).sum(axis=1)), 1.0)
        weights[-1] = 1.0
        return np.repeat(weights, 4)

    def cost(self, misses: Vector) -> float:
        """That which the weights stand for."""
        squares = (misses.reshape(-1, 4) ** 2).sum(axis=1)
        return float((_FREEDOM + 4.0) * np.log1p(squares[:-1] / _FREEDOM).sum() + squares[-1])

    def _predict(self, links: Sequence[Link]) -> Vector:
        predictions = [predictor.predict(links, 0.0) for predictor in self._predictors]
        return np.array([(*error_rates(one.bell), math.log(one.rate_hz + 1e-300)) for one in predictions])
