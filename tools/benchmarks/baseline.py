"""The paper's planner written out in plain Python, as the yardstick for planning speed.

It folds the links from left to right, tries depths 0 to 6 of both protocols on each, prunes on fidelity,
time and cost as the paper does, and thins the frontier evenly to 32 points.
"""

import math
from typing import NamedTuple

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.topology import Route
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import circuit_named
from apcd.protocol.plans.maps import Bell

_WIDTH = 32
_MOST_ROUNDS = 6


class Candidate(NamedTuple):
    state: Bell
    generation_s: float
    swaps_s: float
    cost: float
    log_success: float
    choices: tuple[object, ...]

    @property
    def time_s(self) -> float:
        return self.generation_s + self.swaps_s


def plan(route: Route, target: float) -> Candidate:
    """The candidate with the most goodput, or the closest to the target."""
    frontier = _options(route.links[0])
    behind_km = route.links[0].length_km
    for before, link in zip(route.links, route.links[1:], strict=False):
        options, swap = _options(link), _swap(before, link, behind_km)
        frontier = _pruned([_swapped(left, right, swap) for left in frontier for right in options])
        behind_km += link.length_km
    if feasible := [each for each in frontier if each.state[0] >= target]:
        return max(feasible, key=lambda each: each.log_success - math.log(each.time_s))
    return max(frontier, key=lambda each: each.state[0])


def _gates(link: Link, counts: tuple[int, int, int]) -> tuple[float, float]:
    seconds = counts[0] * link.t_1q_s + counts[1] * link.t_2q_s + counts[2] * link.t_meas_s
    return maps.gate_reliability(link.p1, link.p2, link.p_meas, counts), seconds


def _options(link: Link) -> list[Candidate]:
    reliability, round_s = _gates(link, (2, 1, 1))
    round_s += 2.0 * link.length_km / FIBRE_KM_PER_S
    mean_s = link.attempt_time_s / link.attempt_success
    options = [Candidate(link.state, mean_s, 0.0, 1.0, 0.0, ())]
    for method in (circuit_named("dejmps"), circuit_named("bbpssw")):
        state, success = link.state, 1.0
        for rounds in range(1, _MOST_ROUNDS + 1):
            state, chance = method.purify(state, state)
            state = maps.depolarize(state, reliability**2 * math.exp(-round_s / link.t2_s))
            success *= chance
            seconds = 2**rounds * mean_s + rounds * round_s
            options.append(
                Candidate(state, seconds, 0.0, 2**rounds / success, math.log(success), (method, rounds))
            )
    return options


class _Swap(NamedTuple):
    reliability: float
    seconds: float
    log_success: float
    t2_s: float


def _swap(before: Link, link: Link, behind_km: float) -> _Swap:
    (left_kept, left_s), (right_kept, right_s) = _gates(before, (2, 1, 2)), _gates(link, (2, 1, 2))
    seconds = max(left_s, right_s) + max(behind_km, link.length_km) / FIBRE_KM_PER_S
    return _Swap(min(left_kept, right_kept), seconds, math.log(min(before.p_bsm, link.p_bsm)), link.t2_s)


def _swapped(left: Candidate, right: Candidate, swap: _Swap) -> Candidate:
    dwell_s = abs(left.generation_s - right.generation_s) + swap.seconds
    kept = swap.reliability * math.exp(-dwell_s / swap.t2_s)
    return Candidate(
        maps.depolarize(maps.swap(left.state, right.state), kept),
        max(left.generation_s, right.generation_s),
        left.swaps_s + swap.seconds,
        left.cost + right.cost,
        left.log_success + right.log_success + swap.log_success,
        (left.choices, right.choices),
    )


def _pruned(candidates: list[Candidate]) -> list[Candidate]:
    kept: list[Candidate] = []
    for new in sorted(candidates, key=lambda each: (-each.state[0], each.time_s, each.cost)):
        if not any(old.time_s <= new.time_s and old.cost <= new.cost for old in kept):
            kept.append(new)
    if len(kept) <= _WIDTH:
        return kept
    return [kept[i * (len(kept) - 1) // (_WIDTH - 1)] for i in range(_WIDTH)]
