import json

import pytest

from apcd.core.network.node import Node
from apcd.core.validation.errors import InputError
from apcd.tools.simulator.execution import Measured
from apcd.tools.testbed.execution import execute
from tests.daemon_process import TWO_LINKS
from tests.helpers import run_apcd
from tests.virtual import SWAPPED, line, plan

STEPS = [
    {"op": "generate", "link": "a-b"},
    {"op": "generate", "link": "b-c"},
    {"op": "swap", "node": "b", "left": 0, "right": 1},
]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "net.toml").write_text(TWO_LINKS)
    (tmp_path / "plan.json").write_text(json.dumps([{"path": "ac", "steps": STEPS}]))

    def run(hardware, *more):
        (tmp_path / "real.toml").write_text(hardware)
        return run_apcd(
            "testbed", "net.toml", "--plan", "plan.json", "--hardware", "real.toml", *more, cwd=tmp_path
        )

    return run


def test_it_measures_the_hardware_and_predicts_the_config(run):
    (result,) = json.loads(run(TWO_LINKS.replace("f0 = 0.98", "f0 = 0.85"), "--pairs", 300, "--json").stdout)
    predicted, measured = result["predicted"], result["measured"]
    assert measured.keys() >= set(Measured.__struct_fields__)
    assert predicted["fidelity"] == pytest.approx(0.98**2 + 0.02**2 / 3, abs=1e-4)
    assert measured["fidelity"] == pytest.approx(0.85**2 + 0.15**2 / 3, abs=3.5 * measured["fidelity_se"])
    assert measured["rate_hz"] == pytest.approx(predicted["rate_hz"], abs=3.5 * measured["rate_hz_se"])


def test_it_says_which_memory_is_too_small(run, tmp_path):
    purified = [*STEPS, {"op": "purify", "keep": 2, "sacrifice": 2}]
    (tmp_path / "plan.json").write_text(json.dumps([{"path": "ac", "steps": purified}]))
    done = run(TWO_LINKS.replace("memory_qubits = 4", "memory_qubits = 1"))
    assert "holds 2 qubits at an end of link 'a-b', whose memory_qubits is 1" in done.stderr


def test_it_says_which_node_refuses_and_why():
    hardware = line("abc", Node(name="b", interfaces=1))
    with pytest.raises(InputError, match="node 'b' refuses the plan: the plan attempts 2 links at once"):
        execute(plan("abc", SWAPPED), line("abc"), hardware, pairs=2, seed=0)
