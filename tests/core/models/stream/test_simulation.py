"""The streaming simulation against closed forms, and against the evaluator of one-at-a-time plans."""

import math
import random

import numpy as np
import pytest
from msgspec import structs

from apcd.core.models.registry import path_model
from apcd.core.models.stream.run import Run
from apcd.core.models.stream.stages import encode_stages
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import hardware_table
from apcd.core.search.streaming.always_on import always_on_steps
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.simulator.execution import simulate
from tests.streams import chain, random_case

OPTIONS = PlannerOptions(streaming=True)
RARE = {"loss_db": 30, "attempt_s": 1e-6}
"""A thousand pairs a second, at times that are as good as exponential."""


def run(route, steps, pairs=40_000):
    return simulate(route, steps, OPTIONS, pairs=pairs, seed=1)


def two_links(left, right, **swap):
    ends = [Generate("ab", qubits=(left, left)), Generate("bc", qubits=(right, right))]
    return [*ends, Swap(node="b", left=0, right=1, **swap)]


def test_each_mode_adds_the_rate_of_one():
    measured = run(chain(1, **RARE, modes=5), [Generate("ab", modes=5, qubits=(8, 8))])
    assert measured.rate_hz == pytest.approx(5000, rel=0.02)


def test_a_mode_needs_a_free_qubit_at_both_ends():
    measured = run(chain(1, **RARE, modes=5), [Generate("ab", modes=5, qubits=(8, 2))])
    assert measured.rate_hz == pytest.approx(2000, rel=0.02)


@pytest.mark.parametrize(("left", "right", "p_bsm"), [(1, 1, 1.0), (4, 4, 1.0), (5, 2, 0.5)])
def test_two_buffers_are_a_birth_and_death_chain(left, right, p_bsm):
    """Each difference between the two queues is equally likely, and the k-th in a queue waits k arrivals."""
    measured = run(
        chain(2, **RARE, f0=1.0, t2_s=0.02, p_bsm=p_bsm, memory_noise="depolarizing"), two_links(left, right)
    )
    assert measured.rate_hz == pytest.approx(1000 * p_bsm * (left + right) / (left + right + 1), rel=0.02)
    kept = [(1000 / 1050) ** k for qubits in (left, right) for k in range(1, qubits + 1)]
    assert measured.fidelity == pytest.approx(0.25 + 0.75 * sum(kept) / len(kept), abs=0.002)


def test_taking_off_luck_steadies_a_run_and_biases_nothing():
    """One qubit for each link: a pair takes 1.5 ms, over ``p_bsm``, and has waited for one herald."""
    route = chain(2, **RARE, f0=1.0, t2_s=0.02, p_bsm=0.5, memory_noise="depolarizing")
    table, stages = hardware_table(route, OPTIONS), encode_stages(route.tree(two_links(1, 1)))
    found = []
    for seed in range(100):
        run = Run(table, stages, seed, patience=4000)
        run.advance(1e9, 1500)
        found.append((run.outcome().seconds, run.pairs()[1].mean(), run.outcome().state[0]))
    (seconds, _, fidelity), (steadied, plain, _) = np.mean(found, axis=0), np.std(found, axis=0)
    assert seconds == pytest.approx(3e-3, rel=0.003) and steadied < 0.5 * plain
    assert fidelity == pytest.approx(0.25 + 0.75 * 1000 / 1050, abs=3e-4)


def test_a_mode_waits_for_the_slower_store_and_the_pair_ages_meanwhile():
    route = chain(1, **RARE, f0=1.0, t2_s=0.1, modes=2, memory_noise="depolarizing")
    link = route.links[0].with_node(Node(name="a", t_store_s=3e-3)).with_node(Node(name="b", t_store_s=1e-3))
    measured = run(type(route)(route.nodes, (link,)), [Generate("ab", modes=2, qubits=(4, 4))], 5000)
    assert measured.rate_hz == pytest.approx(2 / 4e-3, rel=0.02)
    assert measured.fidelity == pytest.approx(0.25 + 0.75 * math.exp(-0.03))


def test_nested_rounds_take_their_pairs_at_the_links_full_rate():
    route = chain(1, **RARE, f0=0.85)
    measured = run(route, always_on_steps(route, "dejmps", 1))
    assert measured.rate_hz == pytest.approx(1000 * 0.82 / 2, rel=0.02)
    assert measured.fidelity == pytest.approx(0.884146, abs=1e-6)
    assert run(route, always_on_steps(route, "dejmps", 2), 100).fidelity == pytest.approx(0.971627, abs=1e-6)


@pytest.mark.parametrize(("links", "qubits"), [(2, 1), (5, 1), (5, 3)])
def test_an_ends_qubit_is_busy_until_news_of_the_farthest_swap_has_come(links, qubits):
    route = chain(links, length_km=200, loss_db=0, attempt_s=1.5e-3, modes=qubits, t_2q_s=2e-4)
    measured = run(route, always_on_steps(route, "dejmps", 0, qubits), 3000)
    assert qubits / measured.rate_hz == pytest.approx(1.5e-3 + 2e-4 + (links - 1) * 1e-3, rel=1e-3)


@pytest.mark.parametrize("gate_noise", ["lumped", "circuit"])
def test_with_one_qubit_and_no_distance_a_stream_is_a_one_at_a_time_plan(gate_noise):
    options = structs.replace(OPTIONS, gate_noise=gate_noise)
    route = chain(2, **RARE, t2_s=0.01, memory_noise="dephasing", p_bsm=0.7, p2=0.01, p_meas=0.02)
    single = [Generate("ab"), Generate("bc"), Swap(node="b", left=0, right=1, cutoff_s=5e-4)]
    exact = path_model(route, single, options).predict(route.links, 0.0)
    measured = simulate(route, two_links(1, 1, cutoff_s=5e-4), options, pairs=40_000, seed=1)
    assert measured.rate_hz == pytest.approx(exact.rate_hz, rel=0.02)
    assert measured.bell == pytest.approx(exact.bell, abs=5e-4)


def test_the_newest_pair_of_a_fast_link_is_as_old_as_its_last_herald():
    route = chain(2, **RARE, f0=1.0, t2_s=0.01, memory_qubits=64, memory_noise="depolarizing")
    route = type(route)(route.nodes, (route.links[0], structs.replace(route.links[1], attempt_s=1e-4)))
    measured = run(route, two_links(64, 1, cutoff_s=0.02, take="newest"), 3000)
    assert measured.rate_hz == pytest.approx(10, rel=0.06)
    assert measured.fidelity == pytest.approx(0.25 + 0.75 * 1000 / 1100, abs=0.005)


def test_no_valid_plan_deadlocks_and_without_decay_its_state_is_that_of_its_tree():
    chance = random.Random(0)
    for _ in range(60):
        route, steps = random_case(chance)
        single = [
            Generate(step.link)
            if isinstance(step, Generate)
            else structs.replace(step, asap=False, take="oldest", cutoff_s=None)
            if isinstance(step, Swap)
            else step
            for step in steps
        ]
        exact = path_model(route, single, OPTIONS).predict(route.links, 0.0)
        assert run(route, steps, 100).bell == pytest.approx(exact.bell, abs=1e-9)


@pytest.mark.parametrize(
    ("steps", "error"),
    [
        ([Generate("ab", qubits=(1, 1)), Generate("bc"), Swap(node="b", left=0, right=1)], "needs qubits"),
        ([*two_links(1, 2), Purify(keep=2, sacrifice=2)], r"step 0: qubits must be from \[2, 1\]"),
        (two_links(257, 1), "to 256"),
        (two_links(1, 1, take="newest"), "needs a cutoff_s"),
        (two_links(1, 1, order="left_first"), "has no order"),
        ([Generate("ab"), Generate("bc"), Swap(node="b", left=0, right=1, asap=True)], "asap and take"),
    ],
)
def test_a_plan_that_could_deadlock_or_is_unclear_is_refused(steps, error):
    with pytest.raises(InputError, match=error):
        path_model(chain(2), steps, OPTIONS)


def test_a_plan_that_swamps_the_simulation_with_messages_counts_as_never_delivering():
    route = chain(3, length_km=1000, loss_db=0, attempt_s=1e-9)
    route = type(route)(route.nodes, (structs.replace(route.links[0], loss_db=90), *route.links[1:]))
    steps = always_on_steps(route, "dejmps", 0)
    steps = [structs.replace(step, cutoff_s=1e-9) if isinstance(step, Swap) else step for step in steps]
    assert path_model(route, steps, OPTIONS).predict(route.links, 0.0).makespan_s is None
    with pytest.raises(InputError, match="cutoff_s too short"):
        run(route, steps)
