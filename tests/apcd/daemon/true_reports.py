"""What a plan really gives on some hardware, and synthetic reports that are drawn from that."""

import msgspec

from apcd.core.belief.counts import BASES, contrast, error_rates
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans.plan import Plan

_TESTS_A_BASIS, _SECONDS = 2000, 30


def truly(update, route, options=None):
    steps = msgspec.convert(update.plan, Plan).steps
    return path_model(route, steps, options or PlannerOptions()).predict(route.links, 0.0)


def drawn_report(update, route, rng):
    """The keywords of ``send_delivered``."""
    true, left, counts = truly(update, route), contrast(route.links[0], route.links[-1]), {}
    for basis, rate in zip(BASES, error_rates(true.bell), strict=True):
        wrong = int(rng.binomial(_TESTS_A_BASIS, 0.5 - (0.5 - rate) * left))
        counts[basis] = (wrong if basis == "yy" else _TESTS_A_BASIS - wrong, _TESTS_A_BASIS)
    pairs = int(rng.poisson(true.rate_hz * _SECONDS))
    return {"steps_version": update.steps_version, "seconds": _SECONDS, "pairs": pairs, "counts": counts}
