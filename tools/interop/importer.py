"""From another tool's topology file to a commented config."""

import json
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from apcd.config import CONFIG_VERSION, build_config, read_text
from apcd.core.validation.checked import MAX_NAME_LENGTH
from apcd.core.validation.errors import InputError
from apcd.tables import located
from apcd.terminal import printable
from apcd.tools.interop.graphml import read_graphml
from apcd.tools.interop.sequence_topology import read_sequence_topology
from apcd.tools.interop.topology import ImportedLink, Topology, Value, some

MAX_PAIRS = 100_000

_ASSUMED_F0 = Value(0.95, "the file has no raw fidelity", assumed=True)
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
        lines = [f"# Imported from {printable(file.name)}.", "#", *(f"# {line}" for line in report)]
        lines += [f"version = {CONFIG_VERSION}", *_link_tables(topology.links)]
        lines += _path_tables(topology.links, all_pairs, target_fidelity)
        text = "\n".join(lines) + "\n"
        build_config(tomllib.loads(text), file.parent)
    return Imported(text, report)


def _read(file: Path, length: str | None) -> Topology:
    try:
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    # XML declares its own encoding, so it is parsed as bytes. These are any byte-order mark and padding.
    first = data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    if first == b"<":
        return read_graphml(data, length)
    if first != b"{":
        raise InputError("is neither a SeQUeNCe topology (a JSON object) nor GraphML (XML)")
    if length is not None:
        raise InputError("--length is for GraphML: SeQUeNCe's distances are always in m")
    return read_sequence_topology(read_text(file))


def _tidied(topology: Topology) -> Topology:
    """With usable names, one link between two nodes, and a name and a raw state for every link."""
    notes = list(topology.notes)
    names = dict(zip(topology.nodes, _unique_names(topology.nodes), strict=True))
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
    wanted = [str(_value(link, "name", "-".join(link.nodes))) for link in links]
    for link, name in zip(links, _unique_names(wanted), strict=True):
        link.values["name"] = Value(name, "")
        if "bell" not in link.values:
            link.values.setdefault("f0", _ASSUMED_F0)
    return Topology([name for name in names.values() if name in linked], links, notes)


def _value(link: ImportedLink, key: str, default: object) -> object:
    return link.values[key].value if key in link.values else default


def _unique_names(wanted: list[str]) -> Iterator[str]:
    """Each name as it is if it can be, else the nearest one that is allowed and free."""
    reserved, given = set(wanted), set()
    for original in wanted:
        stem = "".join(char if char.isprintable() and char != "/" else "_" for char in original) or "_"
        name, number = stem[:MAX_NAME_LENGTH], 1
        while name in given or (name != original and name in reserved):
            number += 1
            name = f"{stem[: MAX_NAME_LENGTH - 10]}~{number}"
        given.add(name)
        yield name


def _report(topology: Topology) -> list[str]:
    links = topology.links
    assumed = Counter((key, v.origin) for link in links for key, v in link.values.items() if v.assumed)
    lines = ["Assumed, because the file does not say:"]
    for (key, origin), count in assumed.items():
        values = {_toml(v.value) for link in links if (v := link.values.get(key)) and v.origin == origin}
        stated = f"{key} = {values.pop()}" if len(values) == 1 else key
        lines.append(f"  {stated}{_on(count, len(links))}: {origin}")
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
        if key not in ("name", "length_km", "loss_db")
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


def _path_tables(links: list[ImportedLink], all_pairs: bool, target_fidelity: float) -> Iterator[str]:
    if not all_pairs:
        yield from ("", "# Add a request like this one, or import again with --all-pairs.")
        yield from (f"# {line}" for line in _path_table("first", links[0].nodes, target_fidelity))
        return
    graph = nx.Graph(link.nodes for link in links)
    parts = [sorted(part) for part in nx.connected_components(graph)]
    if (count := sum(len(part) * (len(part) - 1) // 2 for part in parts)) > MAX_PAIRS:
        raise InputError(f"--all-pairs would make {count:,} requests, and the limit is {MAX_PAIRS:,}")
    if len(parts) > 1:
        yield from ("", f"# The network has {len(parts)} separate parts. Requests stay within each.")
    pairs = [pair for part in parts for pair in combinations(part, 2)]
    for name, pair in zip(_unique_names([f"{a}:{b}" for a, b in pairs]), pairs, strict=True):
        yield from ("", *_path_table(name, pair, target_fidelity))


def _path_table(name: str, ends: tuple[str, str], target_fidelity: float) -> list[str]:
    keys = {"name": name, "source": ends[0], "destination": ends[1], "target_fidelity": target_fidelity}
    return ["[[path]]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]


def _toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"  # Hides the rounding errors of unit conversions, and spells inf as TOML does.
    return json.dumps(value, ensure_ascii=False)  # For printable text, a JSON string is a TOML string.
