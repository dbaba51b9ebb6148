"""The executor and the predictor, against exact values, a plain executor and each other."""

import math
import random

import numpy as np
import pytest

from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.simulator.execution import simulate
from tests.helpers import chain
from tests.random_plans import random_chain, random_steps
from tests.reference_models import execute

OPTIONS = PlannerOptions()
LUMPED = PlannerOptions(gate_noise="lumped")
"""The plain executor's law."""


def two_links(cutoff_s=None):
    return [Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1, cutoff_s=cutoff_s)]


FOUR_LINKS = [
    *two_links(),
    Generate("l2"),
    Generate("l3"),
    Swap(node="n3", left=3, right=4),
    Swap(node="n2", left=2, right=5),
]
TENTH = {"efficiency": 0.1, "f0": 0.9625, "t2_s": 0.1, "p_bsm": 0.5}
UNEQUAL = [
    {"efficiency": p, "f0": f0, "t2_s": 0.2, "p_bsm": 0.75} for p, f0 in ((0.3, 0.9775), (0.05, 0.925))
]

# Computed with the evaluator of Li, Coopmans and Elkouss (BoxiLi/repeater-cut-off-optimization at c9245ed).
EXACT = [
    ([{"efficiency": 0.5, "f0": 0.9625, "t2_s": 0.02}] * 2, two_links(), 375.0, 0.884906389),
    ([TENTH] * 2, two_links(), 33.928571429, 0.868313802),
    ([TENTH] * 2, two_links(0.005), 24.095024057, 0.910531377),
    (UNEQUAL, two_links(), 36.858190709, 0.852871824),
    ([TENTH | {"f0": 0.985, "t2_s": 0.4}] * 4, FOUR_LINKS, 11.790008571, 0.870176307),
]


def predicted(route, steps, options=OPTIONS):
    return path_model(route, steps, options).predict(route.links, 0.0)


@pytest.mark.parametrize(("links", "steps", "rate_hz", "fidelity"), EXACT)
def test_exact_values(links, steps, rate_hz, fidelity):
    route = chain(*links, attempt_s=1e-3, memory_noise="depolarizing")
    measured, prediction = simulate(route, steps, OPTIONS, pairs=100_000, seed=1), predicted(route, steps)
    assert measured.rate_hz == pytest.approx(rate_hz, abs=4 * measured.rate_hz_se)
    assert measured.fidelity == pytest.approx(fidelity, abs=4 * measured.fidelity_se)
    assert prediction.rate_hz == pytest.approx(rate_hz, rel=1e-3)
    assert prediction.fidelity == pytest.approx(fidelity, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_executor_agrees_with_a_plain_one(seed):
    chance = random.Random(seed)
    route = random_chain(chance, 1 + seed % 3, t2_s=0.003 * (1 + seed))
    steps = random_steps(chance, route, cutoffs=True)
    runs = np.array(
        [(state[0], seconds) for state, seconds, _ in (execute(route, steps, chance) for _ in range(1500))]
    )
    means, errors = runs.mean(axis=0), runs.std(axis=0) / math.sqrt(len(runs))
    measured = simulate(route, steps, LUMPED, pairs=50_000, seed=seed)
    assert measured.fidelity == pytest.approx(means[0], abs=4 * errors[0] + 1e-9)
    assert 1 / measured.rate_hz == pytest.approx(means[1], abs=4 * errors[1])


def test_with_no_chance_involved_all_three_agree_to_rounding():
    route = random_chain(random.Random(1), 3, efficiency=1.0, loss_db=0.0, p_bsm=1.0)
    steps = [*two_links(), Generate("l2"), Swap(node="n2", left=2, right=3)]
    state, seconds, _ = execute(route, steps, random.Random(0))
    for figures in (simulate(route, steps, LUMPED, pairs=2, seed=0), predicted(route, steps, LUMPED)):
        assert (*figures.bell, figures.rate_hz) == pytest.approx((*state, 1 / seconds))


@pytest.mark.parametrize("cutoffs", [False, True])
def test_predictions_of_random_plans_hold(cutoffs):
    chance, errors = random.Random(cutoffs), []
    for _ in range(60):
        route = random_chain(chance, chance.randint(1, 4))
        steps = random_steps(chance, route, cutoffs)
        prediction, measured = predicted(route, steps), simulate(route, steps, OPTIONS, pairs=20_000, seed=0)
        errors.append(
            (
                abs(prediction.rate_hz / measured.rate_hz - 1) / 0.03,
                abs(prediction.fidelity - measured.fidelity) / 0.002,
            )
        )
    assert np.percentile(np.max(errors, axis=1), 95) < 1


def test_a_cut_off_pump_follows_its_closed_form():
    p, attempts, decay = 0.2, 3, math.exp(-0.1)
    route = chain({"efficiency": p, "attempt_s": 1.0, "f0": 1.0, "t2_s": 10.0}, memory_noise="depolarizing")
    steps = [Generate("l0"), Purify(keep=0, sacrifice=0, cutoff_s=float(attempts))]
    in_time = 1 - (1 - p) ** attempts
    kept = sum(p * (1 - p) ** (n - 1) * decay**n for n in range(1, attempts + 1)) / in_time
    success = in_time * (1 + kept) / 2
    expected = (success / (1 / p + in_time / p), (1 + 3 * kept) / (2 + 2 * kept))
    prediction, measured = predicted(route, steps), simulate(route, steps, OPTIONS, pairs=100_000, seed=0)
    assert (prediction.rate_hz, prediction.fidelity) == pytest.approx(expected)
    assert prediction.raw_pairs == pytest.approx((1 + in_time) / success)
    assert (measured.rate_hz, measured.fidelity) == pytest.approx(expected, rel=0.01)


def test_the_spread_of_a_raw_pair_is_geometric():
    route = chain({"efficiency": 0.01, "attempt_s": 1.0, "f0": 0.9})
    measured = simulate(route, [Generate("l0")], OPTIONS, pairs=100_000, seed=0)
    waits = measured.waiting_time_s
    assert (waits.sd, waits.p50, waits.p95) == pytest.approx((99.5, 69, 299), rel=0.02)
    assert measured.rate_hz_se == pytest.approx(0.01 * 0.995 / math.sqrt(100_000), rel=0.03)


def test_a_seed_fixes_the_result_and_progress_adds_up():
    route, done = chain(*UNEQUAL), []
    first = simulate(route, two_links(), OPTIONS, pairs=30_000, seed=7, advance=done.append)
    assert first == simulate(route, two_links(), OPTIONS, pairs=30_000, seed=7)
    assert first != simulate(route, two_links(), OPTIONS, pairs=30_000, seed=8)
    assert len(done) > 1 and sum(done) == 30_000


def test_a_plan_whose_inputs_can_never_meet_is_given_up():
    # One side is always ready on a whole second, the other always on a half.
    route = chain({"t_2q_s": 0.5}, {}, {}, attempt_s=1.0, efficiency=0.5, f0=0.99)
    steps = [*two_links(), Generate("l2"), Swap(node="n2", left=2, right=3, cutoff_s=0.4)]
    with pytest.raises(InputError, match="cutoff_s of step 4"):
        simulate(route, steps, OPTIONS, pairs=2, seed=0)


def predicted_and_measured(route, steps):
    predicted = path_model(route, steps, OPTIONS).predict(route.links, 0.0)
    return predicted, simulate(route, steps, OPTIONS, pairs=100_000, seed=0)


def test_a_slow_sacrifice_is_known_to_be_a_poor_one():
    route = chain({"loss_db": 10, "t2_s": 0.004}, {"loss_db": 20}, f0=0.99, attempt_s=1e-5)
    swapped = (Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1))
    predicted, measured = predicted_and_measured(route, (*swapped, Purify(keep=2, sacrifice=2)))
    assert predicted.fidelity == pytest.approx(measured.fidelity, abs=0.002)
    assert predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.012)


def test_a_cut_off_on_an_input_that_is_itself_cut_off_is_predicted():
    route = chain(
        {"loss_db": 6.5}, {"loss_db": 3, "attempt_s": 1e-5}, {"loss_db": 21}, f0=0.99, attempt_s=1.6e-4
    )
    left = (Generate("l0"), Purify(keep=0, sacrifice=0), Purify(keep=1, sacrifice=1))
    right = (Generate("l1"), Generate("l2"), Swap(node="n2", left=3, right=4, cutoff_s=0.0095))
    steps = (*left, *right, Swap(node="n1", left=2, right=5, cutoff_s=0.0018))
    predicted, measured = predicted_and_measured(route, steps)
    assert predicted.rate_hz == pytest.approx(measured.rate_hz, rel=0.03)
