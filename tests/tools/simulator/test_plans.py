import json

import pytest

from apcd import InputError
from apcd.config import load_config
from apcd.tools.execute.executor import NotExecuted
from apcd.tools.execute.plan_file import read_plans
from apcd.tools.simulator.execution import Simulator
from tests.helpers import ROOT, run_apcd

CONFIG = """
defaults = {f0 = 0.9625, efficiency = 0.1, attempt_s = 1e-3, t2_s = 0.1, p_bsm = 0.5, memory_qubits = 2}
link = [
    {name = "ab", nodes = ["a", "b"]},
    {name = "bc", nodes = ["b", "c"]},
    {name = "cd", nodes = ["c", "d"]},
]
path = [
    {name = "fixed", nodes = ["a", "b", "c"], target_fidelity = 0.9},
    {name = "routed", source = "a", destination = "c", target_fidelity = 0.9},
]
"""
AB, BC = ({"op": "generate", "link": link} for link in ("ab", "bc"))
SWAP = {"op": "swap", "node": "b", "left": 0, "right": 1}
PURIFY = {"op": "purify", "keep": 2, "sacrifice": 2}


def files(tmp_path, plans):
    (tmp_path / "net.toml").write_text(CONFIG)
    (tmp_path / "plans.json").write_text(plans if isinstance(plans, str) else json.dumps(plans))
    return tmp_path / "net.toml", tmp_path / "plans.json"


def refusal(tmp_path, plans):
    config, file = files(tmp_path, plans)
    with pytest.raises(InputError, match=r"plans\.json") as error:
        read_plans(file, load_config(config))
    return str(error.value)


@pytest.mark.parametrize(
    ("steps", "step", "cause"),
    [
        ([AB, {"op": "teleport"}], 1, "teleport"),
        ([AB, "swap"], 1, "object"),
        ([AB, BC, SWAP | {"cutof_s": 1}], 2, "cutof_s"),
        ([AB, BC, {"op": "swap", "node": "b", "left": 0}], 2, "right"),
        ([AB, {"op": "generate", "link": "cd"}, SWAP], 1, "not on the path"),
        ([AB, BC, SWAP | {"right": 2}], 2, "not an earlier step"),
        ([AB, BC, SWAP | {"left": -2}], 2, "not an earlier step"),
        ([BC, AB, SWAP], 2, "left must end where right begins"),
        ([AB, BC, SWAP | {"node": "a"}], 2, "meet at 'b'"),
        ([AB, BC, SWAP | {"cutoff_s": -1}], 2, "cutoff_s"),
        ([AB, BC, SWAP | {"cutoff_s": float("nan")}], 2, "cutoff_s"),
        ([AB, BC, SWAP, PURIFY | {"sacrifice": 0}], 3, "same nodes"),
        ([AB, BC, SWAP, PURIFY | {"rotation": "z"}], 3, "rotation"),
        ([AB, BC], 1, "must join 'a' and 'c'"),
        ([AB, BC, SWAP, PURIFY, PURIFY | {"keep": 3, "sacrifice": 3}], 4, "memory_qubits is 2"),
        (
            [AB, PURIFY | {"keep": 0, "sacrifice": 0, "cutoff_s": 5e-4}, BC, SWAP | {"left": 1, "right": 2}],
            1,
            "cutoff_s",
        ),
        ([AB, BC, SWAP, PURIFY | {"cutoff_s": 0}], 3, "cutoff_s"),
    ],
)
def test_an_ill_formed_plan_is_refused_by_its_step(tmp_path, steps, step, cause):
    message = refusal(tmp_path, [{"path": "fixed", "steps": steps}])
    assert f"plan 'fixed': step {step}:" in message and cause in message


@pytest.mark.parametrize(
    ("plans", "cause"),
    [
        ("[{", "not valid JSON"),
        ([{"steps": []}], '"path"'),
        ([{"path": "fixd", "steps": []}], "did you mean 'fixed'"),
        ([{"path": "fixed", "steps": []}], "steps is empty"),
        ([{"path": "routed", "steps": [AB]}], "one route from 'a' to 'c'"),
    ],
)
def test_an_ill_formed_file_is_refused(tmp_path, plans, cause):
    assert cause in refusal(tmp_path, plans)


def test_hand_written_plans_are_executed(tmp_path):
    steps = [AB, BC, SWAP | {"cutoff_s": 0.005}]
    config, file = files(tmp_path, [{"path": name, "steps": steps} for name in ("fixed", "routed")])
    results = json.loads(
        run_apcd("simulate", config, "--plan", file, "--pairs", 50_000, "--seed", 3, "--json").stdout
    )
    assert [result["path"] for result in results] == ["fixed", "routed"]
    for figures in (result[side] for result in results for side in ("predicted", "measured")):
        assert (figures["rate_hz"], figures["fidelity"]) == pytest.approx((24.095, 0.91053), rel=0.015)


def test_the_output_of_plan_is_an_input_of_simulate(tmp_path):
    config = ROOT / "examples" / "chain.toml"
    (tmp_path / "plans.json").write_text(run_apcd("plan", config, "--json").stdout)
    from_file = run_apcd("simulate", config, "--plan", tmp_path / "plans.json")
    assert "waiting time" in from_file.stdout and from_file.stdout == run_apcd("simulate", config).stdout


def test_a_path_that_is_down_is_left_out_and_said_to_be(tmp_path):
    (tmp_path / "net.toml").write_text(CONFIG.replace('name = "bc",', 'name = "bc", up = false,'))
    done = run_apcd("simulate", tmp_path / "net.toml", "--json")
    assert (done.returncode, json.loads(done.stdout)) == (0, [])
    assert "'fixed' is not executed: link 'bc' is down" in done.stderr


def test_the_measured_key_rate_has_the_share_that_the_predicted_one_has(tmp_path):
    (tmp_path / "net.toml").write_text(CONFIG)
    results = json.loads(run_apcd("simulate", tmp_path / "net.toml", "--json").stdout)
    for predicted, measured in ((result["predicted"], result["measured"]) for result in results):
        assert predicted["goodput_hz"] == predicted["rate_hz"] / 2
        assert measured["secret_key_hz"] == pytest.approx(predicted["secret_key_hz"], rel=0.1)
    assert len(results) == 2


def test_a_plan_of_minutes_of_work_is_run_only_on_request_and_with_a_warning(tmp_path):
    rounds = [{"op": "purify", "keep": step, "sacrifice": step} for step in range(28)]
    config, file = files(tmp_path, [{"path": "ab", "steps": [AB, *rounds]}])
    link = 'link = [{name = "ab", nodes = ["a", "b"], f0 = 0.99, memory_qubits = 30}]'
    config.write_text(link + '\npath = [{name = "ab", nodes = ["a", "b"], target_fidelity = 0.9}]')
    simulator = Simulator(load_config(config))
    (plan,), _ = read_plans(file, simulator.config)
    with pytest.raises(NotExecuted, match=r"e\+08 raw pairs.*--pairs 2 runs it") as usual:
        simulator.trial(plan, None)
    assert str(usual.value).startswith(simulator.trial(plan, 2).warning)
