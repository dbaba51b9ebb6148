import itertools
import math
import random

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from apcd.core.models.cv.amplifiers import Amplifiers, Setting
from apcd.core.models.cv.request import CVRequest
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.planners.cv import GAIN_STEP, CVPlanner
from apcd.errors import InputError
from apcd.protocol.plans.cv import Amplify, Gaussify, Squeeze


def link(eta=0.7, **values):
    return Link(name="a-b", nodes=("a", "b"), f0=0.9, loss_db=abs(20 * math.log10(eta)), **values)


def request(**values):
    return CVRequest(**({"name": "cv", "link": "a-b", "squeezing": 1.2, "target_fidelity": 0.7} | values))


def planner(on, asked, model="operational"):
    return CVPlanner(asked, Network([on]), PlannerOptions(model=model))


def plan(on, asked, model="operational"):
    return planner(on, asked, model).plan({on.name: on})


def test_a_target_that_the_raw_state_meets_needs_no_amplifier():
    found = plan(link(attempt_s=1e-4), request())
    assert found.steps == (Squeeze(link="a-b", squeezing=1.2),)
    assert found.predicted.fidelity == approx(0.733405, abs=1e-6)
    assert found.predicted.goodput_hz == approx(1e4)
    assert (found.predicted.success_probability, found.predicted.raw_pairs) == (1, 1)


def test_a_fixed_gain_delivers_the_tabulated_values():
    found = plan(link(), request(target_fidelity=0.74, gain=1.2))
    assert found.steps[1] == Amplify(node="b", stages=1, gain=1.2, photon_cutoff=4)
    assert found.predicted.fidelity == approx(0.7444119985)
    assert found.predicted.success_probability == approx(0.4440065103)
    assert found.predicted.raw_pairs == approx(1 / 0.4440065103)
    assert not found.predicted.estimate


def test_a_low_cap_on_the_gain_is_made_up_by_stages():
    assert plan(link(), request(target_fidelity=0.744, max_gain=1.04)).steps[1].stages == 3


def test_the_envelope_has_the_papers_success_and_is_called_an_estimate():
    asked = request(target_fidelity=0.742, amplifier="envelope", gain=1.02, envelope_prefactor=0.5)
    found = plan(link(), asked)
    stages = found.steps[1].stages
    assert found.feasible and stages > 1
    assert found.predicted.success_probability == approx(0.5 * 1.02 ** (-2 * stages))
    assert found.predicted.estimate and "estimate" in found.describe()[-1]
    assert found.summary() == f"squeezed state, {stages} × gain 1.02 (estimate)"


def test_gaussification_is_used_where_the_amplifier_alone_falls_short():
    values = {"squeezing": 0.2, "photon_cutoff": 1, "max_gain": 4, "target_fidelity": 0.72}
    assert not plan(link(0.98), request(**values)).feasible
    asked = request(**values, max_gaussification_rounds=3)
    found = plan(link(0.98), asked)
    assert found.feasible and isinstance(found.steps[-1], Gaussify)
    cramped = link(0.98, memory_qubits=found.steps[-1].rounds)
    assert not plan(cramped, asked).feasible
    assert plan(cramped, asked, "paper").feasible


@pytest.mark.parametrize("model", ["operational", "paper"])
@pytest.mark.parametrize("seed", range(30))
def test_the_planner_matches_brute_force(model, seed):
    draw = random.Random(seed)
    on = link(draw.choice([1, draw.uniform(0.05, 1), draw.uniform(0.8, 1)]), length_km=10, t_2q_s=1e-6)
    values = {
        "squeezing": draw.uniform(0.05, 2),
        "amplifier": draw.choice(["truncated", "envelope"]),
        "photon_cutoff": draw.randint(1, 6),
        "max_gain": draw.choice([1.04, 1.2, 1.5]),
    }
    wanted = 0.05 * draw.random() ** 2
    target = min(plan(on, request(**values, target_fidelity=0)).predicted.fidelity + wanted, 1)
    assert_matches_brute_force(on, request(**values, target_fidelity=target), model)


@pytest.mark.parametrize("target", [0.66, 0.7, 0.73, 0.9])
def test_the_planner_matches_brute_force_with_gaussification(target):
    values = {"squeezing": 0.3, "photon_cutoff": 1, "max_gain": 1.6, "max_stages": 2}
    asked = request(**values, max_gaussification_rounds=2, target_fidelity=target)
    assert_matches_brute_force(link(0.95), asked, "operational")


def assert_matches_brute_force(on, asked, model):
    gains = np.arange(1 + GAIN_STEP, asked.max_gain + 1e-9, GAIN_STEP).round(6).tolist()
    grid = itertools.product(
        range(1, asked.max_stages + 1), gains, range(asked.max_gaussification_rounds + 1)
    )
    everything = list(
        map(Amplifiers(asked, on, model).predict, [Setting(), *itertools.starmap(Setting, grid)])
    )
    best = max((each.goodput_hz, each.fidelity) for each in everything if each.rate_hz)
    found = plan(on, asked, model).predicted
    # The planner adds no stage just because its grid of net gains happens to fall nearer the mark.
    assert found.goodput_hz == approx(best[0], rel=0.03)
    assert found.goodput_hz or found.fidelity == approx(best[1], abs=1e-3)


def test_the_rate_is_that_of_nodes_which_repeat_each_step():
    on = link(0.9, length_km=10, attempt_s=2e-5, t_2q_s=1e-5, t_meas_s=5e-6)
    model = Amplifiers(request(squeezing=0.4, photon_cutoff=1), on, "operational")
    first, second, third = (model.predict(Setting(2, 1.3, rounds)) for rounds in range(3))
    chances = [
        first.success_probability,
        second.success_probability / first.success_probability,
        third.success_probability / second.success_probability,
    ]
    draw = np.random.default_rng(1)

    def make(rounds):
        """(seconds, squeezed states) until a success."""
        spent = np.zeros(2)
        for _ in range(draw.geometric(chances[rounds])):
            spent += make(rounds - 1) + make(rounds - 1) + (6.5e-5, 0) if rounds else (1e-4, 1)
        return spent

    seconds, states = np.mean([make(2) for _ in range(3000)], axis=0)
    assert (third.rate_hz, third.raw_pairs) == approx((1 / seconds, states), rel=0.04)


def test_the_papers_rate_is_success_over_one_try():
    on = link(length_km=10, attempt_s=2e-5, t_2q_s=1e-5)
    found = plan(on, request(target_fidelity=0.74, gain=1.2), "paper").predicted
    assert found.makespan_s == approx(2e-5 + 1e-5 + 1e-4)
    assert found.goodput_hz == approx(0.4440065103 / 1.3e-4)


@pytest.mark.parametrize(
    ("on", "values", "words"),
    [
        (link(up=False), {}, "link 'a-b' is down"),
        (link(0.3), {}, "limited by the loss of link 'a-b', 10.5 dB"),
        (link(), {"squeezing": 0.1, "target_fidelity": 0.9}, "limited by squeezing 0.1"),
        (link(), {"amplifier": "envelope", "target_fidelity": 0.8}, "an ideal amplifier, 1.2755"),
    ],
)
def test_an_infeasible_plan_names_its_limit(on, values, words):
    found = plan(on, request(**values))
    assert not found.feasible and found.predicted.goodput_hz == 0
    assert words in found.reason


def test_a_plan_is_assessed_on_new_values():
    asked = request(target_fidelity=0.598, amplifier="envelope")
    on = link(0.33)
    planning = planner(on, asked)
    found = planning.plan({"a-b": on})
    assert found.feasible and len(found.steps) == 2
    assert planning.assess(found, {"a-b": on}) == found
    assert "misses the target" in planning.assess(found, {"a-b": link(0.3)}).reason
    assert "down" in planning.assess(found, {"a-b": link(0.33, up=False)}).reason


def test_less_loss_can_put_an_envelopes_gain_beyond_its_limit():
    on = link(0.3)
    planning = planner(on, request(squeezing=1.0, target_fidelity=1, amplifier="envelope", gain=1.1))
    found = planning.plan({"a-b": on})
    steep = replace(found, steps=(found.steps[0], Amplify(node="b", stages=4, gain=1.1, photon_cutoff=None)))
    assert planning.assess(steep, {"a-b": on}).predicted.rate_hz > 0
    later = planning.assess(steep, {"a-b": link(0.99)})
    assert later.predicted.rate_hz == 0 and "beyond the physical limit" in later.reason


@pytest.mark.parametrize("squeezing", [0.001, 3])
@pytest.mark.parametrize("eta", [1e-15, 1])
@pytest.mark.parametrize(
    "values",
    [
        {"amplifier": "envelope"},
        {"photon_cutoff": 12},
        {"gain": 10, "photon_cutoff": 12},
        {"max_gaussification_rounds": 3, "photon_cutoff": 2},
    ],
)
def test_extreme_requests_give_finite_plans(squeezing, eta, values):
    asked = request(squeezing=squeezing, target_fidelity=1, max_gain=10, max_stages=16, **values)
    found = plan(link(eta), asked).predicted
    assert 0.5 - 1e-9 < found.fidelity < 1
    assert 0 < found.success_probability <= 1
    assert 0 < found.rate_hz < math.inf


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"gain": 0.9}, "gain must be a number from 1 to 10, not 0.9"),
        ({"max_gain": 0.5}, "max_gain must be a number from 1 to 10"),
        ({"squeezing": -1}, "squeezing must be a number from"),
        ({"amplifier": "ideal"}, 'one of "envelope", "truncated"'),
        ({"link": "a_b"}, "there is no link 'a_b'; did you mean 'a-b'"),
        ({"amplifier": "envelope", "gain": 1.5}, "gain 1.5 is beyond the physical limit .* 1.2755"),
        ({"amplifier": "envelope", "max_gaussification_rounds": 1}, 'needs amplifier = "truncated"'),
    ],
)
def test_a_bad_request_names_its_cause(values, words):
    with pytest.raises(InputError, match=words):
        request(**values).check_against(Network([link()]))


def test_duty_and_a_nodes_own_gate_time_set_the_rate():
    slow = link(attempt_s=1e-4, duty=0.5).with_node(Node(name="b", t_meas_s=3e-4))
    predicted = plan(slow, request(target_fidelity=0.74, gain=1.2)).predicted
    assert predicted.rate_hz == approx(0.5 * 0.4440065103 / 4e-4)
