"""A bank of Kalman filters that follows one metric through noise.

Each filter takes the metric for a random walk that is seen through noise, and they differ only in how fast it
walks. Their estimates are mixed by how well each has foretold the samples, so the drift is learnt. The size
of the noise is a factor common to all of a filter's variances, so it is learnt in closed form (West and
Harrison, Bayesian Forecasting and Dynamic Models, 4.5). Page's CUSUM tests for a sudden change.
"""

import math

import numpy as np
from numpy.typing import NDArray

from apcd.core.kernels.jit import brief_kernel, helper, kernel

Array = NDArray[np.float64]

# The variance of one step of the walk, over that of the noise. The last filter believes every sample.
DRIFTS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 1e4)

# A bank has a row for each filter, then one for each direction of the test, and one for the mixture.
_LEVEL, _VARIANCE, _SQUARES, _LOGS, _WEIGHT = range(5)
_EVIDENCE, _SUM, _PRECISION, _RUN, _LAG = range(5)
_MEAN, _FORETOLD, _COUNT, _NOISE, _DRIFT = range(5)
_FILTERS, _STEADY_FILTERS = len(DRIFTS), 4
_RISE, _FALL, _MIXTURE = range(_FILTERS, _FILTERS + 3)

# In standard deviations. A change of 2.5 is found in about four samples, and one alarm in 10⁴ is false.
_ALLOWANCE = 1.0
_ALARM = 4.5
_OUTLIER = 4.0
_BEYOND_DOUBT = 8.0

_SAMPLES_TO_JUDGE = 3
_STATED_WORTH = 20.0
_DRIFT_PRIOR_WIDTH = 4.0
_LAG_WEIGHT = 0.01  # A hundred samples. Fewer make a noisier level, and more changes of plan.
_TINY = 1e-30


def new_bank(level: float, variance: float) -> Array:
    bank = np.zeros((_FILTERS + 3, 5))
    bank[:_FILTERS, _LEVEL] = bank[_MIXTURE, _MEAN] = level
    bank[:_FILTERS, _VARIANCE] = bank[_MIXTURE, _FORETOLD] = variance
    bank[_MIXTURE, _NOISE] = 1.0
    return bank


def noise_and_drift(bank: Array) -> tuple[float, float]:
    """The factor on the samples' variances, and the variance that one step adds to the level."""
    return float(bank[_MIXTURE, _NOISE]), float(bank[_MIXTURE, _DRIFT])


def if_steady(bank: Array) -> tuple[float, float, float]:
    """The chance that the metric hardly drifts, and its level and variance if it does not."""
    chance = sum(bank[:_STEADY_FILTERS, _WEIGHT].tolist())
    return chance, bank.item(0, _LEVEL), bank.item(0, _VARIANCE) * bank.item(_MIXTURE, _NOISE)


@helper
def finds_no_noise(bank: Array) -> bool:
    return bool(bank[_FILTERS - 1, _WEIGHT] > 0.5)


@helper
def _sudden_change(bank: Array, value: float, variance: float, sigmas: float) -> int:
    """The length of the run of samples that proves a change, or 0. The filters start again from it."""
    if abs(sigmas) > _BEYOND_DOUBT:
        bank[_RISE, :] = bank[_FALL, :] = 0.0
    else:
        sigmas = min(max(sigmas, -_OUTLIER), _OUTLIER)
    for side in (_RISE, _FALL):
        test = bank[side]
        test[_EVIDENCE] += (sigmas if side == _RISE else -sigmas) - _ALLOWANCE
        test[_SUM] += value / variance
        test[_PRECISION] += 1.0 / variance
        test[_RUN] += 1.0
        if test[_EVIDENCE] <= 0.0:
            test[:_LAG] = 0.0
        elif test[_EVIDENCE] > _ALARM:
            run = int(test[_RUN])
            bank[:_FILTERS, _LEVEL] = test[_SUM] / test[_PRECISION]
            bank[:_FILTERS, _VARIANCE] = 2.0 / test[_PRECISION]  # The run may have begun too early.
            bank[_RISE, :] = bank[_FALL, :] = 0.0
            return run
    return 0


@helper
def _noise(bank: Array, row: int, stated: bool) -> float:
    """Few samples may lie close by chance, so the estimate starts high. A stated error is only raised."""
    squares, count = float(bank[row, _SQUARES]), float(bank[_MIXTURE, _COUNT])
    if stated:
        return max((squares + _STATED_WORTH) / (count + _STATED_WORTH), 1.0)
    return squares / max(count - 2.0, 0.5) + _TINY


@helper
def _mix(bank: Array, unit: float, stated: bool, usual_drift: float) -> tuple[float, float]:
    """Weigh the filters, and return the mixture's mean and variance."""
    mixture, best = bank[_MIXTURE], -math.inf
    worth = _STATED_WORTH if stated else 0.0
    for row in range(_FILTERS):
        noise, squares = _noise(bank, row, stated), bank[row, _SQUARES] + worth + _TINY
        count = mixture[_COUNT] + worth
        # The likelihood at the best size of the noise, which a stated error bounds from below.
        fit = squares - count if stated and squares < count else count * math.log(squares / count)
        oddness = math.log(DRIFTS[row] * unit * noise / usual_drift) / _DRIFT_PRIOR_WIDTH
        bank[row, _WEIGHT] = -0.5 * (bank[row, _LOGS] + fit + oddness * oddness)
        best = max(best, bank[row, _WEIGHT])
    total = mean = 0.0
    for row in range(_FILTERS):
        bank[row, _WEIGHT] = weight = math.exp(bank[row, _WEIGHT] - best)
        total += weight
        mean += weight * bank[row, _LEVEL]
    mean /= total
    variance = mixed_noise = drift = 0.0
    for row in range(_FILTERS):
        bank[row, _WEIGHT] = weight = bank[row, _WEIGHT] / total
        noise = _noise(bank, row, stated)
        variance += weight * (noise * bank[row, _VARIANCE] + (bank[row, _LEVEL] - mean) ** 2)
        mixed_noise += weight * noise
        drift += weight * noise * DRIFTS[row] * unit
    mixture[_MEAN], mixture[_FORETOLD], mixture[_NOISE], mixture[_DRIFT] = mean, variance, mixed_noise, drift
    return mean, variance


@brief_kernel
def update(
    bank: Array, value: float, variance: float, unit: float, steps: float, usual_drift: float, memory: float
) -> tuple[float, float, int]:
    """Take a sample. Returns the level, its variance, and how many samples ago it changed suddenly, or 0.

    ``unit`` is the usual ``variance``. Both are 0 where the sender states none. ``steps`` is the time since
    the last sample in usual gaps, and ``usual_drift`` the variance that is expected of one step before any
    evidence. The evidence fades by the factor ``memory``.
    """
    mixture, stated = bank[_MIXTURE], unit > 0.0
    if not stated:
        variance = unit = 1.0
    count, sigmas = mixture[_COUNT], 0.0
    if stated or (count >= _SAMPLES_TO_JUDGE and bank[0, _SQUARES] > 0.0):
        foretold = mixture[_FORETOLD] + mixture[_DRIFT] * steps + mixture[_NOISE] * variance
        surprise = (value - mixture[_MEAN]) ** 2 / foretold
        freedom = count + (_STATED_WORTH if stated else 0.0)  # Student's t as nearly the same Gaussian tail.
        sigmas = math.copysign(math.sqrt(freedom * math.log1p(surprise / freedom)), value - mixture[_MEAN])
    run = _sudden_change(bank, value, variance, sigmas)
    outlier = abs(sigmas) > _OUTLIER
    for row in range(_FILTERS):
        one = bank[row]
        if outlier:  # It may mean more noise, but not as much as it seems to.
            one[_SQUARES] += _OUTLIER**2 * _noise(bank, row, stated)
        elif not run:
            before = one[_VARIANCE] + DRIFTS[row] * unit * steps
            error, total = value - one[_LEVEL], before + variance
            one[_LEVEL] += error * before / total
            one[_VARIANCE] = before * variance / total
            one[_SQUARES] = memory * one[_SQUARES] + error * error / total
            one[_LOGS] = memory * one[_LOGS] + math.log(total)
    if outlier or not run:
        mixture[_COUNT] = memory * count + 1.0
    level, spread = _mix(bank, unit, stated, usual_drift)
    if not stated and finds_no_noise(bank):
        if outlier:
            bank[:_FILTERS, _LEVEL] = mixture[_MEAN] = value
        return value, 0.0, run
    # A walk has no trend, so the filters trail a steady drift by the mean of what they leave unexplained.
    bank[_RISE, _LAG] += 0.0 if run or outlier else _LAG_WEIGHT * (value - level - bank[_RISE, _LAG])
    lag, by_chance = bank[_RISE, _LAG], 0.5 * _LAG_WEIGHT * mixture[_NOISE] * unit
    drifts = bank[_STEADY_FILTERS:_FILTERS, _WEIGHT].sum()
    level += drifts * lag**3 / (lag**2 + by_chance)  # Only as far as it stands out from the noise.
    return level, spread + mixture[_DRIFT], run  # A plan has to last until the next sample.


@kernel
def update_all(
    bank: Array, values: Array, variances: Array, unit: float, steps: Array, usual_drift: float, starts: Array
) -> None:
    """Take a whole series, forgetting nothing. ``starts`` gets a 1 at the first sample after each change."""
    for index in range(len(values)):
        run = update(bank, values[index], variances[index], unit, steps[index], usual_drift, 1.0)[2]
        if run:
            starts[index + 1 - run] = 1.0
