"""Reading GeoJSON. A line is a link, and a point is a node."""

import math
from collections import defaultdict
from itertools import chain, pairwise, product
from typing import Annotated, Any

from msgspec import Meta, Struct, convert

from apcd.tables import located
from apcd.tools.interop.geography import Place, distance_km, place_at
from apcd.tools.interop.graphs import ALONG_THE_LINE, Attributes, folded, graph_topology
from apcd.tools.interop.topology import Topology, malformed, some

_NEAR_KM = 0.25  # A drawn line often stops in the street, and the site's point is on its roof.
_CELL = math.radians(0.02)  # Wider than _NEAR_KM up to 83° of latitude.
_END_KEYS = (("start", "end"), ("source", "target"), ("from", "to"))

_Position = Annotated[list[float], Meta(min_length=2)]
_Lines = Annotated[list[Annotated[list[_Position], Meta(min_length=2)]], Meta(min_length=1)]


class _Feature(Struct):
    geometry: Attributes | None = None
    properties: Attributes | None = None
    id: str | int | None = None


def read_geojson(document: Attributes, length: str | None) -> Topology:
    nodes, lines, skipped = {}, [], []
    cells: dict[tuple[int, int], list[tuple[Place, str]]] = defaultdict(list)
    for number, feature in enumerate(convert(document.get("features", [document]), list[_Feature]), 1):
        own = folded({"id": feature.id}) | folded(feature.properties or {})
        kind, coordinates = map((feature.geometry or {}).get, ("type", "coordinates"))
        with located(f"feature {number}"), malformed("GeoJSON"):
            if kind == "Point":
                x, y, *_ = convert(coordinates, _Position)
                place, node = place_at(y, x), str(own.get("id", f"point {number}"))
                nodes[node := f"{node}~{number}" if node in nodes else node] = own
                cells[_cell(place)].append((place, node))
            elif kind in ("LineString", "MultiLineString") and (line := _line(kind, coordinates)):
                lines.append((line, own))
            else:
                skipped.append(str(own.get("name", number)))

    def end(place: Place, name: Any) -> str:
        if isinstance(name, dict):
            if "id" in name:
                nodes.setdefault(str(name["id"]), name)
            name = name.get("id", name.get("name"))
        if name is not None:
            return str(name)
        row, column = _cell(place)
        around = chain(*(cells[row + i, column + j] for i, j in product((-1, 0, 1), repeat=2)))
        km, node = min(((distance_km(place, at), node) for at, node in around), default=(math.inf, ""))
        # Five places are a metre, so lines that meet where there is no point share a node.
        return node if km <= _NEAR_KM else ",".join(f"{math.degrees(angle):.5f}" for angle in place[:2])

    edges = []
    for line, own in lines:
        keys = next((keys for keys in _END_KEYS if own.keys() >= {*keys}), ())
        a, b = [own.pop(key) for key in keys] or (None, None)
        own[ALONG_THE_LINE] = round(sum(distance_km(*step) for step in pairwise(line)), 3)
        edges.append((end(line[0], a), end(line[-1], b), own))
    topology = graph_topology(nodes, edges, length)
    if skipped:
        topology.notes.append(f"Features that are no point or unbroken line are left out: {some(skipped)}.")
    return topology


def _line(kind: str, coordinates: Any) -> list[Place]:
    """Empty if its parts do not follow on from one another."""
    given = convert([coordinates] if kind == "LineString" else coordinates, _Lines)
    parts = [[place_at(y, x) for x, y, *_ in part] for part in given]
    return [] if any(distance_km(a[-1], b[0]) > _NEAR_KM for a, b in pairwise(parts)) else [*chain(*parts)]


def _cell(place: Place) -> tuple[int, int]:
    return round(place.latitude / _CELL), round(place.longitude / _CELL)
