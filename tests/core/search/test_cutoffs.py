"""The cut-offs that the planner chooses, against a scan and against execution."""

import itertools
import random

import numpy as np
import pytest

from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.steps import Generate, Swap
from apcd.tools.benchmarks import chains
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain, planned

OPTIONS = PlannerOptions()


def swaps(cutoffs):
    raw = [Generate(f"l{i}") for i in range(len(cutoffs) + 1)]
    if len(cutoffs) == 1:
        return [[*raw, Swap(node="n1", left=0, right=1, cutoff_s=cutoffs[0])]]
    inner, outer = cutoffs
    return [
        [
            *raw,
            Swap(node="n1", left=0, right=1, cutoff_s=inner),
            Swap(node="n2", left=3, right=2, cutoff_s=outer),
        ],
        [
            *raw,
            Swap(node="n2", left=1, right=2, cutoff_s=inner),
            Swap(node="n1", left=0, right=3, cutoff_s=outer),
        ],
    ]


@pytest.mark.parametrize("links", [2, 3])
@pytest.mark.parametrize("wait_per_t2", [0.01, 0.1, 1, 10, 100, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_no_scanned_cutoff_beats_the_planner(links, wait_per_t2, seed):
    chance = random.Random(seed)
    t2_s, noise = 0.1 / wait_per_t2, chance.choice(["dephasing", "depolarizing"])
    hops = (
        {"efficiency": 1e-5 * chance.uniform(0.6, 1.6), "f0": chance.uniform(0.95, 0.99)}
        for _ in range(links)
    )
    route = chain(*hops, attempt_s=1e-6, t2_s=t2_s, memory_noise=noise, memory_qubits=1)
    scan = [None, *np.geomspace(0.02, 6, 60 if links == 2 else 16) * min(t2_s, 0.1)]
    plans = [steps for cutoffs in itertools.product(scan, repeat=links - 1) for steps in swaps(cutoffs)]
    found = [path_model(route, steps, OPTIONS).predict(route.links, 0.0) for steps in plans]
    worst, best = max(found[0].fidelity, 0.55), max(each.fidelity for each in found)
    target = worst + chance.uniform(0.2, 0.9) * (best - worst)
    to_beat = max(each.rate_hz for each in found if each.fidelity >= target)
    assert planned(route, target).predicted.goodput_hz >= 0.97 * to_beat


def test_a_wait_of_many_lifetimes_is_cut_short():
    route = chain({}, {}, length_km=50, efficiency=0.01, f0=0.95, t2_s=0.01)
    plan = planned(route, 0.8)
    measured = simulate(route, plan.steps, OPTIONS, pairs=20_000, seed=0)
    assert plan.feasible and measured.fidelity > 0.8 - 4 * measured.fidelity_se
    assert measured.rate_hz == pytest.approx(plan.predicted.rate_hz, abs=4 * measured.rate_hz_se)


def very_unequal(chance, links):
    def link():
        errors = np.array([chance.random() for _ in range(3)])
        return {
            "length_km": chance.choice((0, chance.uniform(2, 40))),
            "efficiency": chance.choice((0.05, 0.5, 1.0)),
            "attempt_s": chance.choice((1e-4, 1e-3)),
            "bell": ((f0 := chance.uniform(0.88, 0.98)), *(errors / errors.sum() * (1 - f0)).tolist()),
            "t2_s": 10 ** chance.uniform(-2, 0.5),
            "memory_noise": chance.choice(("dephasing", "depolarizing")),
            "p_bsm": chance.choice((0.5, 1.0)),
            "memory_qubits": chance.choice((1, 2, 3, 8)),
        }

    return chain(*(link() for _ in range(links))), chance.uniform(0.75, 0.92)


def fast_dephasing(chance, links):
    route, request = chains.hard(chance, links)
    return route, request.target_fidelity


@pytest.mark.parametrize("draw", [very_unequal, fast_dephasing])
def test_plans_for_hard_chains_execute_as_predicted(draw):
    chance, executed = random.Random(0), 0
    while executed < 20:
        route, target = draw(chance, chance.randint(2, 5))
        plan = planned(route, target)
        if plan.feasible and plan.predicted.raw_pairs < 200:
            run, executed = simulate(route, plan.steps, OPTIONS, pairs=10_000, seed=0), executed + 1
            assert plan.predicted.rate_hz == pytest.approx(
                run.rate_hz, abs=0.02 * run.rate_hz + 3 * run.rate_hz_se
            )
            assert plan.predicted.fidelity == pytest.approx(run.fidelity, abs=0.001 + 3 * run.fidelity_se)


@pytest.mark.parametrize("attempts_us", [(96, 54), (100, 50), (100, 61.7), (30, 200)])
@pytest.mark.parametrize("success", [1.0, 0.3, 0.01])
@pytest.mark.parametrize("cutoff_us", [41, 50, 170])
def test_a_short_cutoff_sees_how_the_attempts_of_two_links_line_up(attempts_us, success, cutoff_us):
    hops = (
        {"attempt_s": us * 1e-6, "efficiency": p} for us, p in zip(attempts_us, (success, 0.3), strict=True)
    )
    route = chain(*hops, length_km=0, t2_s=1e-3, f0=0.98, memory_noise="depolarizing")
    (steps,) = swaps([cutoff_us * 1e-6])
    predicted = path_model(route, steps, OPTIONS).predict(route.links, 0.0)
    left, right = (np.arange(1, n) for n in (3000, 80))
    chance = np.outer(success * (1 - success) ** (left - 1), 0.3 * 0.7 ** (right - 1))
    left, right = left[:, None] * attempts_us[0], right * attempts_us[1]
    wait = abs(left - right)
    passes = chance * (wait <= cutoff_us + 1e-6)
    try_us = (chance * (np.minimum(left, right) + np.minimum(wait, cutoff_us))).sum()
    assert predicted.rate_hz == pytest.approx(1e6 * passes.sum() / try_us, rel=0.005, abs=1e-9)
    if passes.any():
        kept = (passes * np.exp(-wait * 1e-3)).sum() / passes.sum()
        assert predicted.fidelity == pytest.approx(0.25 + 0.75 * (2.92 / 3) ** 2 * kept, abs=1e-4)


def test_attempts_of_very_different_lengths_leave_every_time_positive():
    hops = [{"length_km": 1}, {"length_km": 0}, {"length_km": 50, "attempt_s": 1e-9, "f0": 0.95}]
    hops += [{"length_km": 1, "f0": 0.3}, {"length_km": 1000, "attempt_s": 1e-6}]
    common = {"memory_qubits": 1, "t2_s": 1, "p_bsm": 0.5, "t_2q_s": 1, "loss_db": 0, "f0": 0.99}
    route = chain(*hops, efficiency=1 - (1 - 10**-0.3) ** 2, **common)
    request = PathRequest(name="p", nodes=route.nodes, target_fidelity=1.0, objective="secret_key")
    plan = OneAtATimePlanner(PlannerOptions(max_rounds=0, gate_noise="circuit")).plan(route, request)
    assert not plan.feasible and plan.predicted.rate_hz < 1
