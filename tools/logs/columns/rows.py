"""The rows that every kind of log is reduced to."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from apcd.errors import InputError
from apcd.tools.logs.columns.headings import Headings

_LONG_ROLES: tuple[str, ...] = ("metric", "value", "unit")


class Header(NamedTuple):
    names: tuple[str | None, ...]
    """None for a column that has been dealt with."""
    title: str = ""


Row = tuple[int, Header, list[str]]
"""A line number, the header in force and the cells. Rows under one header share that very object."""


class NoRowsYet(InputError):
    """The text so far does not show its layout, though more of it might."""


def widened(rows: Iterable[Row], headings: Headings) -> Iterator[Row]:
    """Turn each row with a metric and a value into one whose value column is named after the metric."""

    @lru_cache(maxsize=256)
    def places(header: Header) -> dict[str, int]:
        roles = [meaning.role for meaning in headings.meanings(header.names)]
        found = {role: roles.index(role) for role in _LONG_ROLES if role in roles}
        return found if "value" in found and len(found) > 1 else {}

    @lru_cache(maxsize=4096)
    def renamed(header: Header, metric: str | None, unit: str) -> Header:
        at = places(header)
        names = [None if place in at.values() else name for place, name in enumerate(header.names)]
        heading = str(header.names[at["value"]])
        name = heading if metric is None else metric.strip()
        unit = unit.strip() or headings.meaning(heading, at["value"] + 1).unit or ""
        names[at["value"]] = f"{name} ({unit})" if unit else name
        return Header(tuple(names), header.title)

    current, at = None, {}
    for row in rows:
        line, header, cells = row
        if header is not current:
            current, at = header, places(header)
        if at:
            metric = cells[at["metric"]] if "metric" in at else None
            row = line, renamed(header, metric, cells[at["unit"]] if "unit" in at else ""), cells
        yield row
