"""Error rates in some of the bases, and links that make another Bell state."""

import random

import pytest

from apcd.controller import APCController
from apcd.errors import InputError, suggestion
from tests.core.engine.driver import Driver
from tests.networks import links

PSI_PLUS = {"xx": (9650, 10000), "yy": (9650, 10000), "zz": (350, 10000)}


def told(*samples, **hardware):
    engine = Driver(links("ab", **hardware), []).engine
    for second, sample in enumerate(samples):
        engine.observe("ab", sample, second)
    return engine.links["ab"], engine.telemetry.status("ab", len(samples))


@pytest.mark.parametrize("seed", range(10))
def test_two_bases_leave_a_doubt_that_covers_the_truth_however_often_they_come(seed):
    rng = random.Random(seed)
    x, y, z = (0.06 * rng.random() ** 2 for _ in range(3))
    link, status = told(*[{"qber_x": y + z, "qber_z": x + y}] * 30)
    assert abs(link.state[0] - (1 - x - y - z)) <= 3**0.5 * status.doubts["f0"] + 1e-12
    assert sum(link.state[1:3]) == pytest.approx(x + y) and sum(link.state[2:]) == pytest.approx(y + z)


def test_bases_may_take_turns_and_the_third_ends_the_doubt():
    link, status = told(*[{"qber_x": 0.07}, {"qber_z": 0.015}, {"qber_y": 0.075}] * 10)
    assert link.state == pytest.approx((0.92, 0.01, 0.005, 0.065)) and not status.doubts


def test_one_good_basis_leaves_the_error_that_it_cannot_see():
    link, status = told({"qber_z": 0.002}, bell=(0.8, 0.01, 0.01, 0.18), f0=None)
    assert link.state[0] == pytest.approx(0.818) and status.doubts["f0"] > 0.1


def test_counts_in_two_bases_leave_the_same_doubt():
    two = {"counts": {"xx": (9600, 10000), "zz": (9600, 10000)}}
    link, status = told(*[two] * 10, f0=0.99)
    assert link.state[0] - 2 * status.doubts["f0"] < 0.92
    assert not told(two, {"counts": {"yy": (400, 10000)}})[1].doubts


def test_the_controller_keeps_within_what_two_counted_bases_allow():
    controller = APCController(links("ab"))
    controller.update("ab", counts={"xx": (925, 1000), "zz": (995, 1000)})
    assert controller.links["ab"].state == pytest.approx((0.925, 0.0, 0.005, 0.07))


@pytest.mark.parametrize("sample", [{"counts": PSI_PLUS}, {"bell": (0.0175, 0.9475, 0.0175, 0.0175)}])
def test_another_bell_state_counts_once_the_link_names_it(sample):
    with pytest.raises(InputError, match=r"look like psi\+.*set bell_state"):
        told(sample)
    with pytest.raises(InputError, match="as_measured"):
        told(sample, bell_state="psi+")
    link, _ = told(sample | {"as_measured": True}, bell_state="psi+")
    assert link.state[0] == pytest.approx(0.9475, abs=0.003)


def test_nodes_counts_are_corrected_already_so_another_state_in_them_is_a_fault():
    heralds, good = {"attempts": 10**5, "heralds": 10**5}, {"xx": (97, 100), "yy": (3, 100), "zz": (97, 100)}
    link, status = told(heralds | {"counts": good}, bell_state="psi+")
    assert link.state[0] > 0.94 and not status.problems
    link, status = told(*[heralds | {"counts": PSI_PLUS}] * 5)
    assert link.state[0] < 0.1 and "psi+" in status.problems[0].detail


def test_a_config_gives_the_weights_of_the_four_states():
    link, _ = told(f0=None, bell=(0.01, 0.06, 0.9, 0.03), bell_state="psi-")
    assert link.state == pytest.approx((0.9, 0.03, 0.01, 0.06))


@pytest.mark.parametrize(
    ("word", "offered"),
    [
        ("t1_s", None),
        ("t1", None),
        ("t2_star_s", None),
        ("p_swap", None),
        ("T2", "t2_s"),
        ("t1q_s", "t_1q_s"),
    ],
)
def test_only_a_slip_gets_a_suggestion(word, offered):
    hint = suggestion(word, ["t2_s", "t_1q_s", "p_meas", "p_bsm"])
    assert hint == (f"; did you mean {offered!r}?" if offered else "")
