"""Where the nodes of a graph are, such that no route comes out shorter than the great circle."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import networkx as nx

from apcd.errors import InputError

_EARTH_RADIUS_KM = 6371.0
_SWEEPS = 100  # With fewer, a long run of unplaced nodes is spread less evenly.


class Place(NamedTuple):
    """Angles are in radians."""

    latitude: float
    longitude: float
    detour_km: float = 0.0
    """Of a node that stands in another's place: the fibre that is known to lie between the two."""


def place_at(latitude: float, longitude: float) -> Place:
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise InputError(f"latitude {latitude:g} and longitude {longitude:g} are not degrees: save as WGS 84")
    return Place(math.radians(latitude), math.radians(longitude))


def distance_km(a: Place, b: Place) -> float:
    north, east = math.sin((b.latitude - a.latitude) / 2), math.sin((b.longitude - a.longitude) / 2)
    haversine = north**2 + math.cos(a.latitude) * math.cos(b.latitude) * east**2
    arc = 2 * math.asin(math.sqrt(min(max(haversine, 0.0), 1.0)))
    return _EARTH_RADIUS_KM * arc + a.detour_km + b.detour_km


def place_all(known: Mapping[str, Place], edges: Iterable[tuple[str, str, float | None]]) -> dict[str, Place]:
    """A place for every node that has a route to a known one. An edge may have its length in km.

    Once each node has one place, the triangle inequality rules out a shortcut, wherever that place is. But an
    edge of known length cannot stretch, so the nodes that such edges join are placed as one.
    """
    graph, measured = nx.Graph(), nx.MultiGraph()
    for a, b, length_km in edges:
        graph.add_edge(a, b)
        measured.add_nodes_from((a, b))
        if length_km is not None:
            measured.add_edge(a, b, weight=length_km)
    places = {node: known[node] for node in graph if node in known}
    if not places:
        return {}
    for node, detour_km in nx.multi_source_dijkstra_path_length(
        measured, set(places)
    ).items():  # Nearest first.
        if node not in places:
            ways = measured.edges(node, data="weight")
            _, nearer = min((km + places[other].detour_km, other) for _, other, km in ways if other in places)
            places[node] = places[nearer]._replace(detour_km=detour_km)
    group_of: dict[str, str] = {}
    for part in nx.connected_components(measured):
        first = min(part)
        group_of |= {node: node if node in places else first for node in part}
    spread = _between_neighbours(nx.relabel_nodes(graph, group_of), places)
    return {node: spread[group] for node, group in group_of.items() if group in spread}


def _between_neighbours(graph: Any, fixed: Mapping[str, Place]) -> dict[str, Place]:
    places = dict(fixed)
    free = [node for layer in nx.bfs_layers(graph, list(fixed)) for node in layer if node not in fixed]
    for _ in range(_SWEEPS):
        for node in free:
            places[node] = _middle([places[other] for other in graph[node] if other in places])
    return places


def _middle(places: list[Place]) -> Place:
    """Of directions in space, so that the date line is no obstacle."""
    x = sum(math.cos(place.latitude) * math.cos(place.longitude) for place in places)
    y = sum(math.cos(place.latitude) * math.sin(place.longitude) for place in places)
    z = sum(math.sin(place.latitude) for place in places)
    return Place(math.atan2(z, math.hypot(x, y)), math.atan2(y, x))
