"""What a path has learnt is stored under this checksum, so no release may change it."""

import zlib

import msgpack
import pytest
from msgspec import structs

from apcd.core.engine.feedback.learning import checksum
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network

LINK, NODE = Link(name="a-b", nodes=("a", "b"), f0=0.9), Node(name="b", p2=0.01)


def of(link=LINK, node=NODE, **options):
    return checksum(("a", "b"), Network([link], [node]), PlannerOptions(**options))


def test_it_holds_what_the_config_states_and_no_default():
    link = {"ends": [None, {"name": "b", "p2": 0.01}], "f0": 0.9, "name": "a-b", "nodes": ["a", "b"]}
    assert of() == of(max_rounds=2) == zlib.crc32(msgpack.packb([[link], {}]))


@pytest.mark.parametrize(
    "edit",
    [
        {"link": structs.replace(LINK, t2_s=1.0)},
        {"link": structs.replace(LINK, memory_noise="depolarizing")},
        {"node": structs.replace(NODE, p2=0.02)},
        {"gate_noise": "lumped"},
    ],
)
def test_an_edit_of_the_hardware_changes_it(edit):
    assert of(**edit) != of()
