"""Figure 8: the time that planning takes on this machine."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from apcd.protocol.plans.plan import ModelName, Plan
from apcd.terminal import format_seconds
from apcd.tools.figures.setup import chain, finding, per_model, plan_path, sweep
from apcd.tools.figures.sheet import Curves, Series, Sheet

_LENGTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
_REQUESTS = (1, 4, 8, 16, 32, 64)
_CALLS = 3  # One call is noisy, and more make the longest chains slow to draw.
_CPU = "CPU time (s)"


class _Timed(NamedTuple):
    seconds: float
    plan: Plan


def planning_time(lengths: Sequence[int] = _LENGTHS) -> Sheet:
    sweep(_timed, [2])  # The first call loads the kernels.
    chains = sweep(_timed, lengths)
    batches = sweep(lambda requests, model: _timed(1, model, requests), _REQUESTS)
    planning = per_model(chains, lambda timed: timed.seconds)
    makespans = [
        Series(f"time to one pair, {model} model", list(map(_makespan_s, runs)), "dashed", colour)
        for colour, (model, runs) in enumerate(chains.items())
    ]
    per_link = per_model(chains, lambda timed: timed.seconds / len(timed.plan.links))
    together = per_model(batches, lambda timed: timed.seconds)

    def longest_feasible(model: ModelName) -> str:
        return f"{max(len(timed.plan.links) for timed in chains[model] if timed.plan.feasible):,} links"

    by_length = partial(Curves, x_label="links", x=lengths, log_x=True, log_y=True)
    return Sheet(
        "8. Planning time: links of 8 km, F0 = 0.88, errors 0.0001, T2 = 1 s, target 0.85",
        [
            [
                by_length("(a) one chain", y_label=_CPU, series=planning),
                Curves("(b) one-link requests", "requests", _CPU, _REQUESTS, together),
            ],
            [
                by_length(
                    "(c) against feasible plans' makespan", y_label="seconds", series=planning + makespans
                ),
                by_length("(d) per link", y_label=_CPU, series=per_link),
            ],
        ],
        [
            finding(
                f"planning {lengths[-1]:,} links",
                "6 to 7 s for 1,000",
                lambda model: format_seconds(chains[model][-1].seconds),
            ),
            finding("longest feasible chain of those timed", "not given", longest_feasible),
        ],
    )


def _timed(links: int, model: ModelName, requests: int = 1) -> _Timed:
    """The mean of a few calls, each with empty caches. No two links are equal, or one would stand for all."""
    route = chain(links, length_km=8, f0=0.88, t2_s=1.0, p1=1e-4, p2=1e-4, p_meas=1e-4)
    unequal = [link.updated({"f0": 0.88 + 1e-9 * index}) for index, link in enumerate(route.links)]
    route = route._replace(links=tuple(unequal))
    start = time.process_time()
    plans = [plan_path(route, 0.85, model) for _ in range(_CALLS * requests)]
    return _Timed((time.process_time() - start) / _CALLS, plans[0])


def _makespan_s(timed: _Timed) -> float:
    return (timed.plan.feasible and timed.plan.predicted.makespan_s) or math.nan
