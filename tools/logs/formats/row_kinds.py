"""What a row of a delimited log looks like: data, units or a comment."""

from apcd.tools.logs.columns.quantities import find_unit
from apcd.tools.logs.columns.values import is_number
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import tidy

_COMMENT_MARKS = ("#", "//", "```", "%")


def is_comment(cells: list[str]) -> bool:
    return tidy(cells[0]).startswith(_COMMENT_MARKS)


def is_data(cell: str) -> bool:
    return is_number(cell) or looks_like_time(cell)


def is_data_row(cells: list[str]) -> bool:
    return len(cells) > 1 and not is_comment(cells) and any(map(is_data, cells))


def is_mostly_data(cells: list[str]) -> bool:
    """Unlike a title with a number in it."""
    return is_data_row(cells) and (is_data(cells[0]) or 2 * sum(map(is_data, cells)) >= len(cells))


def is_units(cells: list[str]) -> bool:
    stated = [cell for cell in map(tidy, cells) if cell.strip("-[]()1")]
    return not any(map(is_data, stated)) and (not stated or any(map(find_unit, stated)))
