"""The importer's reading of a topology, against the network that SeQUeNCe builds from the same file."""

import json
import math
import statistics
import tomllib
from itertools import combinations, pairwise
from pathlib import Path

import pytest

pytest.importorskip("sequence", reason="scripts/test-sequence runs these")

from sequence.app.request_app import RequestApp
from sequence.constants import BARRET_KOK, SINGLE_HERALDED
from sequence.entanglement_management.generation import EntanglementGenerationA, EntanglementGenerationB
from sequence.topology.router_net_topo import RouterNetTopo

from apcd.config import build_config
from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.tools.interop.importer import import_topology
from tests.helpers import ROOT

RING = ROOT / "examples" / "sequence_ring.json"


def test_an_attempt_succeeds_as_often_as_on_sequences_own_hardware():
    EntanglementGenerationB.set_global_type(SINGLE_HERALDED)
    built = RouterNetTopo(str(RING))
    timeline = built.get_timeline()
    timeline.init()
    network = build_config(tomllib.loads(import_topology(RING, target_fidelity=0.8).text), Path()).network

    assert len(built.bsm_to_router_map) == len(network.links)
    for middle, (a, b) in built.bsm_to_router_map.items():
        bsm = timeline.get_entity_by_name(f"{middle}.BSM")
        fibres = [timeline.get_entity_by_name(end).qchannels[middle] for end in (a, b)]
        memories = [timeline.get_entity_by_name(f"{end}.MemoryArray[0]") for end in (a, b)]
        success = bsm.success_rate * math.prod(part.efficiency for part in (*memories, *bsm.detectors))
        link = network.neighbours[a][b]
        assert link.attempt_success == pytest.approx(success * math.prod(1 - fibre.loss for fibre in fibres))
        assert link.length_km / 2e5 == pytest.approx(sum(fibre.delay for fibre in fibres) * 1e-12)
        assert link.f0 == memories[0].raw_fidelity


@pytest.mark.parametrize(("nodes", "seconds"), [("ab", 0.8), ("abc", 0.2)])
def test_sequences_own_stack_delivers_what_its_imported_defaults_predict(tmp_path, nodes, seconds):
    fibre = {"distance": 8000, "attenuation": 2e-4, "type": "meet_in_the_middle"}
    document = {
        "stop_time": (1 + seconds) * 1e12,
        "nodes": [{"name": n, "type": "QuantumRouter", "seed": ord(n), "memo_size": 2} for n in nodes],
        "qconnections": [{"node1": a, "node2": b} | fibre for a, b in pairwise(nodes)],
        "cconnections": [{"node1": a, "node2": b, "delay": 3e8} for a, b in combinations(nodes, 2)],
    }
    (file := tmp_path / "line.json").write_text(json.dumps(document))
    config = build_config(tomllib.loads(import_topology(file, target_fidelity=0.5).text), Path())
    route = config.network.route(nodes)
    predicted = path_model(route, static_steps(route, "bbpssw", 0), config.planner).predict(route.links, 0)

    fidelities = []

    class Counting(RequestApp):
        def get_memory(self, info):
            if info.state == "ENTANGLED" and info.remote_node == nodes[-1]:
                fidelities.append(info.fidelity)
            super().get_memory(info)

    for side in (EntanglementGenerationA, EntanglementGenerationB):
        side.set_global_type(BARRET_KOK)
    timeline = RouterNetTopo(str(file)).get_timeline()
    asker = Counting(timeline.get_entity_by_name(nodes[0]))
    RequestApp(timeline.get_entity_by_name(nodes[-1]))
    timeline.init()
    asker.start(nodes[-1], 10**12, int(document["stop_time"]), 1, 0.5)
    timeline.run()
    assert statistics.fmean(fidelities) == pytest.approx(predicted.fidelity, abs=1e-5)
    assert len(fidelities) / seconds == pytest.approx(predicted.rate_hz, rel=4 / math.sqrt(len(fidelities)))
