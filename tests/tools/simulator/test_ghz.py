import json
import re

import pytest
from pytest import approx

from apcd.config import load_config
from apcd.controller import APCController
from apcd.tools.execute.executor import NotExecuted
from apcd.tools.simulator.execution import Simulator
from apcd.tools.testbed import execution as testbed
from tests.helpers import ROOT, run_apcd

EXAMPLE = ROOT / "examples" / "sensors.toml"


def test_simulate_executes_a_ghz_plan_and_says_why_it_leaves_a_cv_plan():
    done = run_apcd("simulate", EXAMPLE, "--json")
    (result,) = json.loads(done.stdout)
    assert result["path"] == "sensors" and "'squeezed' is not executed" in done.stderr
    assert result["measured"]["fidelity"] == approx(result["predicted"]["fidelity"], abs=0.002)
    assert result["measured"]["rate_hz"] == approx(result["predicted"]["rate_hz"], rel=0.03)


@pytest.mark.parametrize(
    ("old", "new", "pairs", "why"),
    [
        ("f0 = 0.9\n", "f0 = 0.9\nup = false\n", None, "link 'hub-north' is down"),
        ("memory_qubits = 4", "memory_qubits = 1", None, "needs 2 memory qubits on hub-relay, which has 1"),
        ("", "", 20_000_000, "10,000,000 at most"),
    ],
)
def test_a_ghz_plan_that_cannot_be_executed_is_skipped_with_its_reason(tmp_path, old, new, pairs, why):
    (tmp_path / "net.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(NotExecuted, match=why):
        trial(load_config(tmp_path / "net.toml"), pairs)


def trial(config, pairs=None):
    return Simulator(config).trial(APCController.from_config(config).plan_all()[0], pairs)


def by_paper(tmp_path, text):
    without_options = re.sub(r"\[planner]\n(.+\n)*", "", text)
    (tmp_path / "paper.toml").write_text(without_options + '[planner]\nmodel = "paper"\n')
    return load_config(tmp_path / "paper.toml")


def test_the_papers_passes_are_not_executed(tmp_path):
    text = EXAMPLE.read_text().replace("target_fidelity = 0.85", "target_fidelity = 0.98\nmax_passes = 2")
    with pytest.raises(NotExecuted, match="passes are an estimate"):
        trial(by_paper(tmp_path, text))


def test_the_papers_plan_is_executed_under_the_laws_of_real_hardware(tmp_path):
    """Dephasing memories and circuit noise, since the config names no law."""
    config = by_paper(tmp_path, EXAMPLE.read_text().replace("t2_s = 0.2", "t2_s = 0.01"))
    plan, pairs, _ = trial(config)
    measured = Simulator(config).run(plan, pairs, 0, lambda pairs: None)
    as_circuit = testbed.Testbed(config).trial(plan, None).plan
    assert measured.fidelity == approx(as_circuit.predicted.fidelity, abs=0.002)
