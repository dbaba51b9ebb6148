"""Reading GraphML. An edge attribute that is named like a link key becomes that key."""

import math
import warnings
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import ParseError

import msgspec
import networkx as nx

from apcd.core.network.link import LINK_KEYS, Link
from apcd.core.validation.checked import check_field
from apcd.core.validation.errors import InputError, suggestion
from apcd.tables import located
from apcd.tools.interop.topology import ImportedLink, Topology, Value, some

_KM_PER_UNIT = {"km": 1.0, "m": 1e-3}
_LENGTH_WORDS = ("length", "distance", "dist")
_COORDINATES = (("latitude", "longitude"), ("lat", "lon"), ("lat", "lng"))
_EARTH_RADIUS_KM = 6371.0
_ASSUMED_LENGTH_KM = 10.0
_LINK_KEYS = {key: annotation for key, annotation in LINK_KEYS.items() if key != "nodes"}

Attributes = dict[str, Any]


def read_graphml(data: bytes, length: str | None = None) -> Topology:
    """``length`` is ``ATTRIBUTE:UNIT``, for an edge attribute whose name does not state its unit."""
    graph = _parse(data)
    nodes = {node: _folded(graph.graph["node_default"] | own) for node, own in graph.nodes(data=True)}
    edges = [(a, b, _folded(graph.graph["edge_default"] | own)) for a, b, own in graph.edges(data=True)]
    attributes = dict.fromkeys(key for _, _, edge in edges for key in edge)
    lengths = _length_attributes(attributes, length)

    topology = Topology([])
    names = _node_names(nodes, topology.notes)
    topology.nodes.extend(names.values())
    for a, b, edge in edges:
        with located(f"the edge from {names[a]!r} to {names[b]!r}"):
            values = {"length_km": _length(edge, lengths, nodes[a], nodes[b])}
            for key in _LINK_KEYS:
                if key in edge and key != "length_km":
                    values[key] = Value(_link_value(key, edge[key]), "the edge")
        topology.links.append(ImportedLink((names[a], names[b]), values))
    if unused := [key for key in attributes if key not in {*_LINK_KEYS, *lengths, "id"}]:
        topology.notes.append(f"These edge attributes are no link keys and are not used: {some(unused)}.")
    return topology


def _parse(data: bytes) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of ports, and of untyped keys.
            return nx.parse_graphml(data, force_multigraph=True)
    except ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    except (nx.NetworkXError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"not valid GraphML: {error}") from None


def _folded(attributes: Attributes) -> Attributes:
    return {key.strip().casefold(): value for key, value in attributes.items() if value != ""}


def _node_names(nodes: dict[str, Attributes], notes: list[str]) -> dict[str, str]:
    """Editors number the nodes and keep their names in a label."""
    for key in ("name", "label"):
        names = {node: str(attributes[key]) for node, attributes in nodes.items() if key in attributes}
        if len(set(names.values())) == len(nodes):
            return names
        if names:
            notes.append(f"The nodes' {key} is not used, because it is missing on some or is repeated.")
    return {node: node for node in nodes}


def _length_attributes(attributes: Mapping[str, None], option: str | None) -> dict[str, str]:
    """The attributes that may hold an edge's length, with their units."""
    if option is not None:
        name, _, unit = option.casefold().rpartition(":")
        if not name or unit not in _KM_PER_UNIT:
            raise InputError(f"--length must be ATTRIBUTE:km or ATTRIBUTE:m, not {option!r}")
        if name not in attributes:
            raise InputError(f"--length: no edge has the attribute {name!r}{suggestion(name, attributes)}")
        return {name: unit}
    stated = {f"{word}_{unit}": unit for word in _LENGTH_WORDS for unit in _KM_PER_UNIT}
    if stated.keys().isdisjoint(attributes):
        for word in _LENGTH_WORDS:
            if word in attributes:
                raise InputError(
                    f"the edge attribute {word!r} has no unit: add --length {word}:km or --length {word}:m"
                )
    return stated


def _length(edge: Attributes, lengths: dict[str, str], a: Attributes, b: Attributes) -> Value:
    for key, unit in lengths.items():
        if key in edge:
            return Value(_number(key, edge[key]) * _KM_PER_UNIT[unit], f"the edge's {key}, in {unit}")
    for keys in _COORDINATES:
        if all(key in node for key in keys for node in (a, b)):
            angles = [math.radians(_number(key, node[key])) for node in (a, b) for key in keys]
            origin = "the great circle between the nodes' coordinates; real fibre is longer"
            return Value(round(_great_circle_km(*angles), 3), origin, assumed=True)
    return Value(_ASSUMED_LENGTH_KM, "the file has no length or coordinates", assumed=True)


def _great_circle_km(lat_a: float, lon_a: float, lat_b: float, lon_b: float) -> float:
    north, east = math.sin((lat_b - lat_a) / 2), math.sin((lon_b - lon_a) / 2)
    haversine = north**2 + math.cos(lat_a) * math.cos(lat_b) * east**2
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(max(haversine, 0.0), 1.0)))


def _number(key: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} must be a number, not {value!r}")


def _link_value(key: str, value: Any) -> Any:
    """GraphML has no lists, and many files declare every attribute as a string."""
    if key == "name":
        return str(value)
    if key == "bell" and isinstance(value, str):
        value = value.strip("[]() ").replace(",", " ").split()
    try:
        return msgspec.convert(value, _LINK_KEYS[key], strict=False)
    except msgspec.ValidationError:
        return check_field(Link, key, value)
