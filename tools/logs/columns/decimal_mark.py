"""Whether 1,234 or 1.234 is about one or about a thousand."""

import re
from functools import cached_property

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.rows import Survey
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import quoted

NUMBER_AND_UNIT = re.compile(r"([-+]?[.,]?\d(?:[\d.,' ]*\d)?[.,]?)([eE][-+]?\d{1,3})?\s*([^\d\s]*)")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_GROUPED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}


class DecimalMark:
    """Settled by the other numbers of the file, or else by its format."""

    def __init__(self, given: str | None, survey: Survey) -> None:
        self._given = {"point": ".", "comma": ","}.get(given or "")
        self._survey = survey

    @cached_property
    def _seen(self) -> set[str]:
        cells = (tidy(cell) for _, _, row in self._survey.first_rows for cell in row)
        numbers = {match[1] for cell in cells if (match := NUMBER_AND_UNIT.fullmatch(cell))}
        certain = [number for number in numbers if not MAYBE_THOUSANDS.fullmatch(number)]
        return {mark for number in certain if (mark := evident_mark(number)) and mark in number}

    def of(self, number: str, column: str) -> str:
        if self._given:
            return self._given
        if len(self._seen) == 1:
            return next(iter(self._seen))
        if "." in number and not self._seen and self._format_has_points(column):
            return "."
        raise InputError(
            f"column {quoted(column)}: {number} may have a decimal mark or a thousands mark: "
            "give --decimal point or --decimal comma"
        )

    def _format_has_points(self, column: str) -> bool:
        """JSON has. So has a file with commas between its cells, unless a 980 stands beside the 1.250."""
        if self._survey.separator != ",":
            return self._survey.separator is None
        return not any(
            len(cell) == 3 and cell.isdigit() for cell in map(tidy, self._survey.first_cells(column))
        )


def evident_mark(number: str) -> str | None:
    return next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(number)), None)
