import math
from itertools import islice, pairwise
from statistics import correlation, fmean, stdev

import pytest

from apcd.config import load_config
from apcd.core.network.link import Link
from apcd.tools.logs.log import read_log
from apcd.tools.traces.synthetic import Scenario, generate
from tests.helpers import ROOT, run_apcd

LINK = Link(name="a-b", nodes=("a", "b"), f0=0.95, loss_db=20, t2_s=0.1)
CALM = {"drift": 0, "daily": 0, "steps_per_day": 0, "outages_per_day": 0, "noise": 0}


def samples(link=LINK, **effects):
    return list(generate([link], Scenario(**CALM | effects)))


def strains(trace):
    return [math.log((1 - sample.truth["f0"]) / 0.05) for sample in trace]


def test_with_no_effect_a_link_keeps_its_values():
    trace = samples(duration_s=20)
    assert [sample.ts - trace[0].ts for sample in trace] == [0, 10, 20]
    assert all(s.values == s.truth == {"f0": 0.95, "loss_db": 20, "t2_s": 0.1, "up": True} for s in trace)


def test_drift_has_the_stated_size_and_memory():
    walk = strains(samples(drift=0.3, drift_time_s=50))
    assert stdev(walk) == pytest.approx(0.3, rel=0.06)
    assert correlation(walk[:-5], walk[5:]) == pytest.approx(1 / math.e, abs=0.05)


def test_the_cycle_repeats_each_day():
    cycle = strains(samples(daily=0.2, day_s=1000, duration_s=2000))
    assert (min(cycle), max(cycle)) == pytest.approx((-0.2, 0.2), abs=1e-3)
    assert cycle[:100] == pytest.approx(cycle[100:200], abs=1e-4)


def test_steps_and_outages_come_at_the_stated_rates():
    levels = strains(samples(steps_per_day=200))
    assert sum(a != b for a, b in pairwise(levels)) == pytest.approx(200, rel=0.2)
    trace = samples(outages_per_day=200, outage_s=108)
    assert fmean(sample.values == {"up": False} for sample in trace) == pytest.approx(0.2, abs=0.04)


def test_noise_touches_only_what_is_measured():
    noisy, exact = samples(drift=0.2, noise=0.004), samples(drift=0.2)
    assert [sample.truth for sample in noisy] == [sample.values for sample in exact]
    assert stdev(s.values["f0"] - s.truth["f0"] for s in noisy) == pytest.approx(0.004, rel=0.05)


@pytest.mark.parametrize("state", [{"f0": 1.0}, {"f0": 0.25}, {"bell": (0.8, 0.02, 0.03, 0.15)}])
def test_the_wildest_scenario_gives_valid_telemetry_for_ever(state):
    link = Link(name="a-b", nodes=("a", "b"), t2_s=1e-15, **state)
    scenario = Scenario(duration_s=None, interval_s=3600, drift=3, daily=3, step=3, noise=0.5)
    updated = [link.updated(sample.values) for sample in islice(generate([link], scenario), 500)]
    assert len({later.state for later in updated}) > 20


def test_the_command_writes_a_seeded_trace_that_says_it_is_synthetic(tmp_path):
    config, file = ROOT / "examples/chain.toml", tmp_path / "trace.jsonl"
    arguments = ("generate", config, "--duration-s", 100, "--seed", 4, "-o", file)
    assert "33 synthetic samples" in run_apcd(*arguments).stdout
    log, links = read_log([file]), load_config(config).network.links.values()
    assert log.synthetic
    assert list(log) == list(generate(links, Scenario(duration_s=100, seed=4)))
    assert list(log) != list(generate(links, Scenario(duration_s=100, seed=5)))
    assert "--force" in run_apcd(*arguments).stderr
