import math
import threading

import pytest
from hypothesis import given, settings, strategies as st

pytest.importorskip("sequence", reason="scripts/test-sequence runs these")

from apcd.core.models.registry import path_model
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.interop.sequence_agent import execute, execution
from tests.helpers import ROOT, chain

BIASED = [{"bell": (0.9, 0.01, 0.03, 0.06)}, {"bell": (0.93, 0.04, 0.02, 0.01)}, {"f0": 0.95}, {"f0": 0.97}]
PUMPED = (Generate("l0"), Purify(keep=0, sacrifice=0), Purify(keep=1, sacrifice=0))
SWAPPED = (Generate("l0"), Generate("l1"), Swap(node="n1", left=0, right=1))


def predict(route, steps):
    return path_model(route, steps, PlannerOptions()).predict(route.links, 0.5)


@st.composite
def trees(draw, links):
    """Any swap order, with up to three rounds anywhere, on equal or differently made inputs."""
    steps, rounds_left = [], 3

    def build(first, last):
        nonlocal rounds_left
        cutoff_s = draw(st.sampled_from([None, None, 2e-3]))
        if rounds_left and draw(st.booleans()):
            rounds_left -= 1
            keep = build(first, last)
            sacrifice = keep if draw(st.booleans()) else build(first, last)
            protocol = draw(st.sampled_from(["dejmps", "dejmps", "bbpssw"]))
            rotation = draw(st.sampled_from(["x", "y", "none"]))
            step = Purify(
                protocol=protocol, rotation=rotation, keep=keep, sacrifice=sacrifice, cutoff_s=cutoff_s
            )
        elif last - first == 1:
            step = Generate(f"l{first}")
        else:
            middle = draw(st.integers(first + 1, last - 1))
            step = Swap(
                node=f"n{middle}", left=build(first, middle), right=build(middle, last), cutoff_s=cutoff_s
            )
        steps.append(step)
        return len(steps) - 1

    build(0, links)
    return tuple(steps)


@settings(max_examples=60)
@given(st.data(), st.integers(1, 4), st.sampled_from([0, 3e-3]))
def test_without_memory_noise_the_state_equals_the_prediction(data, links, error):
    per_link = [own | {"p2": error * (i + 1), "length_km": i} for i, own in enumerate(BIASED[:links])]
    route = chain(*per_link, p1=error, p_meas=error, p_bsm=0.9, t_2q_s=1e-5)
    steps = data.draw(trees(links))
    assert execute(route, steps, pairs=2).bell == pytest.approx(predict(route, steps).bell, abs=1e-9)


def test_nested_dejmps_gives_the_published_fidelities():
    steps = [Generate("l0")]
    for fidelity in (0.884146, 0.971627, 0.996021):
        steps.append(Purify(keep=len(steps) - 1, sacrifice=len(steps) - 1))
        assert execute(chain({"f0": 0.85}), steps, pairs=2).fidelity == pytest.approx(fidelity, abs=1e-6)


@pytest.mark.parametrize("law", ["depolarizing", "dephasing"])
@pytest.mark.parametrize(
    "steps",
    [
        (*PUMPED, Generate("l1"), Swap(node="n1", left=2, right=3)),
        (
            *SWAPPED[:2],
            Swap(node="n1", left=0, right=1, cutoff_s=1.5e-3),
            Purify(keep=2, sacrifice=2, cutoff_s=8e-3),
        ),
    ],
    ids=["pumping", "cut-offs"],
)
def test_with_memory_noise_and_no_flight_time_rate_and_fidelity_agree(steps, law):
    route = chain(
        *BIASED[:2], efficiency=0.5, attempt_s=1e-3, t2_s=0.04, memory_noise=law, p_bsm=0.8, t_2q_s=2e-4
    )
    delivered, predicted = execute(route, steps, pairs=120), predict(route, steps)
    assert delivered.fidelity == pytest.approx(predicted.fidelity, abs=4 * delivered.fidelity_error + 0.001)
    assert delivered.rate_hz == pytest.approx(predicted.rate_hz, abs=4 * delivered.rate_error_hz)
    assert predicted.fidelity < predict(chain(*BIASED[:2]), steps).fidelity - 0.02


def test_sequence_ages_a_pair_in_flight_and_takes_three_crossings_an_attempt():
    crossing_s = 20 / 2e5
    route = chain({"f0": 1.0, "length_km": 20, "loss_db": 0, "t2_s": 1e-3})
    delivered = execute(route, [Generate("l0")], pairs=5)
    assert delivered.fidelity == pytest.approx(0.5 + 0.5 * math.exp(-2 * crossing_s / 1e-3), abs=1e-6)
    assert delivered.rate_hz == pytest.approx(1 / (3 * crossing_s), rel=1e-3)


def test_that_flight_explains_the_gap_to_the_prediction():
    hardware = {"length_km": 20, "loss_db": 1, "attempt_s": 3e-4, "t2_s": 0.02}
    steps = (*PUMPED[:2], Generate("l1"), Swap(node="n1", left=1, right=2))
    landed = 0.25 + (0.95 - 0.25) * math.exp(-20 / 2e5 / 0.02)
    route = chain({}, {}, f0=0.95, **hardware)
    delivered = execute(route, steps, pairs=400)
    margin = 3 * delivered.fidelity_error
    assert delivered.fidelity < predict(route, steps).fidelity - 2 * margin
    assert delivered.fidelity == pytest.approx(
        predict(chain({}, {}, f0=landed, **hardware), steps).fidelity, abs=margin
    )


def test_loss_and_efficiency_set_the_rate():
    route = chain({"f0": 0.9, "length_km": 15, "efficiency": 0.6, "attempt_s": 1e-3})
    delivered = execute(route, [Generate("l0")], pairs=500)
    assert delivered.rate_hz == pytest.approx(0.6 * 10**-0.3 / 1e-3, abs=4 * delivered.rate_error_hz)


def test_the_manuals_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    page, names = (ROOT / "docs/how-to/interop.md").read_text(encoding="utf-8"), {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["delivered"].fidelity == pytest.approx(names["plan"].predicted.fidelity, abs=0.01)


def test_a_seed_repeats_a_run():
    route = chain(*BIASED[:2], efficiency=0.5, t2_s=1e-3)
    assert execute(route, SWAPPED, pairs=5, seed=1) == execute(route, SWAPPED, pairs=5, seed=1)
    assert execute(route, SWAPPED, pairs=5, seed=1) != execute(route, SWAPPED, pairs=5, seed=2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"f0": 0.9, "memory_qubits": 1}, "needs 2 qubits at each end of 'l0', which has 1"),
        ({"f0": 0.4}, "no pairs of fidelity below 0.5"),
        ({"f0": 0.9, "up": False}, "'l0' is down"),
        ({"f0": 0.9, "loss_db": 90}, "no pair in 200 attempts: the loss is too high"),
        ({"f0": 0.5}, "no pair in 200 attempts: it purifies only pairs of fidelity above 0.5"),
    ],
)
def test_what_it_cannot_run_is_refused(values, message, monkeypatch):
    monkeypatch.setattr(execution, "MAX_ATTEMPTS_PER_PAIR", 200)
    with pytest.raises(InputError, match=message):
        execute(chain(values), PUMPED)


def test_a_run_can_be_stopped():
    stop = threading.Event()
    stop.set()
    with pytest.raises(execution.Interrupted):
        execute(chain({"f0": 0.9}), PUMPED, stop=stop)


def with_node(route, **keys):
    return Network(route.links, [Node(name="n1", **keys)]).route(route.nodes)


def test_circuit_noise_is_sequences_own_with_the_swapping_nodes_values():
    route = with_node(chain({}, {}, f0=1.0), p_meas=0.05, p2=0.015)
    fidelity = execute(route, SWAPPED, PlannerOptions(gate_noise="circuit"), pairs=2).fidelity
    assert fidelity == pytest.approx(0.984 * 0.95**2 + 0.016 / 4)


def test_a_failed_gate_in_a_circuit_passes_half_the_time():
    route, works = chain({"f0": 1.0, "p2": 0.015}), 0.984**2
    fidelity = execute(route, PUMPED[:2], PlannerOptions(gate_noise="circuit"), pairs=2).fidelity
    assert fidelity == pytest.approx((works + (1 - works) / 8) / (works + (1 - works) / 2))


@pytest.mark.parametrize(("order", "seconds"), [("together", 3), ("left_first", 4), ("right_first", 4)])
def test_an_ordered_swap_makes_one_side_after_the_other_and_duty_slows_it(order, seconds):
    route = chain({"attempt_s": 1.0, "duty": 0.5}, {"attempt_s": 3.0}, f0=0.9, length_km=0)
    steps = (*SWAPPED[:2], Swap(node="n1", left=0, right=1, order=order))
    assert execute(route, steps, pairs=2).rate_hz == pytest.approx(0.5 / seconds, rel=1e-3)


@pytest.mark.parametrize("key", ["interfaces", "memory_qubits", "memory_attempts", "p_store", "t_store_s"])
def test_a_node_key_that_cannot_be_honoured_is_refused(key):
    with pytest.raises(InputError, match=key):
        execute(with_node(chain({}, {}, f0=0.9), **{key: 1}), SWAPPED)


def test_double_selection_is_refused():
    with pytest.raises(InputError, match="no double selection"):
        execute(chain({"f0": 0.9}), [Generate("l0"), Purify(protocol="double", keep=0, sacrifice=0, check=0)])


def test_a_single_click_link_is_refused():
    with pytest.raises(InputError, match="no single-click link"):
        execute(chain({"f0": 0.9, "alpha": (0.1, 0.2)}), [Generate("l0", alpha=0.1)])
