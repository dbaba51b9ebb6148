"""How good plans are near the highest fidelity that the hardware allows."""

import random
from collections.abc import Iterator

import numpy as np
from msgspec import structs

from apcd.core.network.options import PlannerOptions
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import Plan
from apcd.tools.benchmarks import chains
from apcd.tools.benchmarks.accuracy import executed
from apcd.tools.benchmarks.chains import Case
from apcd.tools.benchmarks.figure import Figure

_ERRORS = (
    0.94,
    0.97,
    1.0,
    1.03,
    1.08,
    1.18,
    1.32,
    1.6,
)  # Times that of the plan closest to a hopeless target.
_WIDTHS = (None, 20, 128)
_OF_USE_HZ = 0.01  # Ever tighter cut-offs reach ever higher targets, at a pair in years.
_TWO_TO_ONE = PlannerOptions(protocols=("dejmps", "bbpssw", "epl"))


def run(quick: bool) -> Iterator[Figure]:
    chance = random.Random(0)
    cases = [chains.near_ceiling(chance, chance.randint(2, 5)) for _ in range(2 if quick else 20)]
    yield from _ladders("without double selection", cases, _TWO_TO_ONE)
    yield from _ladders("with it", cases, PlannerOptions())
    links = [chains.near_ceiling(chance, 1) for _ in range(30)]
    ratios = [
        (1.0 - _planned(case, PlannerOptions()).predicted.fidelity)
        / (1.0 - _planned(case, _TWO_TO_ONE).predicted.fidelity)
        for case in links
        if case[0].links[0].memory_qubits > 2
    ]
    yield Figure(
        "least error on one link, with it against without",
        f"median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}",
    )


def _planned(case: Case, options: PlannerOptions) -> Plan:
    return OneAtATimePlanner(options).plan(*case, diagnose=False)


def _ladders(name: str, cases: list[Case], options: PlannerOptions) -> Iterator[Figure]:
    rates, planned = [], []
    for route, request in cases:
        least = 1.0 - _planned((route, request), options).predicted.fidelity
        for error in _ERRORS:
            case = route, structs.replace(request, target_fidelity=1.0 - error * least)
            plans = [_planned(case, structs.replace(options, frontier_width=width)) for width in _WIDTHS]
            rates.append([plan.predicted.goodput_hz for plan in plans])
            if error == 1.0 and plans[0].feasible and plans[0].predicted.raw_pairs < 1000:
                planned.append((case, plans[0]))
    found = np.array(rates).reshape(len(cases), len(_ERRORS), -1)
    ours, best = found[..., 0], np.maximum.accumulate(found.max(axis=2), axis=1)
    higher, counted = np.maximum.accumulate(ours, axis=1), best > _OF_USE_HZ
    refused, slow, inverted = (
        each[counted].sum() for each in (ours == 0, ours < 0.8 * best, ours < 0.9 * higher)
    )
    yield Figure(
        f"{name}: of {counted.sum()} targets",
        f"{refused} refused, {slow} under 0.8 of the best rate",
        f"{inverted} over 10% slower than a higher target",
    )
    if planned:
        yield from executed(name, planned)
