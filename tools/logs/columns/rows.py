"""The rows that every kind of log is reduced to."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from apcd.errors import InputError
from apcd.tools.logs.columns.headings import Headings

_LONG_ROLES: tuple[str, ...] = ("metric", "value", "unit", "basis", "tags")


class Header(NamedTuple):
    names: tuple[str | None, ...]
    """None for a column that has been dealt with."""
    title: str = ""


Row = tuple[int, Header, list[str]]
"""A line number, the header in force and the cells. Rows under one header share that very object."""


class NoRowsYet(InputError):
    """The text so far does not show its layout, though more of it might."""


def widened(rows: Iterable[Row], headings: Headings) -> Iterator[Row]:
    """Turn each row with a metric and a value into one whose value column is named after the metric.

    A row's basis and tags become labels of its columns.
    """

    @lru_cache(maxsize=256)
    def places(header: Header) -> dict[str, int]:
        roles = [meaning.role for meaning in headings.meanings(header.names)]
        found = {role: roles.index(role) for role in _LONG_ROLES if role in roles}
        if "value" in found and len(found) > 1:
            return found
        return {role: at for role, at in found.items() if role in ("basis", "tags")}

    @lru_cache(maxsize=4096)
    def renamed(header: Header, *cells: str) -> Header:
        at = places(header)
        given = dict(zip([role for role in at if role != "value"], map(str.strip, cells), strict=True))
        names = [None if place in at.values() else name for place, name in enumerate(header.names)]
        if "value" in at:
            heading = str(header.names[at["value"]])
            unit = given.get("unit") or headings.meaning(heading, at["value"] + 1).unit
            names[at["value"]] = given.get("metric", heading) + (f" ({unit})" if unit else "")
        if labels := given.get("tags", "") + (f",basis={given['basis']}" if "basis" in given else ""):
            names = [n and (n if headings.meaning(n).role else f"{n}{{{labels.strip(',')}}}") for n in names]
        return Header(tuple(names), header.title)

    current, at = None, list[int]()
    for row in rows:
        line, header, cells = row
        if header is not current:
            current, at = header, [place for role, place in places(header).items() if role != "value"]
        if at:
            row = line, renamed(header, *[cells[place] for place in at]), cells
        yield row
