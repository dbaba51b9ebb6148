"""A topology read from another tool's file, with the origin of every value."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Value(NamedTuple):
    """A link key's value. ``origin`` completes "from ..." or, if it is assumed, "assumed: ..."."""

    value: Any
    origin: str
    assumed: bool = False


class ImportedLink(NamedTuple):
    nodes: tuple[str, str]
    values: dict[str, Value]


@dataclass
class Topology:
    """``notes`` say what was dropped or changed. Names are still as the file spells them."""

    nodes: list[str]
    links: list[ImportedLink] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def some(names: list[str], most: int = 8) -> str:
    """The first few of a list that may be long."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
