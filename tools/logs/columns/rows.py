"""The rows that every kind of log is reduced to."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.headings import Headings

_SURVEYED_ROWS = 500


class Header(NamedTuple):
    names: tuple[str | None, ...]
    """None for a column that has been dealt with."""
    title: str = ""


Row = tuple[int, Header, list[str]]
"""A line number, the header in force and the cells. Rows under one header share that very object."""


class NoRowsYet(InputError):
    """The text so far does not show its layout, though more of it might."""


class Survey:
    """Looks ahead in a log, for what one cell leaves open and others may settle."""

    def __init__(self, rows: Callable[[], Iterator[Row]], separator: str | None) -> None:
        self._rows = rows
        self.separator = separator
        """None in JSON."""

    @cached_property
    def first_rows(self) -> list[Row]:
        return list(islice(self._rows(), _SURVEYED_ROWS))

    def first_under(self, header: Header) -> list[list[str]]:
        return [cells for _, above, cells in self.first_rows if above == header]

    def first_cells(self, name: str) -> list[str]:
        return self._first_columns.get(name, [])

    def all_cells(self, name: str) -> Iterator[str]:
        rows = self._rows()
        return (cells[header.names.index(name)] for _, header, cells in rows if name in header.names)

    @cached_property
    def _first_columns(self) -> dict[str | None, list[str]]:
        columns: dict[str | None, list[str]] = {}
        for _, header, cells in self.first_rows:
            # Of two columns with one name, the first counts.
            for name, cell in dict(zip(header.names[::-1], cells[::-1], strict=True)).items():
                columns.setdefault(name, []).append(cell)
        return columns


def widened(rows: Iterable[Row], headings: Headings) -> Iterator[Row]:
    """Turn each row with a metric and a value into one whose value column is named after the metric."""

    @lru_cache(maxsize=256)
    def places(header: Header) -> tuple[int | None, int, int | None] | None:
        roles = headings.roles(header.names)
        metric, unit = (roles.index(role) if role in roles else None for role in ("metric", "unit"))
        if "value" not in roles or metric is unit is None:
            return None
        return metric, roles.index("value"), unit

    @lru_cache(maxsize=4096)
    def renamed(header: Header, name: str, unit: str) -> Header:
        names = list(header.names)
        metric_at, value_at, unit_at = places(header) or (None, 0, None)
        name = name.strip() or ("" if metric_at is not None else str(names[value_at]))
        unit = unit.strip() or headings.meaning(str(names[value_at]), value_at + 1).unit or ""
        names[value_at] = f"{name} ({unit})" if unit else name
        return Header(
            tuple(None if at in (metric_at, unit_at) else n for at, n in enumerate(names)), header.title
        )

    current, found = None, None
    for row in rows:
        line, header, cells = row
        if header is not current:
            current, found = header, places(header)
        if found is None:
            yield row
        else:
            metric_at, _, unit_at = found
            name = "" if metric_at is None else cells[metric_at]
            unit = "" if unit_at is None else cells[unit_at]
            yield line, renamed(header, name, unit), cells
