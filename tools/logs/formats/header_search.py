"""Which line of a delimited log is its header, and which separator it has."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.headings import MAX_COLUMNS, Headings
from apcd.tools.logs.columns.rows import Header, NoRowsYet
from apcd.tools.logs.formats.row_kinds import is_data, is_data_row, is_mostly_data, is_units
from apcd.tools.logs.formats.row_width import RowWidth
from apcd.tools.logs.formats.splitting import Split, possible_separators, split_lines
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, quoted

HEAD_LINES = 300

_UNQUOTED_NAME = re.compile(r"\([^()]*,[^()]*\)|\[[^\[\]]*,[^\[\]]*\]")


@dataclass(frozen=True)
class Candidate:
    """A line that may be the header, when split at ``separator``."""

    separator: str
    line: int
    names: list[str]
    data: list[Split]
    """The rows below it, as far as the head of the file goes."""
    times_at: list[int]
    fits: bool

    @property
    def rank(self) -> tuple[bool, bool, bool, int, int]:
        first = self.data[0][1]
        has_times = any(at < len(first) and is_data(first[at]) for at in self.times_at)
        width = 0 if has_times else sum(map(bool, self.names))
        return has_times, self.fits, len(self.separator) == 1, width, -self.line

    def tears(self, other: "Candidate") -> bool:
        """Whether splitting at spaces cuts one of the other's names, as in ``Time of run,link,f0``."""
        is_rival = len(other.separator) == 1 and self.line == other.line and other.fits
        return is_rival and (not self.fits or any(other.separator in name for name in self.names))


class HeaderSearch:
    """``given`` holds the names of ``--header``."""

    def __init__(self, headings: Headings, given: list[str] | None, *, live: bool) -> None:
        self._headings = headings
        self._given = given
        self._live = live

    def best(self, head: Iterable[str], separator: str | None) -> Candidate:
        lines = list(islice(head, HEAD_LINES))
        found = [one for mark in possible_separators(separator) for one in self._candidates(lines, mark)]
        candidates = [one for one in found if len(one.separator) == 1 or not any(map(one.tears, found))]
        if not candidates:
            raise _no_table(lines)
        best = max(candidates, key=lambda candidate: candidate.rank)
        if not best.fits:
            raise _misfit(best, lines)
        return best

    def _candidates(self, lines: list[str], separator: str) -> Iterator[Candidate]:
        split = split_lines(lines, separator, Notes(), live=self._live)
        rows = [row for row in split if any(map(tidy, row[1]))]
        if len(separator) > 1:  # So many words are a long remark.
            rows = [row for row in rows if len(row[1]) <= MAX_COLUMNS]
        data = [(line, cells) for line, cells in rows if is_data_row(cells)]
        for (line, cells), *below in (rows[at : at + 3] for at in range(len(rows))):
            names = names_in(cells)
            # Reading names as headings is slow, so the cheap tests come first.
            if sum(map(bool, names)) < 2 or any(map(looks_like_time, names)):
                continue
            has_time = "time" in self._headings.roles(names)
            if not has_time and any(map(is_data, names)):
                continue
            follows = [row for row in below if not is_units(row[1])][:1]
            following = [row for row in data if row[0] > line]
            if following and (has_time or follows == following[:1]):
                yield self._candidate(separator, line, self._given or names, following)
        if self._given and data and data[0] == rows[0]:
            yield self._candidate(separator, 0, self._given, data)

    def _candidate(self, separator: str, line: int, names: list[str], data: list[Split]) -> Candidate:
        first = [cells for _, cells in data[:10]]
        # Unknown names are remarks only beside a known one: alone, they may be a title or a broken header.
        is_known = any(m.quantity or m.role == "value" for m in map(self._headings.meaning, names, count(1)))
        width = RowWidth(Header(tuple(names)), self._headings, first)
        fits = any(width.fitted(cells, may_be_torn=not is_known) for cells in first)
        return Candidate(separator, line, names, data, self._headings.time_columns(names), fits)


def names_in(cells: list[str]) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    first = cells[0].lstrip("\ufeff#").strip()
    is_only_a_mark = not first and "#" in cells[0] and len(cells) > 1 and not cells[1].startswith(" ")
    rest = [cell.strip() for cell in cells[1:]]
    return rest if is_only_a_mark else [first, *rest]


def _no_table(lines: list[str]) -> InputError:
    text = [line.strip() for line in lines if line.strip()]
    if not text:
        return NoRowsYet("is empty")
    if "\0\0" in text[0] or sum(not char.isprintable() for char in text[0].expandtabs()) > 8:
        return InputError("is not text, or is in an unusual encoding: give --encoding")
    if any(all(is_mostly_data(text[at].split(mark)) for at in (0, -1)) for mark in ",;\t| "):
        return InputError(
            f"has no header above {quoted(text[0])}: name the columns, as in --header time,link,f0"
        )
    kind = NoRowsYet if len(lines) < HEAD_LINES else InputError
    return kind(
        f"has no rows of data below a header (it starts with {quoted(text[0])}); "
        "if its separator is unusual, give --separator"
    )


def _misfit(header: Candidate, lines: list[str]) -> InputError:
    line, cells = header.data[0]
    facts = f"the header (line {header.line}) has {len(header.names)} names" if header.line else ""
    facts = f"{facts or f'--header has {len(header.names)} names'}, but line {line} has {len(cells)} cells"
    text = lines[header.line - 1] if header.line else ""
    if header.separator == "," and len(cells) < len(header.names) and (name := _UNQUOTED_NAME.search(text)):
        cause = (
            f'names such as {name[0]} hold a comma and are not quoted. Write "{name[0]}", or give --header'
        )
    elif header.separator == "," and len(cells) > len(header.names):
        cause = "if the numbers have decimal commas, save the file with semicolons; else give --header"
    else:
        cause = "mend the header, or give --header or --separator"
    return InputError(f"{facts}: {cause}")
