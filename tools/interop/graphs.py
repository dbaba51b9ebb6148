"""Reading GraphML, GML and node-link JSON. An edge attribute named like a link key becomes that key."""

import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import ParseError

import msgspec
import networkx as nx

from apcd.core.network.checked import check_field
from apcd.core.network.link import LINK_KEYS, Link
from apcd.errors import InputError, suggestion
from apcd.tables import located
from apcd.tools.interop.geography import Place, distance_km, place_all, place_at
from apcd.tools.interop.topology import ImportedLink, Topology, Value, malformed, number, some, unique_names

GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
ALONG_THE_LINE = "length along the line"

_KM_PER_UNIT = {"km": 1.0, "m": 1e-3}
_LENGTH_WORDS = ("length", "distance", "dist")
_COORDINATES = (("latitude", "longitude"), ("lat", "lon"), ("lat", "lng"))
_ASSUMED_LENGTH_KM = 10.0  # A link within a city, which loses only 2 dB.
_LINK_KEYS = {key: annotation for key, annotation in LINK_KEYS.items() if key not in ("nodes", "length_km")}

Attributes = dict[str, Any]


def read_graphml(data: bytes, length: str | None) -> Topology:
    # networkx warns of ports, and of untyped keys.
    with malformed("GraphML", ParseError, nx.NetworkXError), warnings.catch_warnings(action="ignore"):
        graph = nx.read_graphml(io.BytesIO(data), force_multigraph=True)
    nodes = {node: graph.graph["node_default"] | own for node, own in graph.nodes(data=True)}
    edges = [(a, b, graph.graph["edge_default"] | own) for a, b, own in graph.edges(data=True)]
    return graph_topology(nodes, edges, length)


def read_gml(text: str, length: str | None) -> Topology:
    with malformed("GML", nx.NetworkXError):
        # Files repeat labels and edges without saying so, and networkx would refuse both.
        graph = nx.parse_gml(GML_START.sub(r"\g<0> multigraph 1 ", text, count=1), label=None)
    return graph_topology(dict(graph.nodes(data=True)), graph.edges(data=True), length)


def read_node_link(document: Attributes, length: str | None) -> Topology:
    """A node with no id is known by its position in the list."""
    listed = msgspec.convert(document["nodes"], list[Attributes])
    nodes = {str(node.get("id", index)): node for index, node in enumerate(listed)}
    if len(nodes) < len(listed):
        raise InputError("two nodes have the same id")
    edges = msgspec.convert(document.get("edges") or document.get("links", []), list[Attributes])
    if not all("source" in edge and "target" in edge for edge in edges):
        raise InputError("each edge of node-link JSON needs a source and a target")
    return graph_topology(nodes, [(str(e.pop("source")), str(e.pop("target")), e) for e in edges], length)


def graph_topology(
    nodes: dict[Any, Attributes], edges: Iterable[tuple[Any, Any, Attributes]], length: str | None
) -> Topology:
    """An edge's end is a node's id or else a name. ``length`` is ``ATTRIBUTE:UNIT``."""
    topology, nodes = Topology({}), {node: folded(own) for node, own in nodes.items()}
    names = _node_names(nodes, topology.notes)
    edges = [(names.get(a, a), names.get(b, b), folded(own)) for a, b, own in edges]
    listed = {*names.values()}
    if new := list({end: None for a, b, _ in edges for end in (a, b) if end not in listed}):
        topology.notes.append(f"These ends are at no listed node, and are added as nodes: {some(new)}.")
    topology.nodes = {name: {} for name in (*names.values(), *new)}
    attributes = list({key: None for _, _, edge in edges for key in edge})
    lengths = _length_attributes(attributes, length) | {ALONG_THE_LINE: "km"}
    for a, b, edge in edges:
        with located(f"the edge from {a!r} to {b!r}"):
            topology.links.append(ImportedLink((a, b), _link_values(edge, lengths)))
    if length is None and "dist" in lengths:
        topology.notes.append("dist has no unit, and is taken as km. If it is in m, add --length dist:m.")
    _add_lengths(topology.links, _places({names[node]: own for node, own in nodes.items()}))
    used = {"id", "key", *lengths, *(key for link in topology.links for key in link.values)}
    if unused := [key for key in attributes if key not in used]:
        topology.notes.append(f"These edge attributes are not used: {some(unused)}. --length can name one.")
    return topology


def folded(attributes: Attributes) -> Attributes:
    return {key.strip().casefold(): value for key, value in attributes.items() if value not in ("", None)}


def _node_names(nodes: dict[Any, Attributes], notes: list[str]) -> dict[Any, str]:
    """Editors number the nodes and keep their names in a label, which twins may share."""
    choices = [
        {node: text for node, own in nodes.items() if (text := str(own.get(key, "")).strip())}
        for key in ("name", "label")
    ]
    labels = max(choices, key=lambda labels: len(set(labels.values())))
    counts = Counter(labels.values())
    if twins := [repr(label) for label, count in counts.items() if count > 1]:
        notes.append(f"Nodes that share a name are told apart by ~ and their id: {some(twins)}.")
    labels |= {node: f"{label}~{node}" for node, label in labels.items() if counts[label] > 1}
    wanted = [labels.get(node, str(node)) for node in nodes]
    return dict(zip(nodes, unique_names(wanted, str), strict=True))


def _length_attributes(attributes: list[str], option: str | None) -> dict[str, str]:
    """The attributes that may hold an edge's length, with their units."""
    if option is not None:
        name, _, unit = option.casefold().rpartition(":")
        if not name or unit not in _KM_PER_UNIT:
            raise InputError(f"--length must be ATTRIBUTE:km or ATTRIBUTE:m, not {option!r}")
        if name not in attributes:
            raise InputError(f"--length: no edge has the attribute {name!r}{suggestion(name, attributes)}")
        return {name: unit}
    stated = {f"{word}_{unit}": unit for word in _LENGTH_WORDS for unit in _KM_PER_UNIT}
    word = next((word for word in _LENGTH_WORDS if word in attributes), None)
    if not word or {*stated, ALONG_THE_LINE} & {*attributes}:
        return stated
    if word == "dist":  # TopoHub's name for its lengths in km.
        return {word: "km"}
    raise InputError(f"the edge attribute {word!r} has no unit: add --length {word}:km or --length {word}:m")


def _link_values(edge: Attributes, lengths: dict[str, str]) -> dict[str, Value]:
    values = {}
    if key := next((key for key in lengths if key in edge), None):
        length_km = check_field(Link, "length_km", number(key, edge[key]) * _KM_PER_UNIT[lengths[key]])
        values["length_km"] = Value(length_km, f"the edge's {key}, in {lengths[key]}")
    for key in _LINK_KEYS:
        # One number under alpha is an attenuation or an opacity, and not the range of a single-click link.
        if key in edge and (key != "alpha" or len(_items(edge[key])) == 2):
            values[key] = Value(_link_value(key, edge[key]), "the edge")
    return values


def _places(nodes: dict[str, Attributes]) -> dict[str, Place]:
    places = {}
    for name, node in nodes.items():
        if keys := next((keys for keys in _COORDINATES if all(key in node for key in keys)), None):
            with located(f"node {name!r}"):
                places[name] = place_at(*(number(key, node[key]) for key in keys))
    return places


def _add_lengths(links: list[ImportedLink], known: dict[str, Place]) -> None:
    places = place_all(known, ((*link.nodes, link.value("length_km")) for link in links))
    for (a, b), values in links:
        if "length_km" in values:
            continue
        length_km, origin = _ASSUMED_LENGTH_KM, "the file has no length or coordinates"
        if a in known and b in known:
            length_km = distance_km(known[a], known[b])
            origin = "the great circle between the nodes' coordinates; real fibre is longer"
        elif a in places:
            length_km = max(distance_km(places[a], places[b]), length_km)
            origin = "a node has no coordinates, and is placed among its neighbours, at least 10 km off"
        values["length_km"] = Value(math.ceil(1000 * length_km) / 1000, origin, assumed=True)


def _items(value: Any) -> list[Any]:
    """GraphML has no lists, so they are written as text."""
    return value if isinstance(value, list) else str(value).strip("[]() ").replace(",", " ").split()


def _link_value(key: str, value: Any) -> Any:
    """Many files declare every attribute as a string."""
    if key == "name":
        return str(value)
    if key in ("bell", "alpha"):
        value = _items(value)
    try:
        return msgspec.convert(value, _LINK_KEYS[key], strict=False)
    except msgspec.ValidationError:
        return check_field(Link, key, value)
