"""From another tool's topology file to a commented config."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from apcd.config import CONFIG_VERSION, MAX_FILE_BYTES, build_config, decoded, read_bytes
from apcd.core.network.link import FIBRE_DB_PER_KM, MAX_LOSS_DB
from apcd.errors import InputError
from apcd.settings import DaemonSettings
from apcd.tables import located
from apcd.terminal import printable
from apcd.toml_text import FENCED, is_fenced, toml_value
from apcd.tools.interop.graphs import GML_START, read_gml, read_graphml
from apcd.tools.interop.sequence_topology import read_sequence_topology
from apcd.tools.interop.topology import ImportedLink, Topology, Value, some, unique_names

MAX_PAIRS = 100_000  # Pairs grow with the square of the nodes, and each is a table of the config.

_ASSUMED_F0 = Value(0.95, "the file has no raw fidelity", assumed=True)
_DARK = {
    "loss_db": Value(MAX_LOSS_DB, "the limit on a link's loss, which this one is beyond"),
    "up": Value(False, "its loss"),
}
_LEFT_TO_DEFAULT = {
    "loss_db": "0.2 dB per km",
    "attempt_s": "light over the link plus 10 µs",
    "efficiency": "1",
    "t2_s": "no memory decay",
    "p_bsm": "swaps always succeed",
    "memory_qubits": "8",
    "p1": "no error",
    "p2": "no error",
    "p_meas": "no error",
    "t_1q_s": "no time",
    "t_2q_s": "no time",
    "t_meas_s": "no time",
}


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
        lines += [f"version = {CONFIG_VERSION}", *_limits(len(topology.links), len(pairs))]
        if topology.planner:
            lines += ["", "[planner]", *_commented(topology.planner.items())]
        lines += _link_tables(topology.links)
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
    if first == b"{":
        if length is not None:
            raise InputError("--length is for GraphML and GML: SeQUeNCe's distances are always in m")
        return read_sequence_topology(decoded(data))
    try:
        text = decoded(data)
    except InputError:
        text = data.decode("latin-1")  # GML's own encoding.
    if is_fenced(text):
        raise InputError(FENCED)
    if not GML_START.search(text):
        raise InputError("is neither a SeQUeNCe topology (a JSON object) nor GraphML (XML) nor GML")
    return read_gml(text, length)


def _tidied(topology: Topology) -> Topology:
    """With usable names, one link between two nodes, and a name and a raw state for every link."""
    notes = list(topology.notes)
    names = dict(zip(topology.nodes, unique_names(topology.nodes), strict=True))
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
    return Topology([name for name in names.values() if name in linked], links, notes, topology.planner)


def _is_dark(link: ImportedLink) -> bool:
    return bool(link.value("loss_db", FIBRE_DB_PER_KM * link.value("length_km")) > MAX_LOSS_DB)


def _report(topology: Topology) -> list[str]:
    links = topology.links
    assumed = Counter((key, v.origin) for link in links for key, v in link.values.items() if v.assumed)
    lines = ["Assumed, because the file does not say:"]
    for (key, origin), count in assumed.items():
        values = {_toml(v.value) for link in links if (v := link.values.get(key)) and v.origin == origin}
        stated = f"{key} = {values.pop()}" if len(values) == 1 else key
        lines.append(f"  {stated}{_on(count, len(links))}: {origin}")
    lines += [f"  {key} = {_toml(v.value)}: {v.origin}" for key, v in topology.planner.items() if v.assumed]
    defaulted: dict[str, list[str]] = {}
    for key, meaning in _LEFT_TO_DEFAULT.items():
        if count := sum(key not in link.values for link in links):
            defaulted.setdefault(f"{_on(count, len(links))}: {meaning}", []).append(key)
    lines += [f"  {', '.join(keys)}{meaning} (apcd's default)" for meaning, keys in defaulted.items()]
    if len(lines) == 1:
        lines = ["Nothing had to be assumed."]
    return [printable(line) for line in lines + topology.notes]


def _on(count: int, total: int) -> str:
    return "" if count == total else f" on {count} of {total} links"


def _link_tables(links: list[ImportedLink]) -> Iterator[str]:
    shared = {
        key: value
        for key, value in links[0].values.items()
        if key not in ("name", "length_km", "loss_db", "up")
        and all(link.values.get(key) == value for link in links)
    }
    if shared:
        yield from ("", "[defaults]", *_commented(shared.items()))
    for link in links:
        yield from (
            "",
            "[[link]]",
            f"name = {_toml(link.values['name'].value)}",
            f"nodes = {_toml(link.nodes)}",
        )
        yield from _commented(item for item in link.values.items() if item[0] not in {"name", *shared})


def _commented(values: Iterable[tuple[str, Value]]) -> Iterator[str]:
    for key, (value, origin, assumed) in values:
        yield f"{f'{key} = {_toml(value)}':<22} # {'assumed:' if assumed else 'from'} {printable(origin)}"


def _all_pairs(links: list[ImportedLink]) -> list[tuple[str, str]]:
    """Those that light can join."""
    graph = nx.Graph(link.nodes for link in links if link.values.get("up") != _DARK["up"])
    parts = [sorted(part) for part in nx.connected_components(graph)]
    if (count := sum(len(part) * (len(part) - 1) // 2 for part in parts)) > MAX_PAIRS:
        raise InputError(f"--all-pairs would make {count:,} requests, and the limit is {MAX_PAIRS:,}")
    return [pair for part in parts for pair in combinations(part, 2)]


def _limits(links: int, paths: int) -> list[str]:
    """The daemon's limits, where this network is beyond their defaults."""
    needed, usual = {"max_links": links, "max_paths": paths}, DaemonSettings()
    raised = [f"{key} = {count}" for key, count in needed.items() if count > getattr(usual, key)]
    return ["", "[daemon]", *raised] if raised else []


def _path_tables(
    pairs: list[tuple[str, str]], example: tuple[str, str], target_fidelity: float
) -> Iterator[str]:
    if not pairs:
        yield from (
            "",
            "# Add a request like this one. --all-pairs adds one for each connected pair of nodes.",
        )
        yield from (f"# {line}" for line in _path_table("first", example, target_fidelity))
    for name, pair in zip(unique_names([f"{a}:{b}" for a, b in pairs]), pairs, strict=True):
        yield from ("", *_path_table(name, pair, target_fidelity))


def _path_table(name: str, ends: tuple[str, str], target_fidelity: float) -> list[str]:
    keys = {"name": name, "source": ends[0], "destination": ends[1], "target_fidelity": target_fidelity}
    return ["[[path]]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]


def _toml(value: object) -> str:
    return toml_value(value, ".12g")  # Hides the rounding errors of unit conversions.
