import json
import math
import subprocess
import sys

import pytest

from apcd import APCController
from apcd.config import build_config
from apcd.core.planners.explanation import explain_request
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


def two_links(model, **values):
    links = [{"name": name, "nodes": list(name), "f0": 1, **values} for name in ("ab", "bc")]
    path = {"name": "p", "nodes": list("abc"), "target_fidelity": 0.6}
    config = build_config({"link": links, "path": [path], "planner": {"model": model}}, ROOT)
    return APCController.from_config(config).plan("p").predicted


def test_by_default_each_bit_of_a_swap_is_misread_on_its_own():
    assert two_links("operational", p_meas=0.05).fidelity == pytest.approx(0.95**2)
    assert two_links("paper", p_meas=0.05).fidelity == pytest.approx(0.25 + 0.75 * (1 - 0.4 / 15) ** 2)


def test_by_default_t2_dephases():
    """The pair ages for the swap's millisecond at both ends."""
    z = (1 - math.exp(-0.2)) / 2
    assert two_links("operational", t_2q_s=1e-3, t2_s=0.01).bell == pytest.approx((1 - z, 0, 0, z))
    white = (1 - math.exp(-0.1)) / 4
    assert two_links("paper", t_2q_s=1e-3, t2_s=0.01).bell == pytest.approx((1 - 3 * white, *[white] * 3))


def test_a_ghz_request_on_a_single_click_link_is_explained():
    link = {"name": "ab", "nodes": list("ab"), "length_km": 15, "f0": 0.96, "alpha": [0.05, 0.1]}
    star = {"name": "g \U0001f469\u200d\U0001f52c", "hub": "a", "leaves": ["b"], "target_fidelity": 0.8}
    config = build_config({"link": [link], "ghz": [star]}, ROOT)
    best = explain_request(*config.requests, config.network, config.planner).upgrades[0]
    assert best.change == "widen the range of alpha" and best.gain > 0.3
