"""Lines split into cells."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator

from apcd.tools.logs.columns.headings import MAX_COLUMNS
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.notes import Notes

Split = tuple[int, list[str]]
"""A line number and the cells."""

_MOST_LINES = 20  # In one cell.
# Between spaces, a unit in brackets stays with its name. In one dialect a clock time stays with its date.
_SPACES = (r"(?<!\s)\s++(?![(\[])", r"(?<!\s)\s++(?![(\[]|\d\d?:\d\d|[AaPp][Mm]\b)")
_NAMED_SEPARATORS = {None: (*"\t;,|", *_SPACES), "tab": "\t", "\\t": "\t", "space": _SPACES, " ": _SPACES}


def possible_separators(given: str | None) -> Iterable[str]:
    """Each is one character, or a pattern for spaces."""
    return _NAMED_SEPARATORS.get(given) or str(given)


def split_lines(lines: Iterable[str], separator: str, notes: Notes, *, live: bool) -> Iterator[Split]:
    """What lies past the limit of columns stays in one cell."""
    numbered, spaces = enumerate(lines, 1), re.compile(separator) if len(separator) > 1 else None
    for number, text in numbered:
        if spaces:
            yield number, [cell.strip('"') for cell in spaces.split(text.strip(), MAX_COLUMNS)]
            continue
        if '"' not in text:
            yield number, text.rstrip("\n").split(separator, MAX_COLUMNS)
            continue
        put_back = deque([(number, text)])
        while put_back:
            taken = [put_back.popleft()]
            while (cells := _unquote(taken, separator)) is None and not live and len(taken) < _MOST_LINES:
                if not (item := put_back.popleft() if put_back else next(numbered, None)):
                    break
                taken.append(item)
            number, text = taken[0]
            # A stray quote costs its own row, and not those that it would swallow.
            if cells is None or any(_is_whole_row(more, text, separator) for _, more in taken[1:]):
                notes.skip(number, "row", "a quote is not closed", text.strip())
                put_back.extendleft(reversed(taken[1:]))
            else:
                yield number, cells


def _unquote(lines: list[tuple[int, str]], separator: str) -> list[str] | None:
    """The cells, or None if the lines do not close their quotes."""
    texts = [text.lstrip("\ufeff") for _, text in lines]
    reader = csv.reader([*texts, "\n"], delimiter=separator, skipinitialspace=True, strict=len(lines) > 1)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return cells if reader.line_num <= len(lines) else None


def _is_whole_row(text: str, first: str, separator: str) -> bool:
    cells = text.rstrip("\n").split(separator)
    return len(cells) >= first.count(separator) + 1 > 1 and any(looks_like_time(cell) for cell in cells)
