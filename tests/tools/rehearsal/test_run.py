import json
from dataclasses import replace
from statistics import fmean

import pytest

from apcd.config import load_config
from apcd.controller import APCController
from apcd.tools.benchmarks.labs import lab, two_ends
from apcd.tools.logs.log import read_log
from apcd.tools.rehearsal.result import mean_fidelity
from apcd.tools.rehearsal.run import rehearse
from apcd.tools.rehearsal.truth import Change, changes_in
from tests.helpers import run_apcd

LAB = """
[defaults]
f0 = 0.96
t2_s = 2.0
loss_db = 22
attempt_s = 2e-4

[[link]]
name = "a-b"
nodes = ["a", "b"]

[[link]]
name = "b-c"
nodes = ["b", "c"]
"""
PATH = '[[path]]\nname = "ac"\nnodes = ["a", "b", "c"]\ntarget_fidelity = 0.87\n'
GHZ = '[[ghz]]\nname = "abc"\nhub = "b"\nleaves = ["a", "c"]\ntarget_fidelity = 0.8\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "lab.toml").write_text(text)
        return load_config(tmp_path / "lab.toml")

    return load


def test_a_wrong_t2_is_found_and_the_target_then_met(load):
    hardware = load(LAB.replace("t2_s = 2.0", "t2_s = 0.25")).network
    moments = rehearse(load(LAB + PATH), hardware, duration_s=240, seed=1).requests["ac"].moments
    assert moments[0].true_fidelity < 0.84 < 0.87 <= moments[0].predicted_fidelity
    assert mean_fidelity(moments[-60:]) > 0.865


def test_a_dark_link_is_named_and_the_best_detour_taken():
    config, dark = two_ends(detours=True), Change(10, "a-b", {"loss_db": 200})
    result = rehearse(config, config.network, duration_s=45, seed=1, changes=[dark])
    (problem,) = result.problems
    assert (problem.what, problem.until_s) == ("link 'a-b' is dark", None)
    assert 10 < problem.time_s <= 30
    course = result.requests["main"]
    assert (course.changes[0].nodes, course.changes[-1].nodes) == (tuple("abz"), tuple("acz"))
    assert sum(one.pairs for one in course.moments[-15:]) > 0


@pytest.mark.parametrize("seed", [2, 3])
def test_the_first_few_heralds_do_not_move_a_path_between_like_routes(load, seed):
    direct = '[[link]]\nname = "a-c"\nnodes = ["a", "c"]\nloss_db = 23.5\n'
    routed = '[[path]]\nname = "ac"\nsource = "a"\ndestination = "c"\ntarget_fidelity = 0.85\n'
    config = load(
        LAB.replace("2e-4", "1e-3").replace("0.96", "0.97").replace("t2_s = 2.0", "") + direct + routed
    )
    changes = rehearse(config, config.network, duration_s=40, seed=seed).requests["ac"].changes
    assert {change.nodes for change in changes} == {("a", "c")}


def test_requests_take_turns_and_their_states_agree_with_the_model(load):
    config = load(LAB + PATH + GHZ)
    result = rehearse(config, config.network, duration_s=120, seed=1)
    assert result.problems == []
    for plan in APCController.from_config(config).plan_all():
        moments = result.requests[plan.path].moments
        assert 0.3 < fmean(one.rate_hz for one in moments) / plan.predicted.goodput_hz < 1.15
        assert mean_fidelity(moments, seen=True) == pytest.approx(mean_fidelity(moments), abs=0.04)


def test_the_nodes_reports_of_a_ghz_request_with_one_leaf_are_taken(load):
    config = load(LAB + GHZ.replace('["a", "c"]', '["a"]'))
    result = rehearse(config, config.network, duration_s=30, seed=1)
    assert result.problems == [] and sum(one.pairs for one in result.requests["abc"].moments) > 30


def test_the_same_seed_gives_the_same_result(load):
    config = load(LAB + PATH)
    one, again, other = (rehearse(config, config.network, duration_s=12, seed=seed) for seed in (1, 1, 2))
    assert one == again
    assert one.requests != other.requests


def test_a_trace_gives_its_truth_and_counts_give_an_estimate(load, tmp_path):
    lines = [
        {"apcd_trace": 1},
        {"ts": 2e9, "link": "a-b", "f0": 0.7, "truth": {"f0": 0.8}},
        {"ts": 2e9 + 5, "node": "b", "t2_s": 0.1},
        {"ts": 2e9 + 9, "link": "b-c", "attempts": 10**8, "heralds": 10**5},
    ]
    (tmp_path / "trace.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert list(changes_in(read_log([tmp_path / "trace.jsonl"]), load(LAB).network)) == [
        Change(0, "a-b", {"f0": 0.8}),
        Change(5, "b", {"t2_s": 0.1}, of_node=True),
        Change(9, "b-c", {"loss_db": pytest.approx(30, abs=0.1)}),
    ]


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_synthetic_labs_target_can_be_met_on_its_hardware(seed):
    config, hardware = lab(seed)
    assert config.network.links != hardware.links == lab(seed, right=True)[0].network.links
    plans = APCController.from_config(replace(config, network=hardware)).plan_all()
    assert plans and all(plan.feasible for plan in plans)


def test_the_command_follows_a_log_and_writes_its_report(load, tmp_path):
    load(LAB + PATH.replace('"ac"', '"<ac>"'))
    (tmp_path / "log.csv").write_text("time,link,f0\n2000000000,a-b,0.96\n2000000002,a-b,0.86\n")
    options = ("--duration-s", 4, "--trace", "log.csv", "--json", "--report", "out.html")
    done = run_apcd("testbed", "lab.toml", "--loop", *options, cwd=tmp_path)
    moments = json.loads(done.stdout)["requests"]["<ac>"]["moments"]
    assert moments[0]["true_fidelity"] - moments[-1]["true_fidelity"] == pytest.approx(0.09, abs=0.01)
    page = (tmp_path / "out.html").read_text()
    assert "&lt;ac&gt;" in page and f"{moments[-1]['true_fidelity']:.4f}" in page


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ("--duration-s 5", "--duration-s needs --loop"),
        ("--loop", "--loop needs --duration-s"),
        ("--loop --duration-s 1e9", "choose a shorter one"),
        ("--loop --duration-s 5 --hardware true.toml", "the hardware lacks the config's link 'b-c'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(load, tmp_path, options, error):
    load(LAB + PATH)
    (tmp_path / "true.toml").write_text(LAB.replace('"b-c"', '"other"'))
    done = run_apcd("testbed", "lab.toml", *options.split(), cwd=tmp_path)
    assert done.returncode and error in done.stderr


def test_calibration_is_predicted_and_not_taken_for_slow_hardware(load):
    config = load(
        LAB.replace("[defaults]", "[defaults]\ncalibrate_every_s = 0.25\ncalibrate_s = 0.05") + PATH
    )
    rehearsal = rehearse(config, config.network, duration_s=150, seed=1)
    moments = rehearsal.requests["ac"].moments[30:]
    assert not rehearsal.problems
    assert fmean(m.rate_hz for m in moments) == pytest.approx(fmean(m.goodput_hz for m in moments), rel=0.05)
