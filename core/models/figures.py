"""What a model finds for a path's steps, and the prediction that is published for it."""

import math
from typing import NamedTuple

from msgspec import structs

from apcd.core.physics.hardware import Table
from apcd.protocol.plans.maps import Bell, secret_fraction
from apcd.protocol.plans.plan import Objective, Prediction


class Figures(NamedTuple):
    state: Bell
    seconds: float
    """The mean time to a pair, which is infinite if there is never one."""
    raw_pairs: float
    sd_s: float | None = None
    skew: float | None = None
    log_success: float = 0.0
    counts: bool = True
    """False if a link is below the paper's ``min_link_fidelity``."""


def prediction(table: Table, figures: Figures, target: float) -> Prediction:
    a, b, c, d = figures.state
    state = (min(max(a, 0.0), 1.0), max(b, 0.0), max(c, 0.0), max(d, 0.0))
    success, log_duty = math.exp(figures.log_success), sum(map(math.log, table["duty"].tolist()))
    rate_hz = success * math.exp(log_duty) / figures.seconds
    predicted = Prediction(
        fidelity=state[0],
        rate_hz=rate_hz,
        goodput_hz=rate_hz if state[0] >= target and figures.counts else 0.0,
        makespan_s=figures.seconds,
        success_probability=success,
        raw_pairs=figures.raw_pairs,
        bell=state,
        secret_key_hz=rate_hz * secret_fraction(state),
        makespan_sd_s=figures.sd_s,
        makespan_skew=figures.skew,
        log10_rate_hz=(figures.log_success + log_duty - math.log(figures.seconds)) / math.log(10.0),
    )
    return predicted if figures.seconds < math.inf else never_delivered(predicted)


def never_delivered(predicted: Prediction) -> Prediction:
    rates = dict.fromkeys(("rate_hz", "goodput_hz", "secret_key_hz", "success_probability"), 0.0)
    times = dict.fromkeys(("makespan_s", "makespan_sd_s", "makespan_skew", "log10_rate_hz"))
    return structs.replace(predicted, **rates, **times)


def meets(predicted: Prediction, target: float, objective: Objective) -> bool:
    if predicted.makespan_s is None or predicted.fidelity < target:
        return False
    if predicted.rate_hz > 0.0 and predicted.goodput_hz == 0.0:  # A link is below the paper's local floor.
        return False
    return objective != "secret_key" or secret_fraction(predicted.bell) > 0.0
