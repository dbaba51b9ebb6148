"""Counts, heralds, alpha and nodes, against the laws written out forwards."""

import random

import pytest

from apcd.controller import APCController
from apcd.errors import InputError
from tests.core.engine.driver import Driver
from tests.core.engine.lab import wrong_chances
from tests.networks import links, path

BELL = (0.9, 0.05, 0.01, 0.04)
READOUT_DOUBT = 0.002  # The engine does not take even a perfect readout at the config's word.
MANY = 10**10
SINGLE_CLICK = {"alpha": (0.01, 0.5), "efficiency": 1e-3, "p_dark": 1e-5, "loss_db": 4.0}


def counts(bell, p_meas=0.0, total=MANY):
    a, b, c, d = bell
    correlations = {"xx": a + b - c - d, "yy": -a + b - c + d, "zz": a - b - c + d}
    return {
        basis: (round(total * (1 + e * (1 - 2 * p_meas) ** 2) / 2), total)
        for basis, e in correlations.items()
    }


def single_click(bell, alpha, loss_db=4.0):
    """The chance of a herald, and its state."""
    s, n, h = 2 * alpha * 1e-3 * 10 ** (-loss_db / 20), 2e-5, (alpha**2 + (1 - alpha) ** 2) / 2
    parts = zip(bell, (0, 0.5, 0.5, 0), (alpha * (1 - alpha), h, h, alpha * (1 - alpha)), strict=True)
    return s + n, [(s * ((1 - alpha) * own + alpha * both) + n * dark) / (s + n) for own, both, dark in parts]


def by_the_controller(hardware, **values):
    """It takes a sample at its word, and has no doubt of the readout."""
    controller = APCController(links("ab", **hardware))
    controller.update("ab", **values)
    return controller.links["ab"]


def by_the_engine(hardware, **values):
    engine = Driver(links("ab", **hardware), []).engine
    engine.observe("ab", values, 0.0)
    return engine.links["ab"]


@pytest.fixture(params=[by_the_engine, by_the_controller])
def believed(request):
    return request.param


def test_counts_give_all_four_weights_before_readout():
    link = by_the_controller({"p_meas": 0.02}, counts=counts(BELL, 0.02))
    assert link.state == pytest.approx(BELL, abs=1e-5)


def test_the_engine_shares_the_counted_errors_between_the_pair_and_the_readout():
    link = by_the_engine({"f0": 0.91, "p_meas": 0.02}, counts=counts(BELL, 0.02))
    expected = wrong_chances(link.state, [link.at(node).p_meas for node in "ab"])
    assert expected == pytest.approx(wrong_chances(BELL, (0.02, 0.02)), abs=5e-4)
    assert link.state == pytest.approx(BELL, abs=0.007)


def test_one_basis_scales_the_errors_that_the_config_has():
    sample = {"counts": {"zz": (MANY * 9 // 10, MANY)}}
    assert by_the_controller({}, **sample).state == pytest.approx((0.85, 0.05, 0.05, 0.05), abs=1e-5)
    _, x, y, z = by_the_engine({}, **sample).state
    assert x + y == pytest.approx(0.1, abs=0.002) and 0.03 < z < 0.055


def test_heralds_give_the_loss(believed):
    link = believed({"efficiency": 0.5}, attempts=MANY, heralds=MANY // 200)
    assert link.loss_db == pytest.approx(20.0, abs=1e-3)


@pytest.mark.parametrize("key", ["counts", "bell", "f0"])
def test_what_was_measured_at_an_alpha_gives_the_intended_herald_and_the_loss(believed, key):
    chance, state = single_click(BELL, 0.2, loss_db=7.0)
    given = {"counts": counts(state), "bell": state, "f0": state[0]}[key]
    link = believed(SINGLE_CLICK, alpha=0.2, attempts=MANY, heralds=round(chance * MANY), **{key: given})
    assert link.loss_db == pytest.approx(7.0, abs=1e-3)
    near = READOUT_DOUBT if (believed, key) == (by_the_engine, "counts") else 1e-4
    assert link.state[: 1 if key == "f0" else 4] == pytest.approx(BELL[: 1 if key == "f0" else 4], abs=near)


@pytest.mark.parametrize(
    ("hardware", "values", "cause"),
    [
        ({}, {"f0": 0.9, "alpha": 0.1}, "single-click"),
        (SINGLE_CLICK, {"counts": {"zz": (9, 10)}}, "need the alpha"),
        ({}, {"counts": {"zz": (11, 10)}}, "11 is above 10"),
        ({}, {"counts": {"zx": (1, 10)}}, "counts must be"),
        ({}, {"heralds": 3}, "give both"),
    ],
)
def test_what_cannot_be_read_is_refused(believed, hardware, values, cause):
    with pytest.raises(InputError, match=cause):
        believed(hardware, **values)


def test_bases_that_take_turns_add_up_to_the_state():
    engine, exact = Driver(links("ab"), []).engine, counts(BELL, total=10**6)
    for second in range(60):
        basis = ("xx", "yy", "zz")[second % 3]
        engine.observe("ab", {"counts": {basis: exact[basis]}}, second)
    assert engine.links["ab"].state == pytest.approx(BELL, abs=READOUT_DOUBT)


def test_heralds_that_come_one_or_none_at_a_time_give_the_loss():
    engine, rng = Driver(links("ab", loss_db=17), []).engine, random.Random(0)
    for second in range(3000):
        heralds = sum(rng.random() < 0.01 for _ in range(50))
        engine.observe("ab", {"attempts": 50, "heralds": heralds}, second)
    assert engine.links["ab"].loss_db == pytest.approx(20, abs=0.6)


def test_a_node_changes_every_link_end_at_it_and_only_their_requests_are_searched():
    driver = Driver(links("ab", "bc", "cd", t2_s=1), [path("ab"), path("bc"), path("cd")])
    engine, searches = driver.engine, driver.engine.searches
    engine.observe("b", {"t2_s": 0.5}, 1.0, of_node=True)
    engine.settle(1.0)
    assert engine.searches == searches + 2
    controller = APCController(links("ab", "bc", "cd", t2_s=1))
    controller.update_node("b", t2_s=0.5)
    assert controller.links == engine.links
    assert [engine.links["ab"].at(node).t2_s for node in "ab"] == [1, 0.5]
    with pytest.raises(InputError, match="not one of a node's"):
        engine.observe("b", {"f0": 0.9}, 2.0, of_node=True)
