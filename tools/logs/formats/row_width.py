"""Whether a row with more or fewer cells than its header can still be read."""

from collections.abc import Sequence

from apcd.tools.logs.columns.headings import Headings
from apcd.tools.logs.columns.rows import Header
from apcd.tools.logs.columns.values import is_blank, starts_with_number
from apcd.tools.logs.formats.row_kinds import is_data
from apcd.tools.logs.text.lines import tidy

_ROWS_THAT_SHOW_A_HABIT = 10


class RowWidth:
    """A row may leave out the remarks at its end. Short of anything else, it may be torn or shifted.

    ``examples`` are some of the rows under the header.
    """

    def __init__(self, header: Header, headings: Headings, examples: Sequence[list[str]]) -> None:
        self._names = header.names
        self._meanings = [
            headings.meaning(name or "", n, header.title) for n, name in enumerate(header.names, 1)
        ]
        self._least = len(self._names)
        # A name that was cut at a comma inside its brackets has shifted those after it.
        is_sound = all(
            sum(map(name.count, "([")) == sum(map(name.count, ")]")) for name in self._names if name
        )
        while examples and is_sound and self._least > 1 and self._is_optional(self._least - 1, examples):
            self._least -= 1

    def fitted(self, cells: list[str], *, may_be_torn: bool = False) -> list[str] | None:
        """The cells at the header's width."""
        width = len(self._names)
        if any(map(tidy, cells[width:])):
            return None
        if any(self._names[len(cells) :]) and (may_be_torn or not self._lacks_only_remarks(cells)):
            return None
        return self._padded(cells)[:width]

    def suits(self, cells: list[str]) -> bool:
        """Whether the row fits, and has no text where the header promises a number."""
        numeric = [
            cell for cell, m in zip(cells, self._meanings, strict=False) if m.quantity and m.quantity.units
        ]
        return bool(self.fitted(cells)) and all(
            starts_with_number(cell) or is_blank(cell) for cell in numeric
        )

    def _lacks_only_remarks(self, cells: list[str]) -> bool:
        # Were an earlier cell missing, the remark or its empty place would stand last.
        return len(cells) >= self._least and bool(tidy(cells[-1])) and self.suits(self._padded(cells))

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (len(self._names) - len(cells))

    def _is_optional(self, at: int, examples: Sequence[list[str]]) -> bool:
        meaning = self._meanings[at]
        if (
            meaning.quantity
            or meaning.role not in (None, "ignore")
            or (meaning.link and not meaning.link_is_guess)
        ):
            return False
        filled = [cells[at] for cells in examples if at < len(cells) and tidy(cells[at])]
        rows = len(examples)
        is_nearly_always_there = rows >= _ROWS_THAT_SHOW_A_HABIT and len(filled) > 0.9 * rows
        could_pass_for_a_value = 2 * sum(map(is_data, filled)) > len(filled)
        return not (is_nearly_always_there or could_pass_for_a_value)
