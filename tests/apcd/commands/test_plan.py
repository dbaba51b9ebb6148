import json
import subprocess
import sys
import tomllib

import pytest

from apcd import APCController
from apcd.commands.plan import notes_on
from apcd.config import build_config
from tests.helpers import ROOT, run_apcd

CHAIN = ROOT / "examples" / "chain.toml"


def test_the_json_has_the_documented_shape():
    done = run_apcd("plan", CHAIN, "--json")
    (plan,) = json.loads(done.stdout)
    expected = {
        "path": "ad",
        "model": "operational",
        "feasible": True,
        "reason": None,
        "target_fidelity": 0.88,
    }
    assert plan.items() >= (expected | {"nodes": ["a", "b", "c", "d"]}).items()
    assert {step["op"]: set(step) - {"op"} for step in plan["steps"]} == {
        "generate": {"link"},
        "purify": {"protocol", "rotation", "keep", "sacrifice", "cutoff_s"},
        "swap": {"node", "left", "right", "cutoff_s"},
    }
    predicted = plan["predicted"]
    assert predicted.keys() >= {
        "fidelity",
        "rate_hz",
        "goodput_hz",
        "makespan_s",
        "success_probability",
        "raw_pairs",
    }
    assert predicted["goodput_hz"] == APCController.from_file(CHAIN).plan("ad").predicted.goodput_hz


def test_an_infeasible_plan_is_no_error_and_names_stay_text(tmp_path):
    config = tmp_path / "net.toml"
    config.write_text(
        CHAIN.read_text()
        .replace("0.88", "0.9999")
        .replace('"ad"', '"[bold]:smile:"')
        .replace('"b"', '"[red]b"')
    )
    done = run_apcd("plan", config, "--explain")
    assert done.returncode == 0
    assert all(
        part in done.stdout
        for part in ("[bold]:smile:", "swap at [red]b", "infeasible: limited", "Most worth")
    )


def test_upgrades_say_that_they_leave_the_share_out(tmp_path):
    config = tmp_path / "net.toml"
    config.write_text(
        'link = [{name = "l", nodes = ["a", "b"], f0 = 0.95, loss_db = 10}]\n'
        + "".join(f'[[path]]\nname = "{name}"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\n' for name in "pq")
    )
    assert "goodput if alone" in run_apcd("plan", config, "--explain").stdout


def test_explanations_come_as_json_too():
    (plan,) = json.loads(run_apcd("plan", CHAIN, "--json", "--explain").stdout)
    explanation = plan["explanation"]
    assert sum(explanation["fidelity_lost"].values()) == pytest.approx(1 - plan["predicted"]["fidelity"])
    assert len(explanation["steps"]) == len(plan["steps"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["check", CHAIN],
        *([name, "--help"] for name in ("plan", "simulate", "agent", "watch", "send", "status")),
    ],
    ids=str,
)
def test_light_commands_never_load_numba(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "apcd", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "apcd.cli" in done.stderr and " numba" not in done.stderr


@pytest.mark.parametrize(
    ("p_meas", "chosen", "told"),
    [(0.05, "", True), (0.001, "", False), (0.05, 'gate_noise = "lumped"', False)],
)
def test_a_user_of_the_default_law_is_told_where_the_circuit_differs(p_meas, chosen, told):
    links = [{"name": name, "nodes": list(name), "f0": 1, "p_meas": p_meas} for name in ("ab", "bc")]
    path = {"name": "p", "nodes": list("abc"), "target_fidelity": 0.6}
    config = build_config({"link": links, "path": [path], "planner": tomllib.loads(chosen)}, ROOT)
    notes = notes_on(APCController.from_config(config).plan_all(), config)
    assert [f'{(1 - p_meas) ** 2:.4f} under "circuit"' in note for note in notes] == [True] * told
