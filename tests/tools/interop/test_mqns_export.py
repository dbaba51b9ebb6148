import json
import tomllib
from itertools import product
from pathlib import Path

import pytest

from apcd.config import build_config
from apcd.core.evaluation.predictor import Predictor
from apcd.core.plans.plan import Generate, Purify, Swap
from apcd.core.validation.errors import InputError
from apcd.tools.interop.mqns_export import export
from tests.helpers import run_apcd

# With three qubits, the best way to 0.9 pumps. Two nested rounds on each link reach it too.
LINKS = """
[defaults]
length_km = 10
f0 = 0.9
memory_qubits = 3

[[link]]
name = "a-b"
nodes = ["a", "b"]

[[link]]
name = "b-c"
nodes = ["b", "c"]
"""


def path(name, target, nodes="abc"):
    return f'[[path]]\nname = "{name}"\nnodes = {json.dumps(list(nodes))}\ntarget_fidelity = {target}\n'


def load(*tables, links=LINKS):
    return build_config(tomllib.loads("\n".join([links, *tables])), Path())


def run(config, names=None, substitute=False):
    return export(config, names, substitute=substitute, slots_per_second=1_000_000)


def predict(config, rounds, protocol):
    """For nested rounds on a-b, b-c and a-c."""
    steps = []

    def add(step, count):
        steps.append(step)
        for _ in range(count):
            steps.append(Purify(protocol=protocol, keep=len(steps) - 1, sacrifice=len(steps) - 1))
        return len(steps) - 1

    add(
        Swap(node="b", left=add(Generate("a-b"), rounds[0]), right=add(Generate("b-c"), rounds[1])), rounds[2]
    )
    route = config.network.route("abc")
    return Predictor(route, steps, config.planner).predict(route.links, config.requests[0].target_fidelity)


@pytest.mark.parametrize("target", [0.86, 0.89, 0.92, 0.95])
def test_a_substitute_is_the_best_that_mqns_can_run_on_these_memories(target):
    config = load(path("ac", target))
    exported = run(config, substitute=True)
    purif = exported.messages[0].instructions.purif
    protocol = "bbpssw" if "BBPSSW" in exported.report[0] else "dejmps"
    chosen = predict(config, [purif.get(segment, 0) for segment in ("a-b", "b-c", "a-c")], protocol)
    fitting = [rounds for rounds in product(range(3), repeat=3) if max(rounds[:2]) + rounds[2] <= 2]
    best = max(predict(config, *choice).goodput_hz for choice in product(fitting, ("dejmps", "bbpssw")))
    assert chosen.goodput_hz == pytest.approx(best) != 0
    assert f"fidelity {chosen.fidelity:.4f}" in exported.report[0]


def test_every_refused_path_is_named_with_its_reason():
    two_qubits = LINKS.replace("memory_qubits = 3", "memory_qubits = 2")
    config = load(path("easy", 0.5), path("pumped", 0.935, "ab"), path("hopeless", 0.99999), links=two_qubits)
    with pytest.raises(InputError) as refusal:
        run(config, substitute=True)
    pumped, hopeless = str(refusal.value).split("\n")
    assert pumped.startswith("path 'pumped': step ")
    assert "closest substitute has fidelity 0.9264" in pumped
    assert hopeless.startswith("path 'hopeless' is infeasible: ")


def test_a_path_keeps_its_id_when_exported_alone():
    config = load(path("first", 0.5), path("second", 0.5))
    assert [message.path_id for message in run(config, ["second"]).messages] == [1]
    with pytest.raises(InputError, match="did you mean 'second'"):
        run(config, ["secnod"])
    with pytest.raises(InputError, match=r"no \[\[path\]\] table"):
        run(load())


def test_overbooked_memories_and_other_kinds_are_reported():
    ghz = '[[ghz]]\nname = "star"\nhub = "b"\nleaves = ["a", "c"]\ntarget_fidelity = 0.5'
    report = run(load(*(path(f"p{i}", 0.5, "ab") for i in range(4)), ghz)).report
    assert report[-2].endswith("memory_qubits of a-b.")
    assert report[-1].endswith("Left out: star.")


def test_the_command_refuses_and_then_substitutes(tmp_path):
    config = tmp_path / "net.toml"
    config.write_text(LINKS + path("ac", 0.92))
    refused = run_apcd("export", config)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "With --substitute" in refused.stderr

    (message,) = json.loads(run_apcd("export", config, "--substitute").stdout)
    assert (message["cmd"], message["instructions"]["route"]) == ("INSTALL_PATH", ["a", "b", "c"])
