"""One line of a benchmark's output."""

from typing import NamedTuple


class Figure(NamedTuple):
    what: str
    measured: str
    reference: str = ""
    """The floor or baseline measured in the same run."""
