import pytest

from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.planners.explanation import explain_request
from tests.helpers import chain, request_for


def explained(route, target, model="operational"):
    return explain_request(request_for(route, target), Network(route.links), PlannerOptions(model=model))


@pytest.mark.parametrize("model", ["operational", "paper"])
def test_a_swap_of_sure_links_splits_as_the_closed_form_says(model):
    route = chain({}, {}, f0=1.0, p2=0.015, loss_db=0.0, length_km=40.0, attempt_s=7e-4, t_2q_s=1e-4)
    explanation = explained(route, 0.5, model)
    assert list(explanation.fidelity_lost.values()) == pytest.approx([0.0, 0.012, 0.0])
    assert explanation.time_share == pytest.approx(
        {"generation": 0.7, "signalling": 0.2, "gates": 0.1}, abs=1e-4
    )


@pytest.mark.parametrize(
    ("weak", "target", "change"),
    [
        ({"loss_db": 20.0}, 0.9, "halve loss_db"),
        ({"f0": 0.9}, 0.92, "halve the raw error"),
        ({"f0": 0.8, "memory_qubits": 1}, 0.82, "halve the raw error"),
        ({"up": False}, 0.9, "bring the link up"),
    ],
)
def test_the_weak_link_is_the_one_most_worth_improving(weak, target, change):
    upgrades = explained(chain({}, weak, {}, f0=0.99, loss_db=1.0), target).upgrades
    best = next(each for each in upgrades if each.link is not None)
    assert (best.link, best.change, best.feasible) == ("l1", change, True)


def test_a_gain_is_that_of_planning_on_the_better_link():
    (upgrade,) = explained(chain({"f0": 1.0, "loss_db": 20.0}), 0.9).upgrades
    assert upgrade.gain == pytest.approx(9.0)


@pytest.mark.parametrize(
    ("table", "target", "change"),
    [
        ({"interfaces": 1}, 0.9, "add an interface"),
        ({"memory_qubits": 1}, 0.9, "add a memory qubit"),
        ({"interfaces": 1, "memory_attempts": 20, "memory_qubits": 2}, 0.95, "double memory_attempts"),
    ],
)
def test_a_node_is_named_where_it_is_the_limit(table, target, change):
    upgrades = explained(chain({}, {}, f0=1.0, loss_db=10.0, tables=[{}, table]), target).upgrades
    assert ("n1", change) in [(each.node, each.change) for each in upgrades if each.feasible]


def test_scheduled_calibration_is_in_the_time_and_in_each_upgrades_goodput():
    keys = {"f0": 1.0, "loss_db": 10.0}
    plain = explained(chain(keys), 0.7)
    calibrated = explained(chain(keys | {"calibrate_every_s": 10.0, "calibrate_s": 2.0}), 0.7)
    assert calibrated.time_share["calibration"] == pytest.approx(0.2, abs=1e-3)
    assert calibrated.upgrades[0].goodput_hz == pytest.approx(0.8 * plain.upgrades[0].goodput_hz, rel=1e-3)


def test_a_wider_alpha_and_less_calibration_gain_what_the_click_law_says():
    explanation = explained(chain({"f0": 1.0, "loss_db": 40.0, "alpha": (0.05, 0.1), "duty": 0.5}), 0.7)
    gains = {each.change: each.gain for each in explanation.upgrades}
    assert gains["widen the range of alpha"] == pytest.approx(1.0)
    assert gains["halve the calibration's share (duty)"] == pytest.approx(0.5)
    assert explanation.time_share["calibration"] == 0.5
