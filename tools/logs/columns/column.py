"""A column of a table, and how a message names it."""

from shlex import quote
from typing import NamedTuple

from apcd.errors import InputError
from apcd.tools.logs.columns.headings import Meaning, split_labels
from apcd.tools.logs.text.lines import MAX_CELL_LENGTH
from apcd.tools.logs.text.notes import quoted

_LISTED_NAMES = 6


class Column(NamedTuple):
    at: int
    name: str
    meaning: Meaning

    @property
    def label(self) -> str:
        return quoted(self.name) if self.name else f"number {self.at + 1}"

    def option(self, value: str) -> str:
        """As the argument of ``--map`` or ``--unit``, which the user must be able to type."""
        name = split_labels(self.name)[0] or self.name
        is_typable = 0 < len(name) <= MAX_CELL_LENGTH and name.isprintable()
        return quote(f"{name if is_typable else f'#{self.at + 1}'}={value}")

    def doubt(self, trouble: str, advice: str) -> InputError:
        return InputError(f"column {self.label} {trouble}: give {advice}")

    def unit_doubt(self, trouble: str, likeliest: str, others: str) -> InputError:
        return self.doubt(trouble, f"--unit {self.option(likeliest)}, or {others}")


def listed(columns: list[Column]) -> str:
    names = ", ".join(column.label for column in columns[:_LISTED_NAMES])
    return names + (f" and {len(columns) - _LISTED_NAMES} more" if len(columns) > _LISTED_NAMES else "")


def only_one(columns: list[Column], what: str, role: str | None = None) -> Column | None:
    """The user chooses between rivals by giving one its ``role``, or else by dropping another."""
    columns = [column for column in columns if column.meaning.is_mapped] or columns
    if len(columns) < 2:
        return next(iter(columns), None)
    first, second = (
        c._replace(name="") if columns[0].option("") == columns[1].option("") else c for c in columns[:2]
    )
    option = first.option(role) if role and not first.meaning.is_mapped else second.option("ignore")
    raise InputError(f"columns {listed(columns)} each give {what}: choose with --map {option}")
