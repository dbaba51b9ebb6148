import json
import math
import tomllib
from itertools import combinations
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, strategies as st

from apcd.config import build_config, load_config
from apcd.core.models.registry import path_model
from apcd.daemon.state.limits import load_within_limits
from apcd.errors import InputError
from apcd.protocol.plans import maps
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.interop.importer import import_topology
from tests.helpers import ROOT, run_apcd

RING = ROOT / "examples" / "sequence_ring.json"


def imported(file, **options):
    result = import_topology(file, target_fidelity=0.8, **options)
    return build_config(tomllib.loads(result.text), Path()), "\n".join(result.report)


def router(name, **keys):
    return {"name": name, "type": "QuantumRouter", "seed": 0, "memo_size": 6, **keys}


def connection(a, b, **keys):
    return {"node1": a, "node2": b, "distance": 20_000, "attenuation": 2e-4, **keys}


@pytest.fixture
def sequence(tmp_path):
    def write(**document):
        file = tmp_path / "topology.json"
        pair = {"nodes": [router("a"), router("b")], "qconnections": [connection("a", "b")]}
        file.write_text(json.dumps(pair | document))
        return file

    return write


@pytest.fixture
def graphml(tmp_path):
    def write(edges, nodes=(), kind=nx.Graph):
        graph = kind()
        graph.add_nodes_from(nodes)
        graph.add_edges_from(edges)
        nx.write_graphml(graph, tmp_path / "graph.graphml")
        return tmp_path / "graph.graphml"

    return write


def test_sequence_units_and_defaults(sequence):
    config, report = imported(sequence())
    link = config.network.link("a-b")
    assert (link.length_km, link.loss_db, link.f0, link.t2_s) == (20, 4, 0.85, math.inf)
    assert link.efficiency == pytest.approx(0.5 * 0.9**2)
    assert "f0 = 0.85: SeQUeNCe's default" in report
    assert "length_km" not in report


def test_sequence_channels_meet_at_a_bsm_node(sequence):
    file = sequence(
        formalism="bell_diagonal",
        templates={
            "r": {"MemoryArray": {"fidelity": 0.97, "efficiency": 0.5, "frequency": 100}},
            "m": {
                "encoding_type": "single_heralded",
                "SingleHeraldedBSM": {"detectors": [{"efficiency": 0.8}] * 2},
            },
        },
        nodes=[
            router("a", template="r", gate_fidelity=0.98),
            router("b", template="r", gate_fidelity=0.99, measurement_fidelity=0.995),
            {"name": "mid", "type": "BSMNode", "template": "m"},
        ],
        qconnections=[],
        qchannels=[
            {"source": "a", "destination": "mid", "distance": 1000, "attenuation": 2e-4},
            {"source": "b", "destination": "mid", "distance": 3000, "attenuation": 3e-4},
        ],
    )
    config, report = imported(file)
    link = config.network.link("a-b")
    assert (link.length_km, link.loss_db, link.f0, link.attempt_s) == (4, 1.1, 0.97, 0.01)
    assert link.efficiency == pytest.approx(0.5 * 0.5**2 * 0.8**2)
    assert (config.planner.gate_noise, 1 - 16 * link.p2 / 15) == ("circuit", pytest.approx(0.98))
    assert link.p_meas == 0.005
    assert "efficiency" not in report


@pytest.mark.parametrize("errors", [(1 / 3, 1 / 3, 1 / 3), (0, 0, 1)])
def test_memory_decay_equals_pauli_errors_at_sequences_rate(sequence, errors):
    times, seconds = (2.0, 0.5), 0.3
    templates = {str(t): {"MemoryArray": {"coherence_time": t, "decoherence_errors": errors}} for t in times}
    nodes = [router("a", template="2.0"), router("b", template="0.5")]
    config, _ = imported(sequence(templates=templates, nodes=nodes, formalism="bell_diagonal"))
    link = config.network.link("a-b")

    x, y, z = (share * sum(1 / t for t in times) for share in errors)
    expected = (1 + sum(math.exp(-2 * rate * seconds) for rate in (x + y, x + z, y + z))) / 4
    parity_hz, phase_hz = maps.qubit_decay_hz(link.t2_s, link.memory_noise == "dephasing")
    assert maps.age(maps.werner(1), 2 * parity_hz, 2 * phase_hz, seconds)[0] == pytest.approx(expected)


@pytest.mark.parametrize(("given", "factor"), [({}, 0.95), ({"swapping_degradation": 0.99}, 0.99)])
def test_a_swap_degrades_as_in_sequence_and_a_purification_does_not(sequence, given, factor):
    templates = {"end": {"MemoryArray": {"fidelity": 0.9}}}
    templates["middle"] = templates["end"] | {"EntanglementSwapping": given}
    nodes = [router("a", template="end"), router("b", template="middle"), router("c", template="end")]
    file = sequence(templates=templates, nodes=nodes, qconnections=[connection(*"ab"), connection(*"bc")])
    config, report = imported(file)

    def fidelity(nodes, *steps):
        route = config.network.route(nodes)
        return path_model(route, steps, config.planner).predict(route.links, 0).fidelity

    swapped = fidelity("abc", Generate("a-b"), Generate("b-c"), Swap(node="b", left=0, right=1))
    assert swapped == pytest.approx(0.9 * 0.9 * factor, abs=1e-5)
    purified = fidelity("ab", Generate("a-b"), Purify(protocol="bbpssw", keep=0, sacrifice=0))
    assert purified == pytest.approx(0.926396, abs=1e-6)
    assert ("swapping_degradation = 0.95, the default" in report) == (not given)


def test_json_is_read_as_python_writes_it(sequence):
    nodes = [router(name, template="ideal", memo_size=6.0) for name in "ab"]
    file = sequence(templates={"ideal": {"MemoryArray": {"coherence_time": math.inf}}}, nodes=nodes)
    link = imported(file)[0].network.link("a-b")
    assert (link.t2_s, link.memory_qubits) == (math.inf, 6)


def test_no_router_is_given_more_memories_than_it_has():
    config, _ = imported(RING)
    for node in json.loads(RING.read_text())["nodes"]:
        links = config.network.neighbours[node["name"]].values()
        assert 0 < sum(link.memory_qubits for link in links) <= node["memo_size"]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"qconnections": []}, "no quantum link"),
        ({"qconnections": [connection("a", "bb")]}, "'bb', which is no router; did you mean 'b'"),
        ({"qconnections": [connection("a", "b", distance="far")]}, r"qconnections\[0\].distance"),
        ({"qconnections": [connection("a", "b", template="gone")]}, "no template 'gone'"),
        ({"nodes": [router("a"), router("a")]}, "two nodes"),
        ({"nodes": [router("a"), router("b", memo_size=0)]}, "'b' has no memories"),
        ({"qchannels": [{"source": "a", "destination": "b", "distance": 1, "attenuation": 0}]}, "no BSMNode"),
    ],
)
def test_a_bad_sequence_file_is_refused_with_the_cause(sequence, document, message):
    with pytest.raises(InputError, match=f"topology.json: .*{message}"):
        imported(sequence(**document))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"[1]", "no kind that can be imported"),
        (b'{"nodes": [], "rows": 3}', "no kind that can be imported"),
        (b"fidelity: 0.9", "no kind that can be imported"),
        (b'{"nodes": [1], "links": []}', r"node-link JSON file: Expected `object`"),
        (b'{"nodes": [{"id": 1}, {"id": 1}], "links": []}', "same id"),
        (b'{"nodes": [], "links": [{"source": 1}]}', "a source and a target"),
        (b"{\n", "not valid JSON.*line 2"),
        (b"<a>", "not valid GraphML: no element found"),
        (b"<a/>", "GraphML"),
        (b"graph [ node [ id 0 ", "not valid GML"),
        (b"graph [ node 5 ]", "not valid GML"),
        (b"```json\n{}\n```", "Markdown fence"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        imported(tmp_path / "file")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_read_alike(tmp_path, graphml, encoding):
    for original in (RING, graphml([("ä", "b", {"f0": 0.9})])):
        text = original.read_text(encoding="utf-8").replace("'utf-8'", f"'{encoding.removesuffix('-sig')}'")
        (tmp_path / "other").write_text(text, encoding=encoding)
        assert imported(tmp_path / "other")[0].network.links == imported(original)[0].network.links


def test_graphml_attributes_become_link_keys(graphml):
    edges = [
        ("a", "b", {"Length_m": 2500, "F0": "0.91", "memory_qubits": 3, "colour": "red"}),
        ("b", "c", {"length_km": 7.0, "bell": "0.9, 0.05, 0.03, 0.02", "name": "spur", "up": False}),
        ("c", "d", {}),
    ]
    config, report = imported(graphml(edges))
    first, spur, bare = config.network.links.values()
    assert (first.length_km, first.f0, first.memory_qubits) == (2.5, 0.91, 3)
    assert (spur.name, spur.length_km, spur.bell, spur.up) == ("spur", 7, (0.9, 0.05, 0.03, 0.02), False)
    assert (bare.length_km, bare.f0) == (10, 0.95)
    assert "f0 = 0.95 on 1 of 3 links" in report
    assert "not used: colour" in report


def test_graphml_never_guesses_a_unit(graphml):
    file = graphml([("a", "b", {"distance": 500})])
    with pytest.raises(InputError, match="--length distance:km or --length distance:m"):
        imported(file)
    with pytest.raises(InputError, match="did you mean 'distance'"):
        imported(file, length="distanse:m")
    assert imported(file, length="distance:m")[0].network.link("a-b").length_km == 0.5


def test_graphml_labels_and_coordinates(graphml):
    nodes = [
        (0, {"label": "Paris", "Latitude": 48.8566, "Longitude": 2.3522}),
        (1, {"label": "London", "Latitude": 51.5074, "Longitude": -0.1278}),
    ]
    config, report = imported(graphml([(0, 1)], nodes))
    assert config.network.link("Paris-London").length_km == pytest.approx(343.6, abs=0.5)
    assert "great circle" in report


ON_THE_EQUATOR = st.floats(-6, 6)
KM_PER_DEGREE = 6371 * math.pi / 180


@given(st.data(), st.lists(ON_THE_EQUATOR, min_size=2, max_size=7), st.sampled_from([0, 180]))
def test_no_route_is_shorter_than_the_great_circle(tmp_path_factory, data, degrees, offset):
    """Some nodes keep their place secret, and some edges give their true length."""
    graph, nodes = nx.Graph(), range(len(degrees))
    placed = data.draw(st.sets(st.sampled_from(nodes), min_size=2))
    graph.add_nodes_from((n, {"lat": 0.0, "lon": (degrees[n] + offset + 180) % 360 - 180}) for n in placed)
    for a, b in data.draw(st.lists(st.sampled_from(list(combinations(nodes, 2))), min_size=1, max_size=8)):
        true = {"length_km": abs(degrees[a] - degrees[b]) * KM_PER_DEGREE}
        graph.add_edge(a, b, **data.draw(st.sampled_from([{}, true])))
    nx.write_graphml(graph, file := tmp_path_factory.mktemp("places") / "graph.graphml")
    fibre = nx.Graph()
    for link in imported(file)[0].network.links.values():
        fibre.add_edge(*map(int, link.nodes), weight=link.length_km)
    for a, lengths in nx.all_pairs_dijkstra_path_length(fibre):
        for b in placed & lengths.keys() if a in placed else ():
            assert lengths[b] >= abs(degrees[a] - degrees[b]) * KM_PER_DEGREE - 1e-6


def test_nodes_with_no_place_are_spread_between_their_neighbours(graphml):
    nodes = [("w", {"lat": 0, "lon": 178.5}), ("e", {"lat": 0, "lon": -178.5})]
    config, _ = imported(graphml([("w", "x"), ("x", "y"), ("y", "e")], nodes))
    lengths = [link.length_km for link in config.network.links.values()]
    assert lengths == pytest.approx([KM_PER_DEGREE] * 3, abs=0.01)


def test_a_link_beyond_the_limit_of_loss_is_down(graphml):
    edges = [("a", "b", {"length_km": 4000}), ("b", "c", {"length_km": 40})]
    config, report = imported(graphml(edges), all_pairs=True)
    assert [(link.length_km, link.up) for link in config.network.links.values()] == [
        (4000, False),
        (40, True),
    ]
    assert [request.name for request in config.requests] == ["b:c"]
    assert "1 of 2 links would lose over 300 dB, and are down" in report


def test_twins_keep_their_name_and_are_told_apart(graphml):
    nodes = [(1, {"label": "Hub"}), (2, {"label": "Lund"}), (3, {"label": "Hub"}), (4, {})]
    config, report = imported(graphml([(1, 2), (2, 3), (3, 4)], nodes))
    assert list(config.network.neighbours) == ["Hub~1", "Lund", "Hub~3", "4"]
    assert "told apart" in report


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
def test_gml_may_repeat_labels_and_edges(tmp_path, encoding):
    text = '# A comment\nCreator "a tool"\ngraph\n[\n'
    text += 'node [ id 1 label "Malmö" ] node [ id 2 label "Hub" ] node [ id 3 label "Hub" ]\n'
    text += "edge [ source 1 target 2 length_km 7.5 f0 0.9 ] edge [ source 1 target 2 ]\n"
    (tmp_path / "net").write_text(text + "edge [ source 2 target 3 ] ]", encoding=encoding)
    config, _ = imported(tmp_path / "net")
    assert list(config.network.links) == ["Malmö-Hub~2", "Hub~2-Hub~3"]
    assert (config.network.link("Malmö-Hub~2").length_km, config.planner.circuit_noise) == (7.5, True)


@pytest.mark.parametrize("key", ["links", "edges"])
def test_node_link_json_reads_as_the_same_graph_in_graphml(tmp_path, graphml, key):
    nodes = [(0, {"name": "Weir"}), (1, {"name": "007"}), (2, {})]
    file = graphml([(0, 1, {"length_m": 1500, "f0": 0.9}), (1, 2, {"length_km": 4.0})], nodes)
    document = nx.node_link_data(nx.read_graphml(file, node_type=int))
    document[key] = document.pop("edges", None) or document.pop("links")
    (tmp_path / "net").write_text(json.dumps(document))
    links = imported(tmp_path / "net")[0].network.links
    assert links == imported(file)[0].network.links
    assert list(links) == ["Weir-007", "007-2"]


def test_dist_is_in_km_unless_the_option_says_otherwise(graphml):
    file = graphml([("a", "b", {"dist": 25})])
    for length, km in ((None, 25), ("dist:m", 0.025)):
        config, report = imported(file, length=length)
        assert (config.network.link("a-b").length_km, "--length dist:m" in report) == (km, not length)


def test_node_link_ends_may_be_positions_or_names(tmp_path):
    links = [{"source": 0, "target": 1}, {"source": "b", "target": "typo"}]
    (tmp_path / "net").write_text(json.dumps({"nodes": [{"name": "a"}, {"name": "b"}], "links": links}))
    config, report = imported(tmp_path / "net")
    assert list(config.network.links) == ["a-b", "b-typo"]
    assert "added as nodes: typo." in report


def test_graphml_needs_no_namespace(tmp_path):
    (tmp_path / "net").write_text('<graphml><graph><edge source="a" target="b"/></graph></graphml>')
    assert list(imported(tmp_path / "net")[0].network.links) == ["a-b"]


def test_only_a_range_under_alpha_makes_a_single_click_link(graphml):
    edges = [("a", "b", {"alpha": "0.2"}), ("b", "c", {"alpha": "[0.05, 0.3]"})]
    assert [link.alpha for link in imported(graphml(edges))[0].network.links.values()] == [None, (0.05, 0.3)]


def test_a_daemon_takes_all_pairs_of_a_large_network(graphml, tmp_path):
    text = import_topology(graphml(nx.path_graph(143).edges), all_pairs=True, target_fidelity=0.8).text
    (tmp_path / "all.toml").write_text(text)
    assert len(load_within_limits(tmp_path / "all.toml").requests) == 143 * 142 // 2


def test_graphml_names_the_edge_with_a_bad_value(graphml):
    with pytest.raises(InputError, match=r"edge from 'a' to 'b': f0 must be a number from 0 to 1, not 93"):
        imported(graphml([("a", "b", {"f0": 93})]))


def test_what_is_left_out_is_reported(graphml):
    config, report = imported(graphml([("a", "b"), ("b", "a"), ("a", "a")], ["lonely"], nx.MultiDiGraph))
    assert list(config.network.links) == ["a-b"]
    assert all(name in report for name in ("b-a", "a-a", "lonely"))


def test_all_pairs_stay_within_each_part(graphml):
    config, _ = imported(graphml([("a", "b"), ("b", "c"), ("x", "y")]), all_pairs=True)
    assert [request.name for request in config.requests] == ["a:b", "a:c", "b:c", "x:y"]


@given(
    st.lists(
        st.text('a-:/_"\\\n\x1b#é😀', max_size=3) | st.just("n" * 300), min_size=2, max_size=5, unique=True
    )
)
def test_any_names_give_a_valid_config_of_the_same_shape(tmp_path_factory, names):
    file = tmp_path_factory.mktemp("names") / "topology.json"
    links = [connection(a, b) for a in names for b in names if a < b]
    file.write_text(json.dumps({"nodes": [router(name) for name in names], "qconnections": links}))
    config, report = imported(file, all_pairs=True)
    assert len(config.network.neighbours) == len(names)
    assert len(config.network.links) == len(config.requests) == len(links)
    assert {name for name in names if name.isprintable() and "/" not in name and 0 < len(name) < 300} <= set(
        config.network.neighbours
    )
    assert "\x1b" not in report


def test_the_command_writes_a_config_and_never_overwrites_one(tmp_path):
    output = tmp_path / "ring.toml"
    first = run_apcd("import", RING, "--all-pairs", "--target-fidelity", 0.9, "-o", output)
    assert first.returncode == 0
    assert "Assumed" in first.stderr
    assert [request.target_fidelity for request in load_config(output).requests] == [0.9] * 6

    output.write_text("my edits")
    second = run_apcd("import", RING, "-o", output)
    assert (second.returncode, output.read_text()) == (2, "my edits")
