"""How much of a running request's time is worth spending on its doubt, and on what.

Each way of measuring shrinks the variance of the plan's fidelity at a rate that the belief can foresee.
The doubt costs the request its ``regret`` for as long as it lasts. So a second is well spent while it takes
enough off that cost over the time to come.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from apcd.core.belief.counts import BASES
from apcd.core.belief.experiments import Expected
from apcd.core.belief.learner import Learner
from apcd.core.belief.variables import Key
from apcd.core.engine.measuring.probes import Job, Slots, jobs, power_of_two, window_s
from apcd.core.engine.search import Doubt
from apcd.core.network.link import Link
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.wire.measuring import Testing

TIME_TO_COME_S = 1500.0
_SHARPNESS = 3  # Spending pays most when it is early, so it falls off fast once it no longer pays in full.
_LEAST_REGRET, _MOST_REGRET = 0.02, 0.3  # A search cannot see a plan that the doubt hides altogether.
LEAST_PART = 1.0 / 64.0  # Windows that are rarer come too late to be of use.
# So much is always tested, since only that finds a change: these parts, or else so many pairs a second.
_WATCHED_PAIRS, _WATCHED_RAW_PAIRS, _WATCHED_HZ = 1.0 / 64.0, 1.0 / 32.0, 4.0
_OVERDUE_PAIRS = 10.0
_SMALLEST_SPREAD = 0.005  # Of one test. No test is taken to be surer.


class Need(NamedTuple):
    testing: Testing
    window_s: float
    part: float
    """Of the time, for each of the probes."""
    probes: dict[str, Job]


def need_of(
    plan: AnyPlan,
    doubt: Doubt,
    learner: Learner,
    slots: Slots,
    probeable: Collection[str],
    most: float,
    now: float,
) -> Need:
    """``most`` is the largest part of the request's pairs that may be spent."""
    belief, rate_hz = learner.belief, plan.predicted.rate_hz
    links, window = [belief.links[name] for name in plan.links], window_s(plan.predicted.makespan_s or 0.0)
    raw_part = watched_part(links, most)
    tested = min(_WATCHED_PAIRS, power_of_two(_WATCHED_HZ / max(rate_hz, 1.0)), most / 3.0)
    most -= raw_part
    steps = {name: arm.steps for arm in plan.arms for name in arm.links}
    choices = {one.name: jobs(one, steps[one.name], window) for one in links if one.name in probeable}
    windows = slots.count([belief.links[name] for name in choices]) or 1
    tally = learner.tally_of(plan.path, plan.arms)
    if tally and tally.overdue > _OVERDUE_PAIRS:  # Only probes can tell which link has stopped.
        raw = {name: own[0] for name, own in choices.items()}
        return Need(Testing(test_fraction=tested, link_test_fraction=raw_part), window, most / windows, raw)

    covariances = belief.covariances(doubt.slopes, now)
    variance = sum(slope * covariances[key] for key, slope in doubt.slopes.items())
    best, by_probes, by_tests = {}, 0.0, 0.0
    for name, own in choices.items() if variance else ():
        gains = {}
        for job in own:
            expected = learner.probe(name, job.steps, job.hold_s).expected(belief.links, belief.network)
            gains[job] = _gain(expected, covariances, parities=True) * job.pairs_hz(expected.rate_hz or 1e-9)
        best[name] = max(gains, key=gains.__getitem__)
        by_probes += gains[best[name]] / windows
    if variance and plan.kind == "path":
        expected = learner.delivery(plan.path, plan.arms[0]).expected(belief.links, belief.network)
        by_tests = rate_hz * _gain(expected, covariances, -2.0 / 3.0 * covariances[Key("lack", plan.path)])
    part = 0.0
    if gain := max(by_probes, by_tests):
        regret = min(max(doubt.regret, _LEAST_REGRET), _MOST_REGRET)
        worth = TIME_TO_COME_S * regret * gain / (2.0 * variance)
        spent = most * min(worth, 1.0) ** _SHARPNESS
        part, tested = (
            (spent / windows, tested) if gain == by_probes else (0.0, max(tested, _rounded_down(spent)))
        )
    return Need(Testing(test_fraction=tested, link_test_fraction=raw_part), window, _rounded_down(part), best)


def watched_part(links: Iterable[Link], most: float) -> float:
    """Of the raw pairs of a plan on these links."""
    slowest_s = max(link.raw_pair_s for link in links)
    return min(_WATCHED_RAW_PAIRS, power_of_two(_WATCHED_HZ * slowest_s), most / 3.0)


def _gain(
    expected: Expected, covariances: Mapping[Key, float], of_lack: float = 0.0, *, parities: bool = False
) -> float:
    """By how much one tested pair shrinks the variance. A plan's own parities come for free."""
    shared = expected.slopes @ np.array([covariances.get(key, 0.0) for key in expected.keys])
    shared[: len(BASES)] += of_lack
    chances = expected.chances
    each = shared**2 / np.maximum(chances * (1.0 - chances), _SMALLEST_SPREAD)
    rounds = each[len(BASES) :] / np.maximum(1.0 - chances[len(BASES) :], _SMALLEST_SPREAD)
    return float(each[: len(BASES)].mean() + parities * rounds.sum())


def _rounded_down(part: float) -> float:
    """To a power of two, or to nothing. The margin lets the largest part that is allowed be reached."""
    return float(2.0 ** math.floor(math.log2(1.1 * part))) if part >= LEAST_PART else 0.0
