"""Which line of a delimited log is its header, and which separator it has."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from apcd.errors import InputError
from apcd.tools.logs.columns.headings import MAX_COLUMNS, Headings
from apcd.tools.logs.columns.rows import NoRowsYet
from apcd.tools.logs.formats.row_shapes import Shape, is_data, is_data_row, is_units
from apcd.tools.logs.formats.splitting import Split, possible_separators, split_lines
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import MAX_LINE_LENGTH, tidy
from apcd.tools.logs.text.notes import Notes, quoted
from apcd.tools.logs.text.options import LogOptions

HEAD_LINES = 300

_UNQUOTED_NAME = re.compile(r"\([^()]*,[^()]*\)|\[[^\[\]]*,[^\[\]]*\]")


class Candidate(NamedTuple):
    """A line that may be the header, when split at ``separator``."""

    rank: tuple[int, ...]
    fits: bool
    separator: str
    line: int
    names: list[str]
    data: list[Split]
    """The rows below it, as far as the head of the file goes."""

    def tears(self, other: "Candidate") -> bool:
        """Whether splitting at spaces cuts one of the other's names, as in ``Time of run,link,f0``."""
        is_rival = len(self.separator) > len(other.separator) == 1 and self.line == other.line and other.fits
        return is_rival and (not self.fits or any(other.separator in name for name in self.names))


def head_of(lines: Iterable[str]) -> list[str]:
    head, size = [], 0
    for line in islice(lines, HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > MAX_LINE_LENGTH:
            break
    return head


def find_header(head: list[str], headings: Headings, options: LogOptions, *, live: bool) -> Candidate:
    found = []
    for mark in possible_separators(options.separator):
        rows = [row for row in split_lines(head, mark, Notes(), live=live) if any(map(tidy, row[1]))]
        rows = [
            row for row in rows if len(mark) == 1 or len(row[1]) <= MAX_COLUMNS
        ]  # Or it is a long remark.
        for line, names, data in _possible_headers(rows, headings, is_given=bool(options.header)):
            found.append(_candidate(mark, line, options.names or names, data, headings))
    if not (whole := [one for one in found if not any(map(one.tears, found))]):
        raise _no_table(head)
    if not (best := max(whole, key=lambda one: one.rank)).fits:
        raise _misfit(best, head)
    return best


def _possible_headers(
    rows: list[Split], headings: Headings, *, is_given: bool
) -> Iterator[tuple[int, list[str], list[Split]]]:
    data = [(line, cells) for line, cells in rows if is_data_row(cells)]
    for (line, cells), *below in (rows[at : at + 3] for at in range(len(rows))):
        names, following = names_in(cells), [row for row in data if row[0] > line]
        # Reading names as headings is slow, so the cheap tests come first.
        if following and sum(map(bool, names)) > 1 and not any(map(looks_like_time, names)):
            has_time = any(meaning.role == "time" for meaning in headings.meanings(names))
            follows = next((row for row in below if not is_units(row[1])), None)
            if has_time or (follows == following[0] and not any(map(is_data, names))):
                yield line, names, following
    if is_given and data and data[0] == rows[0]:
        yield 0, [], data


def _candidate(
    separator: str, line: int, names: list[str], data: list[Split], headings: Headings
) -> Candidate:
    first = [cells for _, cells in data[:10]]
    shape = Shape(names, headings.meanings(names), first)
    # Unknown names are remarks only beside a known one: alone, they may be a title or a broken header.
    is_known = any(meaning.quantity or meaning.role == "value" for meaning in shape.meanings)
    fits = any(shape.fitted(cells, may_be_torn=not is_known) for cells in first)
    has_times = any(at < len(first[0]) and is_data(first[0][at]) for at in shape.times_at)
    rank = has_times, fits, len(separator) == 1, 0 if has_times else sum(map(bool, names)), -line
    return Candidate(rank, fits, separator, line, names, data)


def names_in(cells: list[str]) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    first = cells[0].lstrip("\ufeff#").strip()
    is_only_a_mark = not first and "#" in cells[0] and len(cells) > 1 and not cells[1].startswith(" ")
    rest = [cell.strip() for cell in cells[1:]]
    return rest if is_only_a_mark else [first, *rest]


def _no_table(lines: list[str]) -> InputError:
    text = [line.strip()[:MAX_COLUMNS] for line in lines if line.strip()]
    if not text:
        return NoRowsYet("is empty")
    if "\0\0" in text[0] or sum(not char.isprintable() for char in text[0].expandtabs()) > 8:
        return InputError("is not text, or is in an unusual encoding: give --encoding")
    for cells in (text[0].split(mark) for mark in ",;\t| "):
        if is_data_row(cells) and (is_data(cells[0]) or 2 * sum(map(is_data, cells)) >= len(cells)):
            return InputError(f"has no header above {quoted(text[0])}: give one, as in --header time,link,f0")
    return (NoRowsYet if len(lines) < HEAD_LINES else InputError)(
        f"has no rows of data below a header (it starts with {quoted(text[0])}); "
        "if its separator or encoding is unusual, give --separator or --encoding"
    )


def _misfit(header: Candidate, lines: list[str]) -> InputError:
    (line, cells), width = header.data[0], len(header.names)
    cause = "mend the header, or give --header or --separator"
    if header.separator == "," and len(cells) > width:
        cause = "if the numbers have decimal commas, save the file with semicolons; else give --header"
    elif header.separator == "," and header.line and (name := _UNQUOTED_NAME.search(lines[header.line - 1])):
        cause = (
            f'names such as {name[0]} hold a comma and are not quoted. Write "{name[0]}", or give --header'
        )
    whose = f"the header (line {header.line})" if header.line else "--header"
    return InputError(f"{whose} has {width} names, but line {line} has {len(cells)} cells: {cause}")
