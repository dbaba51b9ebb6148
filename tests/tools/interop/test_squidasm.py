import math
from collections import Counter
from itertools import product

import pytest

from apcd import APCController
from apcd.errors import InputError
from tests.tools.interop.test_importer import imported

NETWORK = """
device: &device {{{device}}}
stacks:
  - {{name: NO, qdevice_typ: {kind}, qdevice_cfg: {{<<: *device}}}}
  - {{name: 007, qdevice_typ: {kind}, qdevice_cfg: {{<<: *device, {second}}}}}
links:
  - {{stack1: NO, stack2: 007, typ: {typ}, cfg: {{{cfg}}}}}
"""


@pytest.fixture
def read(tmp_path):
    def network(typ="perfect", cfg="", kind="generic", device="", second="", more=""):
        text = NETWORK.format(typ=typ, cfg=cfg, kind=kind, device=device, second=second)
        (tmp_path / "net").write_text(text + more)
        config, report = imported(tmp_path / "net", all_pairs=True)
        return config.network.link("NO-007"), report, config

    return network


def test_a_depolarise_link_plans_at_its_own_rate(read):
    cfg = "fidelity: 0.9, t_cycle: 2e4, prob_success: 0.01"
    link, report, config = read("depolarise", cfg, device="num_qubits: 3, T1: 0, T2: 5_000_000, tint: red")
    assert (link.t1_s, link.t2_s, link.memory_qubits, link.attempt_s) == (math.inf, 0.005, 3, 2e-5)
    predicted = APCController.from_config(config).plan("007:NO").predicted
    assert (predicted.fidelity, predicted.rate_hz) == pytest.approx((0.9, 500))
    assert "t_2q_s = 0.0001: SquidASM's default" in report
    assert "not used: tint." in report


@pytest.mark.parametrize(
    ("cfg", "seconds"), [("", 1e-6), ("length: 40", 2e-4), ("length: 4, state_delay: 5", 5e-9)]
)
def test_a_perfect_link_takes_its_delay_or_that_of_light(read, cfg, seconds):
    link = read(cfg=cfg)[0]
    assert (link.f0, link.raw_pair_s) == (1, pytest.approx(seconds))


def test_each_stack_keeps_its_own_hardware(read):
    noise = "single_qubit_gate_depolar_prob: 0.2, two_qubit_gate_depolar_prob: 0.2"
    link = read(device=noise, second="T1: 4e8, T2: 0, num_qubits: 5")[0]
    assert [(link.at(name).t1_s, link.at(name).t2_s) for name in link.nodes] == [(10, 1), (0.4, 0.8)]
    assert [end.memory_qubits for end in link.ends] == [2, 5]
    no_error = 0.8 + 0.2 / 4  # White noise leaves a qubit alone one time in four.
    assert (link.p1, link.p2) == pytest.approx((1 - no_error, 1 - no_error**2))


def test_an_nv_node_has_one_interface_and_the_worse_of_its_qubits(read):
    link = read(kind="nv", device="prob_error_0: 0.07, electron_T2: 4e8, carbon_T1: 3e8, carbon_T2: 5e8")[0]
    assert (link.misreads, link.t1_s, link.t2_s) == ((0.07, 0.005), 0.3, 0.4)
    assert (link.ends[0].interfaces, link.ends[0].t_store_s) == (1, 1.31e-3)


def test_a_heralded_link_matches_a_count_of_clicks(read):
    """Detectors are (port, polarisation). A herald is one click of each polarisation, and no other."""
    dark, visibility, seen = 0.02, 0.8, (0.5 * 0.6 * 10**-0.1, 0.6 * 10**-0.3)
    cfg = "length_A: 4, length_B: 12, p_loss_init_A: 0.5, detector_efficiency: 0.6"
    link = read("heralded", f"{cfg}, dark_count_probability: {dark}, visibility: {visibility}")[0]
    detectors, by_parity = list(product(range(2), repeat=2)), Counter()
    for a, b, arrived, darks in product(detectors, detectors, detectors, product(range(2), repeat=4)):
        chance = math.prod(p if here else 1 - p for p, here in zip(seen, arrived, strict=True)) / 16
        chance *= math.prod(dark if fires else 1 - dark for fires in darks)
        if all(arrived) and a[1] == b[1]:
            chance *= 1 + visibility if a == b else 1 - visibility
        clicks = {d for d, fires in zip((a, b, *detectors), (*arrived, *darks), strict=True) if fires}
        if sorted(polarisation for _, polarisation in clicks) == [0, 1]:
            by_parity[a[1] == b[1]] += chance
    assert link.attempt_success == pytest.approx(by_parity.total())
    assert link.bell[1] + link.bell[2] == pytest.approx(by_parity[True] / by_parity.total())
    assert (link.length_km, link.loss_db, link.attempt_s) == (16, 4, 1.2e-4)


def test_visibility_costs_only_phase(read):
    assert read("heralded", "length: 2, visibility: 0.8")[0].bell == (0.9, 0, 0, 0.1)


def test_merges_of_merges_do_not_multiply(read):
    merges = "".join(f"k{n + 1}: &k{n + 1} {{<<: [*k{n}, *k{n}]}}\n" for n in range(60))
    assert read(more="k0: &k0 {a: 1}\n" + merges)[0].f0 == 1


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"typ": "heralded-single-click"}, "from 'NO' to '007': typ must be perfect, depolarise or heralded"),
        ({"kind": "ion"}, "stack 'NO': qdevice_typ must be generic or nv"),
        ({"typ": "depolarise", "cfg": "t_cycle: 1, fidelity: 92"}, "fidelity must be from 0 to 1, not 92"),
        ({"typ": "heralded"}, "length is missing"),
        ({"typ": "heralded", "cfg": "length: 1, p_loss_init: 1"}, "no attempt can succeed"),
        ({"device": "T2: 5 ms"}, "T2 must be a number"),
        ({"more": "  - {stack1: NO, stack2: x, typ: perfect}"}, "among the stacks"),
        ({"more": "x: !!python/name:math.pi"}, "not valid YAML.* line 8"),
        ({"more": "x: " + "[" * 1000}, "not valid YAML"),
        ({"more": "#" * 300_000}, "256 KiB"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(read, parts, message):
    with pytest.raises(InputError, match=message):
        read(**parts)
