"""The importer's reading of a topology, against the network that SeQUeNCe builds from the same file."""

import math
import tomllib
from pathlib import Path

import pytest

pytest.importorskip("sequence", reason="scripts/test-sequence runs these")

from sequence.constants import SINGLE_HERALDED
from sequence.entanglement_management.generation import EntanglementGenerationB
from sequence.topology.router_net_topo import RouterNetTopo

from apcd.config import build_config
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
