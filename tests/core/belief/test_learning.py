"""What the engine learns of a link from counts, against the hardware that they were drawn from."""

import math
import zlib

import msgspec
import numpy as np
import pytest
from msgspec import structs

from apcd.core.belief.experiments import PlannedPairs, RawPairs
from apcd.core.belief.saving import Saved, restore, saved_rows
from apcd.core.belief.variables import Key, described
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.plans.maps import werner
from apcd.protocol.plans.steps import Generate, Purify
from tests.core.engine.driver import Driver
from tests.core.engine.lab import Lab, drawn_counts, slow_links
from tests.networks import path

READOUT = (3e-3, 3e-3)


def idle(**values):
    return Driver(slow_links("ab", **values), []).engine


def known(engine, now):
    return engine.links["ab"].state[0], engine.telemetry.belief.f0_sd("ab", now)


def alarms(engine, rng, f0, times, pairs=30):
    """When a sudden change was found."""
    found = set()
    for now in times:
        heralds = {"attempts": 25_000, "heralds": int(rng.binomial(25_000, 0.01))}
        engine.observe("ab", heralds | {"counts": drawn_counts(rng, werner(f0), pairs, READOUT)}, now)
        found.add(engine.telemetry.belief.watches["ab"].upset_at)
    return sorted(at for at in found if at > times[0])


@pytest.mark.parametrize(("seconds", "tests_hz"), [(1800, 10.0), (3 * 3600, 0.3)])
def test_the_same_counts_in_short_and_in_long_reports_give_the_same_belief(seconds, tests_hz):
    rng, short, long, held = np.random.default_rng(0), idle(), idle(), {}
    for now in range(5, seconds + 1, 5):
        counts = drawn_counts(rng, werner(0.92), rng.poisson(5 * tests_hz), READOUT)
        short.observe("ab", {"counts": counts}, now)
        for basis, one in counts.items():
            held[basis] = np.add(held.get(basis, 0), one).tolist()
        if now % 300 == 0:
            long.observe("ab", {"counts": held}, now)
            held = {}
    (f0, sd), (other, other_sd) = known(short, seconds), known(long, seconds)
    assert f0 == pytest.approx(other, abs=0.4 * sd) and sd == pytest.approx(other_sd, rel=0.15)
    assert abs(f0 - 0.92) < 3 * sd < 0.03


def test_a_steady_link_raises_next_to_no_alarm_and_a_jump_is_found():
    engine, rng = idle(), np.random.default_rng(0)
    assert len(alarms(engine, rng, 0.95, range(0, 7200, 5))) <= 1
    assert alarms(engine, rng, 0.87, range(7200, 7500, 5))
    f0, sd = known(engine, 7500)
    assert abs(f0 - 0.87) < 3 * sd < 0.06


def test_a_link_that_is_nothing_like_its_config_is_known_after_a_few_dozen_tests():
    engine = idle()
    alarms(engine, np.random.default_rng(0), 0.3, range(0, 50, 5), pairs=6)
    f0, sd = known(engine, 50)
    assert abs(f0 - 0.3) < 3 * sd and f0 < 0.55


def test_doubt_grows_with_time_but_not_without_end():
    engine = idle(p_meas=0.0)
    engine.observe("ab", {"counts": drawn_counts(np.random.default_rng(0), werner(0.95), 10**5)}, 0.0)
    at_once, later, much_later = (known(engine, now)[1] for now in (0.0, 86_400.0, 1e9))
    assert at_once < 0.003 and 2 * at_once < later < much_later < 0.1


def test_a_link_that_pauses_leaves_what_is_known_of_its_fidelity():
    steady, pausing, rng = idle(), idle(), np.random.default_rng(0)
    for now in range(600):
        sample = {"attempts": 5000, "heralds": int(rng.binomial(5000, 0.01))}
        sample["counts"] = drawn_counts(rng, werner(0.93), 5, READOUT)
        steady.observe("ab", sample, now)
        pausing.observe("ab", sample | {"heralds": sample["heralds"] * (now % 30 >= 3)}, now)
    assert known(pausing, 600) == pytest.approx(known(steady, 600), abs=5e-4)


def test_readings_and_counts_of_one_link_are_not_added_twice():
    engine, rng = idle(), np.random.default_rng(0)
    for now in range(0, 600, 5):
        engine.observe("ab", {"counts": drawn_counts(rng, werner(0.9), 100, READOUT)}, now)
        if now >= 300:
            engine.observe("ab", {"f0": rng.normal(0.9, 0.005), "f0_sd": 0.005}, now + 1)
            assert known(engine, now + 1)[0] == pytest.approx(0.9, abs=0.015)


def test_counts_overrule_an_instrument_that_is_off():
    engine, rng = idle(), np.random.default_rng(0)
    for now in range(0, 600, 5):
        engine.observe("ab", {"f0": rng.normal(0.95, 0.005), "f0_sd": 0.005}, now)
        engine.observe("ab", {"counts": drawn_counts(rng, werner(0.9), 100, READOUT)}, now + 1)
    f0, sd = known(engine, 600)
    assert abs(f0 - 0.9) < 3 * sd < 0.03


def slopes_by_key(experiment, network):
    expected = experiment.expected(network.links, network)
    return dict(zip(expected.keys, expected.slopes.T, strict=True))


def test_the_slopes_of_held_pairs_are_those_of_the_closed_form():
    network = Network(slow_links("ab"))
    slopes = slopes_by_key(RawPairs(network.links["ab"], PlannerOptions(), None, 0.5), network)
    pure, readout, coherence = (4 * 0.95 - 1) / 3, 1 - 2 * 3e-3, math.exp(-2 * 0.5 / 4)
    kept = np.array([coherence, coherence, 1.0])  # A test goes wrong with (1 - pure * readout² * kept) / 2.
    assert slopes[Key("raw", "ab")] == pytest.approx(2 / 3 * readout**2 * kept, rel=0.02)
    assert slopes[Key("p_meas", "a")] == pytest.approx(pure * readout * kept, rel=0.02)
    assert slopes[Key("decay", "b")] == pytest.approx(pure * readout**2 * kept * [0.25, 0.25, 0], rel=0.03)


def test_the_slope_of_a_rounds_parity_is_that_of_the_closed_form():
    network = Network(slow_links("ab", t2_s=math.inf, p2=0.0, p_meas=0.0))
    steps = (Generate("ab"), Purify(protocol="dejmps", keep=0, sacrifice=0))
    slopes = slopes_by_key(PlannedPairs(network.route("ab"), PlannerOptions(), steps), network)
    odd = 2 * 0.05 / 3  # A round fails with 2 * odd * (1 - odd).
    assert slopes[Key("raw", "ab")][3] == pytest.approx(4 / 3 * (1 - 2 * odd), rel=0.02)


def restored(lab, links):
    """Through bytes, into an engine that has just started."""
    rows = msgspec.msgpack.encode(dict(saved_rows(lab.engine.telemetry.learner, 1e9)))
    driver = Driver(links, [path("abc", 0.86)], start=False)
    restore(driver.engine.telemetry.learner, msgspec.msgpack.decode(rows, type=dict[str, Saved]), 1e9)
    return driver.engine


@pytest.fixture
def learnt():
    lab = Lab(slow_links("ab", "bc"), [path("abc", 0.86)], "probing")
    lab.change(f0=0.92, loss_db=21.0, t2_s=2.0)
    lab.run(60)
    return lab


def test_saving_and_restoring_changes_nothing(learnt):
    first, second, now = learnt.engine, restored(learnt, slow_links("ab", "bc")), learnt.now
    assert second.telemetry.learner.tallies == first.telemetry.learner.tallies
    for _ in range(2):
        (f0, sd), (first_f0, first_sd) = known(second, now), known(first, now)
        assert sd == pytest.approx(first_sd, rel=0.01)
        assert f0 == pytest.approx(first_f0, abs=0.2 * sd)  # The planners' links lag a little.
        assert second.links["bc"].loss_db == pytest.approx(first.links["bc"].loss_db, abs=0.01)
        for key, block in first.telemetry.belief.filter.homes.items():
            place, other = block.index[key], second.telemetry.belief.filter.homes[key]
            near = 0.02 * math.sqrt(block.cov[place, place])
            assert other.rows["mean"][other.index[key]] == pytest.approx(block.rows["mean"][place], abs=near)
        counts = drawn_counts(learnt.rng, werner(0.92), 1000, READOUT)
        for engine in (first, second):
            engine.observe("ab", {"counts": counts}, now)


def test_an_edit_of_the_config_replaces_only_what_was_learnt_of_that_value(learnt):
    engine = restored(learnt, [*slow_links("ab", f0=0.9), *slow_links("bc")])
    assert engine.links["ab"].state[0] == 0.9
    assert engine.links["ab"].loss_db == pytest.approx(21.0, abs=0.3)
    assert engine.links["bc"].state[0] == pytest.approx(learnt.engine.links["bc"].state[0], abs=0.001)


@pytest.mark.parametrize(
    ("key", "said", "edit"),
    [
        (Key("raw", "ab"), "[['a', 'b'], (0.25, 0.25, 0.25, 0.25), True]", {"f0": 0.9}),
        (Key("heralds", "ab"), "[['a', 'b'], 20.0, 1.0]", {"efficiency": 0.5}),
        (Key("decay", "a"), "[0.25]", {"t2_s": 1.0}),
    ],
)
def test_the_stored_checksum_is_of_what_the_config_says_so_no_release_may_change_it(key, said, edit):
    (link,) = slow_links("ab", f0=0.25)
    assert described(key, Network([link])) == zlib.crc32(said.encode())
    assert described(key, Network([structs.replace(link, memory_qubits=2)])) == zlib.crc32(said.encode())
    assert described(key, Network([structs.replace(link, **edit)])) != zlib.crc32(said.encode())
