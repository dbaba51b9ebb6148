"""The kernels' rows as the predictions that users read."""

import math

from msgspec import structs

from apcd.core.evaluation import operational, paper
from apcd.core.evaluation.durations import NEVER_S
from apcd.core.physics import maps
from apcd.core.physics.hardware import Table
from apcd.core.plans.plan import Prediction


def operational_prediction(row: Table, target: float) -> Prediction:
    values = row.tolist()
    mean_s, spread = values[operational.MEAN_S], (values[operational.SD_S], values[operational.SKEW])
    predicted = _prediction(values, mean_s, 0.0, values[operational.RAW_PAIRS], target, spread)
    return predicted if mean_s < NEVER_S else never_delivered(predicted)


def paper_prediction(row: Table, target: float, link_floor: float) -> Prediction:
    values = row.tolist()
    if values[paper.WORST_LINK] < link_floor:
        target = math.inf
    return _prediction(
        values, values[paper.TIME_S], values[paper.LOG_SUCCESS], values[paper.RAW_PAIRS], target, (None, None)
    )


def never_delivered(predicted: Prediction) -> Prediction:
    return structs.replace(
        predicted,
        rate_hz=0.0,
        goodput_hz=0.0,
        secret_key_hz=0.0,
        success_probability=0.0,
        makespan_s=None,
        makespan_sd_s=None,
        makespan_skew=None,
        log10_rate_hz=None,
    )


def _prediction(
    values: list[float],
    seconds: float,
    log_success: float,
    raw_pairs: float,
    target: float,
    spread: tuple[float | None, float | None],
) -> Prediction:
    a, b, c, d = values[:4]
    state = (min(max(a, 0.0), 1.0), max(b, 0.0), max(c, 0.0), max(d, 0.0))
    success = math.exp(log_success)
    rate_hz = success / seconds
    return Prediction(
        fidelity=state[0],
        rate_hz=rate_hz,
        goodput_hz=rate_hz if state[0] >= target else 0.0,
        makespan_s=seconds,
        success_probability=success,
        raw_pairs=raw_pairs,
        bell=state,
        secret_key_hz=rate_hz * maps.secret_fraction(state),
        makespan_sd_s=spread[0],
        makespan_skew=spread[1],
        log10_rate_hz=(log_success - math.log(seconds)) / math.log(10.0),
    )
