"""Looking ahead in a log, for what one cell leaves open and others may settle."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from apcd.tools.logs.columns.column import Column
from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions

NUMBER_AND_UNIT = re.compile(r"([-+]?[.,]?\d(?:[\d.,' ]*\d)?[.,]?)([eE][-+]?\d{1,3})?\s*([^\d\s]*)")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_SURVEYED_ROWS = 500
_GROUPED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}


@dataclass
class Survey:
    """Of one file. ``rows`` reads it from the top, and ``separator`` is None in JSON."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None
    options: LogOptions
    notes: Notes

    def first_under(self, header: Header) -> list[list[str]]:
        return [cells for _, above, cells in self._first_rows if above == header]

    def first_cells(self, column: Column) -> list[str]:
        """Those that are filled, under any header that has its name."""
        return [text for cell in self._first_columns.get(column.name, ()) if (text := tidy(cell))]

    def decimal_mark(self, number: str, column: Column) -> str:
        """Whether 1,234 or 1.234 is about one or about a thousand, by the other numbers or the format."""
        if self.options.decimal:
            return "." if self.options.decimal == "point" else ","
        if len(self._marks) == 1:
            return next(iter(self._marks))
        # JSON has points. So has a file with commas between its cells, unless a 980 stands beside the 1.250.
        if "." in number and not self._marks and self.separator in (None, ","):
            cells = self.first_cells(column) if self.separator else ()
            if not any(len(cell) == 3 and cell.isdigit() for cell in cells):
                return "."
        trouble = f"has {number}, with a decimal mark or a thousands mark"
        raise column.doubt(trouble, "--decimal point or --decimal comma")

    @cached_property
    def _first_rows(self) -> list[Row]:
        return list(islice(self.rows(), _SURVEYED_ROWS))

    @cached_property
    def _first_columns(self) -> dict[str | None, list[str]]:
        columns: dict[str | None, list[str]] = {}
        for _, header, cells in self._first_rows:
            # Of two columns with one name, the first counts.
            for name, cell in dict(zip(header.names[::-1], cells[::-1], strict=True)).items():
                columns.setdefault(name, []).append(cell)
        return columns

    @cached_property
    def _marks(self) -> set[str]:
        cells = (tidy(cell) for _, _, row in self._first_rows for cell in row)
        numbers = {match[1] for cell in cells if (match := NUMBER_AND_UNIT.fullmatch(cell))}
        certain = [number for number in numbers if not MAYBE_THOUSANDS.fullmatch(number)]
        return {mark for number in certain if (mark := evident_mark(number)) and mark in number}


def evident_mark(number: str) -> str | None:
    return next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(number)), None)
