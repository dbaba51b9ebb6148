"""What the arms of a star deliver, as arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.fusion import Number, correlations
from apcd.core.models.paper.choices import PER_ROUND, chain_choices
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans.plan import Alternative


class Pairs(NamedTuple):
    """In a batch, each array has the shape (arms, candidates)."""

    fidelity: Floats
    parity: Floats
    phase: Floats
    mean_s: Floats
    sd_s: Floats
    skew: Floats
    log_success: Floats
    raw_pairs: Floats


def tabulate(route: Route, alternatives: Sequence[Alternative], options: PlannerOptions) -> Floats:
    """The fields of ``Pairs`` as rows, with a column for each of one arm's alternatives."""
    columns = []
    for alternative in alternatives:
        predicted = alternative.predicted
        mean_s = predicted.makespan_s or 1.0  # The caller knows an arm that never delivers.
        sd_s, skew, log_success = predicted.makespan_sd_s or 0.0, predicted.makespan_skew or 0.0, 0.0
        if options.model == "paper":
            log_success = (predicted.log10_rate_hz or 0.0) * math.log(10.0) + math.log(mean_s)
            log_success -= sum(math.log(link.duty) for link in route.links)  # The star counts each link once.
            if options.generation_time == "expected_max":
                sd_s, skew = _papers_spread(route, alternative)
        timing = (mean_s, sd_s, skew, log_success, max(predicted.raw_pairs, 1.0))
        columns.append((predicted.fidelity, *correlations(*predicted.bell), *timing))
    return np.array(columns).T


def geometric_skew(failure: Number) -> Number:
    skew: Number = (1.0 + failure) / failure**0.5
    return skew


def _papers_spread(route: Route, alternative: Alternative) -> tuple[float, float]:
    """That of the most variable link, whose time the paper takes as 2^rounds times one geometric wait."""
    choices, ending = chain_choices(alternative.steps)
    spreads = []
    for link, choice in zip(route.links, choices, strict=True):
        mean_s = math.ldexp(link.raw_pair_s, choice // PER_ROUND + ending // PER_ROUND)
        failure = 1.0 - link.attempt_success
        spreads.append((mean_s * math.sqrt(failure), geometric_skew(failure) if failure else 0.0))
    return max(spreads)
