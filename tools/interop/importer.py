"""From another tool's topology file to a commented config."""

import json
import re
import tomllib
from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import networkx as nx
from msgspec import ValidationError

from apcd.config import CONFIG_VERSION, MAX_FILE_BYTES, build_config, decoded, read_bytes
from apcd.core.network.link import FIBRE_DB_PER_KM, LINK_KEYS, MAX_LOSS_DB
from apcd.core.network.node import END_KEYS
from apcd.errors import InputError
from apcd.settings import DaemonSettings
from apcd.tables import located
from apcd.terminal import printable
from apcd.toml_text import FENCED, is_fenced, toml_value
from apcd.tools.interop.geojson import read_geojson
from apcd.tools.interop.graphs import GML_START, read_gml, read_graphml, read_node_link
from apcd.tools.interop.sequence_topology import read_sequence_topology
from apcd.tools.interop.squidasm import parse_yaml, read_squidasm
from apcd.tools.interop.topology import ImportedLink, Topology, Value, malformed, some, unique_names

MAX_PAIRS = 100_000  # Pairs grow with the square of the nodes, and each is a table of the config.

_ASSUMED_F0 = Value(0.95, "the file has no raw fidelity", assumed=True)
_DARK = {
    "loss_db": Value(MAX_LOSS_DB, "the limit on a link's loss, which this one is beyond"),
    "up": Value(False, "its loss"),
}
_OWN_KEYS = {"name", "length_km", "loss_db", "up"}  # Not for [defaults], even where all links agree.
_DEFAULTS = "Keys left unset mean 0.2 dB per km, attempts of light's time plus 10 µs, 8 qubits and no noise."
_YAML_START = re.compile(r"""^[ \t]*["']?stacks["']?[ \t]*:""", re.MULTILINE)


class Imported(NamedTuple):
    """A valid config, and the lines of its header that say what was assumed, changed or left out."""

    text: str
    report: list[str]


def import_topology(
    file: Path, *, all_pairs: bool = False, target_fidelity: float, length: str | None = None
) -> Imported:
    with located(file):
        topology = _tidied(_read(file, length))
        report = _report(topology)
        pairs = _all_pairs(topology.links) if all_pairs else []
        lines = [f"# Imported from {printable(file.name)}.", "#", *(f"# {line}" for line in report)]
        lines += [f"version = {CONFIG_VERSION}", *_network_tables(topology, len(pairs))]
        lines += _path_tables(pairs, topology.links[0].nodes, target_fidelity)
        text = "\n".join(lines) + "\n"
        if len(text.encode()) > MAX_FILE_BYTES:
            raise InputError(
                f"its config would be larger than {MAX_FILE_BYTES >> 20} MiB, which is the limit"
            )
        build_config(tomllib.loads(text), file.parent)
    return Imported(text, report)


def _read(file: Path, length: str | None) -> Topology:
    data = read_bytes(file)
    # XML declares its own encoding, so it is parsed as bytes. These are any byte-order mark and padding.
    first = data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    if not first:
        raise InputError("is empty")
    if first == b"<":
        return read_graphml(data.lstrip(), length)
    try:
        text = decoded(data)
    except InputError:
        if first == b"{":
            raise
        text = data.decode("latin-1")  # GML's own encoding.
    if first == b"{":
        with malformed("JSON"):
            document = json.loads(text)  # Python's own decoder takes the Infinity that its encoder writes.
    elif is_fenced(text):
        raise InputError(FENCED)
    elif GML_START.search(text):
        return read_gml(text, length)
    else:
        document = parse_yaml(text) if _YAML_START.search(text) else None
    keys = document.keys() if isinstance(document, dict) else set()
    try:
        if keys & {"features", "geometry"}:
            kind = "GeoJSON"
            return read_geojson(document, length)
        if keys & {"qconnections", "qchannels", "stacks"}:
            kind = "SquidASM network" if "stacks" in keys else "SeQUeNCe router topology"
            if length is not None:
                raise InputError(f"--length is for graphs and maps: a {kind} has its own units")
            return read_squidasm(document) if "stacks" in keys else read_sequence_topology(document)
        if "nodes" in keys and keys & {"links", "edges"}:
            kind = "node-link JSON"
            return read_node_link(document, length)
    except ValidationError as error:
        raise InputError(f"not a valid {kind} file: {error}") from None
    raise InputError(
        "is of no kind that can be imported: GraphML, GML, node-link JSON (nodes, and links or edges), "
        "GeoJSON (features), SeQUeNCe's JSON (qconnections or qchannels) or SquidASM's YAML (stacks)"
    )


def _tidied(topology: Topology) -> Topology:
    """With usable names, one link between two nodes, and a name and a raw state for every link."""
    notes = list(topology.notes)
    names = dict(zip(topology.nodes, unique_names(list(topology.nodes)), strict=True))
    if renamed := [f"{old!r} is now {new!r}" for old, new in names.items() if old != new]:
        notes.append(f"Some names cannot be part of a topic: {some(renamed)}.")

    kept: dict[frozenset[str], ImportedLink] = {}
    dropped = []
    for (a, b), values in topology.links:
        link = ImportedLink((names[a], names[b]), dict(values))
        if a == b or kept.setdefault(frozenset(link.nodes), link) is not link:
            dropped.append("-".join(link.nodes))
    if not kept:
        raise InputError("has no quantum link")
    if dropped:
        notes.append(f"Two nodes may have one link. Loops and further links are left out: {some(dropped)}.")
    linked = {node for ends in kept for node in ends}
    if alone := [name for name in names.values() if name not in linked]:
        notes.append(f"Nodes with no link are left out: {some(alone)}.")

    links = list(kept.values())
    wanted = [str(link.value("name", "-".join(link.nodes))) for link in links]
    for link, name in zip(links, unique_names(wanted), strict=True):
        link.values["name"] = Value(name, "")
        if "bell" not in link.values:
            link.values.setdefault("f0", _ASSUMED_F0)
    if dark := [link for link in links if _is_dark(link)]:
        notes.append(
            f"{len(dark)} of {len(links)} links would lose over {MAX_LOSS_DB:g} dB, and are down. Check the "
            f"units, or add repeaters: {some([link.value('name') for link in dark])}."
        )
    for link in dark:
        link.values.update(_DARK)
    nodes = {names[node]: values for node, values in topology.nodes.items() if names[node] in linked}
    return Topology(nodes, links, notes, topology.planner)


def _is_dark(link: ImportedLink) -> bool:
    return bool(link.value("loss_db", FIBRE_DB_PER_KM * link.value("length_km")) > MAX_LOSS_DB)


def _report(topology: Topology) -> list[str]:
    lines = []
    of_links = [link.values for link in topology.links]
    for noun, tables in {"links": of_links, "nodes": topology.nodes.values(), "": [topology.planner]}.items():
        assumed = defaultdict(list)
        for key, (value, origin, is_assumed) in (item for table in tables for item in table.items()):
            if is_assumed:
                assumed[key, origin].append(_toml(value))
        for (key, origin), values in assumed.items():
            stated = f"{key} = {values[0]}" if len(set(values)) == 1 else key
            share = f" on {len(values)} of {len(tables)} {noun}" if len(values) < len(tables) else ""
            lines.append(f"  {stated}{share}: {origin}")
    heading = ["Assumed, because the file does not say:"] if lines else []
    return [printable(line) for line in (*heading, *dict.fromkeys(lines), _DEFAULTS, *topology.notes)]


def _network_tables(topology: Topology, paths: int) -> Iterator[str]:
    needed, usual = {"max_links": len(topology.links), "max_paths": paths}, DaemonSettings()
    yield from _table("[daemon]", {}, **{key: n for key, n in needed.items() if n > getattr(usual, key)})
    yield from _table("[planner]", topology.planner)
    of_nodes = _shared(list(topology.nodes.values()), END_KEYS)
    of_links = _shared([link.values for link in topology.links], LINK_KEYS.keys() - _OWN_KEYS)
    yield from _table("[defaults]", of_nodes | of_links)
    for name, values in topology.nodes.items():
        if own := {key: value for key, value in values.items() if key not in of_nodes}:
            yield from _table("[[node]]", own, name=name)
    for link in topology.links:
        own = {key: value for key, value in link.values.items() if key not in ("name", *of_links)}
        yield from _table("[[link]]", own, name=link.value("name"), nodes=link.nodes)


def _shared(tables: list[dict[str, Value]], keys: Container[str]) -> dict[str, Value]:
    return {key: v for key, v in tables[0].items() if key in keys and all(t.get(key) == v for t in tables)}


def _table(heading: str, commented: dict[str, Value], **plain: object) -> Iterator[str]:
    yield from ("", heading) if commented or plain else ()
    yield from (f"{key} = {_toml(value)}" for key, value in plain.items())
    for key, (value, origin, assumed) in commented.items():
        yield f"{f'{key} = {_toml(value)}':<22} # {'assumed:' if assumed else 'from'} {printable(origin)}"


def _all_pairs(links: list[ImportedLink]) -> list[tuple[str, str]]:
    """Those that light can join."""
    graph = nx.Graph(link.nodes for link in links if link.values.get("up") != _DARK["up"])
    parts = [sorted(part) for part in nx.connected_components(graph)]
    if (count := sum(len(part) * (len(part) - 1) // 2 for part in parts)) > MAX_PAIRS:
        raise InputError(f"--all-pairs would make {count:,} requests, and the limit is {MAX_PAIRS:,}")
    return [pair for part in parts for pair in combinations(part, 2)]


def _path_tables(pairs: list[tuple[str, str]], example: tuple[str, str], target: float) -> Iterator[str]:
    if not pairs:
        yield "\n# Add a request like this one. --all-pairs adds one for each connected pair of nodes."
    names = unique_names([f"{a}:{b}" for a, b in pairs] or ["first"])
    for name, (a, b) in zip(names, pairs or [example], strict=True):
        lines = _table("[[path]]", {}, name=name, source=a, destination=b, target_fidelity=target)
        yield from lines if pairs else (f"# {line}" for line in lines if line)


def _toml(value: object) -> str:
    return toml_value(value, ".12g")  # Hides the rounding errors of unit conversions.
