import json
import tomllib
from itertools import product
from pathlib import Path

import pytest

from apcd.config import build_config
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.interop.mqns_export import export
from apcd.tools.interop.mqns_model import unmodelled_keys
from tests.helpers import run_apcd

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


def run(config, names=None, substitute=False, **options):
    return export(config, names, substitute=substitute, slots_per_second=1_000_000, **options)


def in_mqns(state, rounds, pairs):
    """The fidelity after rounds on a-b, b-c and a-c. A state maps (X error, Z error) to its weight."""

    def twirled(state):
        rest = (1 - state[0, 0]) / 3
        return {key: rest if any(key) else state[key] for key in state} if pairs == "werner" else state

    def purified(state, count):
        for _ in range(count):
            state, kept = twirled(state), dict.fromkeys(state, 0.0)
            for (x, z), (u, w) in product(state, repeat=2):
                if x ^ z == u ^ w:  # The YY parities agree. Then Z stands for "odd" and Y for a flip.
                    kept[x ^ u, x ^ u ^ x ^ z] += state[x, z] * state[u, w]
            state = {key: weight / sum(kept.values()) for key, weight in kept.items()}
        return twirled(state)

    left, right = purified(state, rounds[0]), purified(state, rounds[1])
    swapped = {(x, z): sum(left[u, w] * right[x ^ u, z ^ w] for u, w in state) for x, z in state}
    return purified(swapped, rounds[2])[0, 0]


def rate(config, rounds):
    steps = []

    def add(step, count):
        steps.append(step)
        for _ in range(count):
            steps.append(Purify(protocol="bbpssw", keep=len(steps) - 1, sacrifice=len(steps) - 1))
        return len(steps) - 1

    add(
        Swap(node="b", left=add(Generate("a-b"), rounds[0]), right=add(Generate("b-c"), rounds[1])), rounds[2]
    )
    route = config.network.route("abc")
    return path_model(route, steps, config.planner).predict(route.links, 0).rate_hz


def rounds_of(exported):
    return [exported.messages[0].instructions.purif.get(segment, 0) for segment in ("a-b", "b-c", "a-c")]


def weights(a, b, c, d):
    return {(0, 0): a, (1, 0): b, (1, 1): c, (0, 1): d}


@pytest.mark.parametrize("target", [0.83, 0.85, 0.87, 0.89])
def test_a_substitute_is_the_best_that_mqns_can_run_on_these_memories(target):
    config, state = load(path("ac", target)), weights(0.9, *[0.1 / 3] * 3)
    exported = run(config, substitute=True)
    fitting = [rounds for rounds in product(range(3), repeat=3) if max(rounds[:2]) + rounds[2] <= 2]
    best = max(rate(config, rounds) for rounds in fitting if in_mqns(state, rounds, "werner") >= target)
    assert rate(config, rounds_of(exported)) == pytest.approx(best, rel=0.01)
    assert f"'ac': fidelity {in_mqns(state, rounds_of(exported), 'werner'):.4f}" in exported.report[0]


@pytest.mark.parametrize("pairs", ["werner", "mixed"])
def test_the_prediction_is_that_of_mqns_own_pairs(pairs):
    bell = [0.91, 0.06, 0.01, 0.02]
    config = load(path("ac", 0.9), links=LINKS.replace("f0 = 0.9", f"bell = {bell}"))
    exported = run(config, substitute=True, pairs=pairs)
    fidelity = in_mqns(weights(*bell), rounds_of(exported), pairs)
    assert fidelity >= 0.9
    assert f"'ac': fidelity {fidelity:.4f}" in exported.report[0]


@pytest.mark.parametrize(("pairs", "measured_in_mqns"), [("werner", "0.9134"), ("mixed", "0.8120")])
def test_a_plan_that_would_miss_its_target_in_mqns_is_refused(pairs, measured_in_mqns):
    config = load(path("ab", 0.97, "ab"), links=LINKS.replace("f0 = 0.9", "f0 = 0.85"))
    with pytest.raises(InputError, match=f"give fidelity {measured_in_mqns} where the plan gives 0.9716"):
        run(config, pairs=pairs)


def test_keys_that_mqns_cannot_honour_are_named():
    node = '[[node]]\nname = "b"\nmemory_attempts = 1e6\nt2_s = 10'
    config = load(node, path("ac", 0.6), links=LINKS.replace("f0 = 0.9", "f0 = 0.9\nduty = 0.5"))
    assert run(config, substitute=True).report[-1].endswith("of the config: duty, memory_attempts.")


@pytest.mark.parametrize(
    ("link", "table", "named"),
    [
        ("calibrate_every_s = 9\ncalibrate_s = 1", "", "calibrate_every_s, calibrate_s"),
        ("t1_s = 1e3", '[[node]]\nname = "b"\np_meas_0 = 0\np1 = 0', "p_meas_0, t1_s"),
        ("", '[[node]]\nname = "b"\nt1_s = inf\np_meas_1 = 0.001', "p_meas_1"),
        ("", '[[resource]]\nname = "switch"\nlinks = ["a-b", "b-c"]', "[[resource]]"),
    ],
)
def test_shared_equipment_calibration_and_hardware_are_named(link, table, named):
    config = load(table, path("ab", 0.6, "ab"), links=LINKS.replace("f0 = 0.9", f"f0 = 0.9\n{link}"))
    assert run(config, substitute=True).report[-1].endswith(f"of the config: {named}.")


def test_a_key_that_no_list_names_is_not_honoured():
    class Newer(Link, frozen=True, kw_only=True):
        drift_hz: float = 0.0

    links = [Newer(name="ab", nodes=("a", "b"), f0=0.9, drift_hz=drift_hz) for drift_hz in (0.0, 2.0)]
    assert [unmodelled_keys([link]) for link in links] == [[], ["drift_hz"]]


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
    config.write_text(LINKS + path("ac", 0.89))
    refused = run_apcd("export", config)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "With --substitute" in refused.stderr

    (message,) = json.loads(run_apcd("export", config, "--substitute").stdout)
    assert (message["cmd"], message["instructions"]["route"]) == ("INSTALL_PATH", ["a", "b", "c"])
