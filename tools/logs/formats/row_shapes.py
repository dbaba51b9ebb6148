"""What a row of a delimited log looks like: data, units or a comment, and whole or torn."""

from collections.abc import Sequence

from apcd.tools.logs.columns.headings import Meaning
from apcd.tools.logs.columns.quantities import find_unit
from apcd.tools.logs.columns.values import is_blank, is_number
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import tidy

COMMENT_MARKS = ("#", "//", "```", "%")

_ROWS_THAT_SHOW_A_HABIT = 10


def is_comment(cells: list[str]) -> bool:
    return tidy(cells[0]).startswith(COMMENT_MARKS)


def is_data(cell: str) -> bool:
    return is_number(cell) or looks_like_time(cell)


def is_data_row(cells: list[str]) -> bool:
    return len(cells) > 1 and not is_comment(cells) and any(map(is_data, cells))


def is_units(cells: list[str]) -> bool:
    stated = [cell for cell in map(tidy, cells) if cell.strip("-[]()1")]
    return not any(map(is_data, stated)) and (not stated or any(map(find_unit, stated)))


class Shape:
    """Of the rows under a header, of which ``examples`` are some.

    A row may leave out the remarks at its end. Short of anything else, it may be torn or shifted.
    """

    def __init__(self, names: list[str], meanings: list[Meaning], examples: Sequence[list[str]]) -> None:
        self.names, self.meanings = names, meanings
        self.times_at = [at for at, meaning in enumerate(meanings) if meaning.role == "time"]
        self._least = len(names)
        # A name that was cut at a comma inside its brackets has shifted those after it.
        is_sound = all(sum(map(name.count, "([")) == sum(map(name.count, ")]")) for name in names)
        while examples and is_sound and self._least > 1 and self._is_optional(self._least - 1, examples):
            self._least -= 1

    def fitted(self, cells: list[str], *, may_be_torn: bool = False) -> list[str] | None:
        """The cells at the header's width."""
        width = len(self.names)
        # Were an earlier cell missing, a remark or its empty place would stand last, or for a number.
        is_whole = not any(self.names[len(cells) :]) or (
            len(cells) >= self._least and not may_be_torn and tidy(cells[-1]) and self._has_numbers(cells)
        )
        return (cells + [""] * width)[:width] if is_whole and not any(map(tidy, cells[width:])) else None

    def suits(self, cells: list[str]) -> bool:
        return bool(self.fitted(cells)) and self._has_numbers(cells)

    def _has_numbers(self, cells: list[str]) -> bool:
        """Rather than text, where the header promises one."""
        numeric = (c for c, m in zip(cells, self.meanings, strict=False) if m.quantity and m.quantity.units)
        return all(is_number(cell) or is_blank(cell) for cell in numeric)

    def _is_optional(self, at: int, examples: Sequence[list[str]]) -> bool:
        meaning, rows = self.meanings[at], len(examples)
        filled = [cells[at] for cells in examples if at < len(cells) and tidy(cells[at])]
        is_remark = meaning.role == "ignore" or (meaning.is_unknown and not meaning.quantity)
        is_nearly_always_there = rows >= _ROWS_THAT_SHOW_A_HABIT and len(filled) > 0.9 * rows
        could_pass_for_a_value = 2 * sum(map(is_data, filled)) > len(filled)
        return is_remark and not (is_nearly_always_there or could_pass_for_a_value)
