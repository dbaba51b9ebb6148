"""The paper's planner, against brute force over a plain transcription of its model."""

import math
import random
from functools import cache
from itertools import product

import numba
import numpy as np
import pytest

from apcd.core.kernels.records import rows_of
from apcd.core.models.paper import maximum
from apcd.core.models.paper.choices import PER_ROUND, chain_choices, chain_steps, static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap, depth
from tests.helpers import chain, planned
from tests.random_plans import random_chain
from tests.reference_models import expected_maximum, paper_figures

FIDELITY, TIME, SUCCESS, COST = range(4)
COMPILED = numba.njit(lambda rows: maximum.expected_maximum(rows))


def choices_up_to(rounds):
    return [("dejmps", 0), *product(("dejmps", "bbpssw"), range(1, rounds + 1))]


@cache
def small_case(seed, generation_time):
    """A route, its options, and the figures of every plan."""
    links, endings = 1 + seed % 3, seed % 3 and seed % 2
    route = random_chain(random.Random(seed), links)
    options = {
        "model": "paper",
        "max_rounds": 3,
        "end_to_end_rounds": endings,
        "generation_time": generation_time,
    }
    plans = product(product(choices_up_to(3), repeat=links), choices_up_to(endings))
    return route, options, np.array([paper_figures(route.links, *plan, generation_time) for plan in plans])


def figures(predicted):
    return (predicted.fidelity, predicted.makespan_s, predicted.success_probability, predicted.raw_pairs)


@pytest.mark.parametrize("generation_time", ["expected_max", "max", "sum"])
@pytest.mark.parametrize("seed", range(6))
def test_every_objective_equals_brute_force(seed, generation_time):
    route, options, every = small_case(seed, generation_time)
    for fraction in (0.0, 0.4, 0.8, 0.99):
        target = every[0, FIDELITY] + fraction * (every[:, FIDELITY].max() - every[0, FIDELITY]) - 1e-9
        feasible = every[every[:, FIDELITY] >= target]
        best = {
            name: planned(route, target, name, **options) for name in ("goodput", "time", "cost", "pareto")
        }
        assert best["goodput"].predicted.goodput_hz == pytest.approx(
            max(feasible[:, SUCCESS] / feasible[:, TIME])
        )
        for name, columns in (("time", [TIME, COST]), ("cost", [COST, TIME])):
            expected = min(
                feasible[:, columns].tolist(), key=lambda point: (float(f"{point[0]:.10g}"), point[1])
            )
            assert np.array(figures(best[name].predicted))[columns] == pytest.approx(expected)
        front = []
        for time, cost in sorted((float(f"{time:.10g}"), cost) for time, cost in feasible[:, [TIME, COST]]):
            if not front or cost < front[-1][1] * (1 - 1e-9):
                front.append((time, cost))
        found = [(each.predicted.makespan_s, each.predicted.raw_pairs) for each in best["pareto"].frontier]
        np.testing.assert_allclose(found, front, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_an_unreachable_target_gets_the_closest_plan(seed):
    route, options, every = small_case(seed, "expected_max")
    plan = planned(route, 1.0, **options)
    assert (plan.feasible, plan.predicted.goodput_hz) == (False, 0.0)
    assert plan.predicted.fidelity == pytest.approx(every[:, FIDELITY].max())
    assert path_model(route, plan.steps, PlannerOptions(**options)).assess(plan, route.by_name) == plan


@pytest.mark.parametrize("width", [2, 8, None])
@pytest.mark.parametrize("links", [3, 7, 40])
def test_it_is_never_worse_than_a_static_policy(links, width):
    route = random_chain(random.Random(links), links, t2_s=20.0, p1=1e-5, p2=1e-4, p_meas=1e-4)
    options = PlannerOptions(model="paper")
    for protocol, rounds in choices_up_to(6):
        static = path_model(route, static_steps(route, protocol, rounds), options).predict(route.links, 0.0)
        plan = planned(route, static.fidelity - 1e-9, model="paper", frontier_width=width)
        assert plan.feasible and plan.predicted.log10_rate_hz >= static.log10_rate_hz - 1e-9


def test_thinning_keeps_near_the_optimum():
    route = random_chain(random.Random(3), 20, t2_s=5.0, p1=1e-5, p2=1e-4, p_meas=1e-4)
    usual, wide = (planned(route, 0.8, model="paper", frontier_width=width) for width in (None, 400))
    assert usual.predicted.goodput_hz > 0.7 * wide.predicted.goodput_hz > 0


def test_a_long_path_neither_underflows_nor_recurses():
    route = chain(*[{}] * 3000, length_km=1, f0=0.99, p_bsm=0.5)
    plan = planned(route, 0.9, model="paper")
    assert plan.feasible and plan.predicted.rate_hz == 0.0
    assert -1100 < plan.predicted.log10_rate_hz < 2999 * math.log10(0.5) + 4


@pytest.mark.parametrize("f0", [0.85, 0.88])
def test_a_raw_pair_meets_a_target_equal_to_it(f0):
    assert planned(chain({"f0": f0, "t2_s": 0.1, "length_km": 15}), f0, model="paper").steps == (
        Generate("l0"),
    )


def test_the_local_floor_binds_every_link():
    route = chain({"f0": 0.85}, {"f0": 0.99})
    plan = planned(route, 0.5, model="paper", min_link_fidelity=0.95)
    assert [choice // PER_ROUND for choice in chain_choices(plan.steps)[0]] == [2, 0]
    unmet = planned(route, 0.5, model="paper", min_link_fidelity=0.95, max_rounds=1)
    assert not unmet.feasible and "min_link_fidelity" in unmet.reason


@pytest.mark.parametrize(
    ("link", "protocol", "deepest"),
    [
        ({"f0": 0.85}, "dejmps", 6),
        ({"f0": 0.85, "p2": 0.01}, "bbpssw", 2),
        ({"bell": (0.85, 0.01, 0.01, 0.13), "p2": 0.01}, "dejmps", 2),
    ],
)
def test_the_heuristic_policy_goes_by_the_noise(link, protocol, deepest):
    steps = planned(chain(link), 1.0, model="paper", policy="heuristic").steps
    assert {step.protocol for step in steps[1:]} == {protocol}
    assert deepest - 1 <= depth(steps) <= deepest


@pytest.mark.parametrize(
    ("offsets", "slots", "successes", "tolerance"),
    [
        ([0, 0.3, 0.1], [1, 0.7, 2.1], [0.3, 0.1, 0.9], 1e-9),
        ([0] * 50, [1] * 50, [0.6] * 50, 1e-9),
        ([0, 5], [1, 1], [1, 1], 1e-9),
        ([0, 0], [1, 1.7], [1e-4, 3e-4], 1e-4),
        (np.linspace(0, 1, 200), np.linspace(1, 2, 200), np.linspace(0.4, 0.7, 200), 1e-3),
    ],
)
def test_the_expected_maximum(offsets, slots, successes, tolerance):
    times = rows_of(maximum.Time, [(*each, 0, 0, 0) for each in zip(offsets, slots, successes, strict=True)])
    assert COMPILED(times) == pytest.approx(expected_maximum(offsets, slots, successes), rel=tolerance)


def test_two_equal_links_wait_as_the_closed_form_says():
    plan = planned(chain({}, {}, efficiency=0.1, attempt_s=1.0, f0=0.99), 0.5, model="paper")
    assert plan.predicted.makespan_s == pytest.approx(2 / 0.1 - 1 / (1 - 0.9**2))


def test_a_very_lossy_link_after_a_good_one_is_not_summed_attempt_by_attempt():
    plan = planned(chain({}, {"loss_db": 120.0}, attempt_s=1.0, f0=0.99), 0.5, model="paper")
    assert plan.predicted.makespan_s == pytest.approx(1e12)


def test_choices_survive_a_trip_through_steps():
    route = chain({}, {}, {}, f0=0.9)
    choices = [2 * PER_ROUND, 0, PER_ROUND + 3]
    assert chain_choices(chain_steps(route, choices, PER_ROUND)) == (choices, PER_ROUND)


@pytest.mark.parametrize(
    "ending",
    [
        [Swap(node="n2", left=1, right=2), Swap(node="n1", left=0, right=3)],
        [Swap(node="n1", left=0, right=1, cutoff_s=1.0), Swap(node="n2", left=3, right=2)],
        [Swap(node="n1", left=0, right=1), Purify(keep=3, sacrifice=3), Swap(node="n2", left=4, right=2)],
    ],
)
def test_the_model_refuses_plans_outside_its_space(ending):
    steps = [Generate("l0"), Generate("l1"), Generate("l2"), *ending]
    with pytest.raises(InputError, match=r"step \d: the paper's model"):
        path_model(chain({}, {}, {}, f0=0.9), steps, PlannerOptions(model="paper"))
