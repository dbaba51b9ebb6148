"""A column of a table, and how a message names it."""

from shlex import quote
from typing import NamedTuple

from apcd.tools.logs.columns.headings import Meaning
from apcd.tools.logs.text.lines import is_typable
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
        """As the argument of ``--map`` or ``--unit``."""
        return quote(f"{self.name if self.name and is_typable(self.name) else f'#{self.at + 1}'}={value}")


def listed(columns: list[Column]) -> str:
    names = ", ".join(column.label for column in columns[:_LISTED_NAMES])
    return names + (f" and {len(columns) - _LISTED_NAMES} more" if len(columns) > _LISTED_NAMES else "")
