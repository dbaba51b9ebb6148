"""A config, and the settings of it that vary."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path
from typing import Any

from msgspec import Struct

from apcd.config import REQUEST_KINDS, Config, build_config, read_document
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.checked import field_types
from apcd.core.network.link import METRICS, Link
from apcd.core.network.node import NODE_METRICS, Node
from apcd.core.network.options import PlannerOptions
from apcd.errors import InputError, suggestion
from apcd.tables import located
from apcd.tools.sweep.values import MOST_POINTS, parse_values

Point = tuple[Any, ...]
"""A value for each of a grid's settings."""

_LISTS: dict[str, type[Struct]] = {"link": Link, "node": Node, **REQUEST_KINDS}
_TABLES: dict[str, type[Struct]] = {**_LISTS, "planner": PlannerOptions, "replan": ReplanPolicy}
_METRICS = {"link": METRICS, "node": NODE_METRICS}
_RAW_PAIR_KEYS = {"f0", "bell"}


@dataclass(frozen=True)
class Setting:
    label: str
    """As the user wrote it."""
    places: tuple[tuple[str, int | None], ...]
    """The tables that get the value: a heading, and for a list of tables an index."""
    keys: tuple[str, ...]
    """Several where the value stands in an inner table."""
    values: tuple[Any, ...]

    @property
    def is_of_replanning(self) -> bool:
        return self.places == (("replan", None),)

    @property
    def rivals(self) -> set[str]:
        """The keys that say the same thing."""
        key = ".".join(self.keys)
        return _RAW_PAIR_KEYS if key in _RAW_PAIR_KEYS else {key}


class Grid:
    """``varied`` holds texts such as ``t2_s=0.1,0.2``. Every point is checked at once."""

    def __init__(self, file: Path, varied: Sequence[str]) -> None:
        self._document = read_document(file)
        self._folder = file.absolute().parent
        with located(file):
            self.base = build_config(self._document, self._folder)
        bare = self.base.network.neighbours.keys() - self.base.network.nodes.keys()
        # An empty table for each other node lets any node vary.
        self._document.setdefault("node", []).extend({"name": name} for name in sorted(bare))
        self.settings = tuple(_setting(text, self._document) for text in varied)
        for a, b in combinations(self.settings, 2):
            if (a.places, a.rivals) == (b.places, b.rivals):
                raise InputError(f"--vary {a.label} and --vary {b.label} set the same thing")
        if len(self) > MOST_POINTS:
            raise InputError(f"the grid has {len(self):,} points, and at most {MOST_POINTS:,} are run")
        for point in self:
            with located(f"with {self.describe(point)}"):
                self.config_at(point)

    @property
    def may_stream(self) -> bool:
        return self.base.planner.streaming or any(each.keys == ("streaming",) for each in self.settings)

    def __len__(self) -> int:
        return min(math.prod(len(setting.values) for setting in self.settings), 10**18)

    def __iter__(self) -> Iterator[Point]:
        return product(*(setting.values for setting in self.settings))

    def describe(self, point: Point) -> str:
        return ", ".join(f"{s.label}={value}" for s, value in zip(self.settings, point, strict=True))

    def config_at(self, point: Point) -> Config:
        document = copy.deepcopy(self._document)
        # A setting of one table overrides a setting of all.
        for setting, value in sorted(zip(self.settings, point, strict=True), key=lambda p: -len(p[0].places)):
            for heading, index in setting.places:
                table = document.setdefault(heading, {}) if index is None else document[heading][index]
                for key in setting.keys[:-1]:
                    table = table.setdefault(key, {})
                for rival in setting.rivals:
                    table.pop(rival, None)
                is_fixed_alpha = setting.keys == ("alpha",) and isinstance(value, int | float)
                table[setting.keys[-1]] = [value, value] if is_fixed_alpha else value
        document["node"] = [table for table in document["node"] if len(table) > 1]
        return build_config(document, self._folder)

    def swept_metrics(self) -> dict[tuple[str, str], set[str]]:
        """By kind and name of link or node, what a log's telemetry would overwrite."""
        swept: dict[tuple[str, str], set[str]] = {}
        for setting in self.settings:
            for heading, index in setting.places:
                if setting.keys[0] in _METRICS.get(heading, ()):
                    name = self._document[heading][index]["name"]
                    swept.setdefault((heading, name), set()).update(setting.rivals)
        return swept


def _setting(text: str, document: dict[str, Any]) -> Setting:
    label, equals, values = (part.strip() for part in text.rpartition("="))
    if not (equals and label):
        raise InputError(f"--vary must be KEY=VALUES, such as t2_s=0.1,0.2,0.5, not {text!r}")
    with located(f"--vary {label}"):
        headings, name, keys = _take_apart(label)
        places: list[tuple[str, int | None]] = [(h, None) for h in headings if h not in _LISTS]
        listed = {
            (h, n): t["name"] for h in headings if h in _LISTS for n, t in enumerate(document.get(h, []))
        }
        places += [place for place, own in listed.items() if name in (None, own)]
        # A key of both is the links', and that of nodes that replace it.
        if {"link", "node"} <= set(headings):
            places = [(h, n) for h, n in places if h != "node" or keys[0] in document[h][n]]
        if not places:
            which = "table" if name is None else f"{name!r}{suggestion(name, listed.values())}"
            raise InputError(f"the config has no [[{headings[0]}]] {which}")
        return Setting(label, tuple(places), keys, parse_values(values))


def _take_apart(label: str) -> tuple[list[str], str | None, tuple[str, ...]]:
    """The kinds of table, one table's name if any, and the keys of ``[TABLE.[NAME.]]KEY``."""
    heading, dot, key = label.partition(".")
    kinds, name = _TABLES, None
    if dot and heading in _TABLES:
        kinds = {heading: _TABLES[heading]}
        if heading in _LISTS and "." in key:
            name, _, key = key.rpartition(".")
    else:
        key = label
    known = {heading: list(_keys_of(kind)) for heading, kind in kinds.items()}
    if headings := [heading for heading, keys in known.items() if key in keys]:
        return headings, name, tuple(key.split("."))
    hint = suggestion(key, (key for keys in known.values() for key in keys)) or "."
    raise InputError(
        f"there is no such setting{hint} Name a key of the config, as in t2_s, link.NAME.f0, "
        "node.NAME.interfaces, target_fidelity, max_rounds or thresholds.f0"
    )


def _keys_of(kind: type[Struct]) -> Iterator[str]:
    for key, annotation in field_types(kind).items():
        if isinstance(annotation, type) and issubclass(annotation, Struct):
            yield from (f"{key}.{inner}" for inner in _keys_of(annotation))
        elif key not in ("name", "nodes", "ends"):
            yield key
