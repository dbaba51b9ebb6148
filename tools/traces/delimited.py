"""CSV and its relatives: finding the separator and the header, and splitting the rows."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from apcd.core.errors import InputError
from apcd.tools.traces.dates import looks_like_time
from apcd.tools.traces.headings import Headings
from apcd.tools.traces.notes import Notes, quoted
from apcd.tools.traces.options import LogOptions
from apcd.tools.traces.quantities import find_unit
from apcd.tools.traces.rows import Header, NoRowsYet, Row
from apcd.tools.traces.text import tidy

HEAD_LINES = 300

_MAX_LINES_IN_A_CELL = 20
_COMMENT_MARKS = ("#", "//", "```", "%")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_UNQUOTED_NAME = re.compile(r"\([^()]*,[^()]*\)|\[[^\[\]]*,[^\[\]]*\]")
# Between spaces, a unit in brackets stays with its name. In one dialect a clock time stays with its date.
_SPACES = r"\s+(?![\s(\[])"
_SPACES_BUT_IN_TIMES = r"\s+(?![\s(\[]|\d\d?:\d\d|[AaPp][Mm]\b)"
_SEPARATORS = ("\t", ";", ",", "|", _SPACES, _SPACES_BUT_IN_TIMES)
_NAMED_SEPARATORS = {
    "tab": _SEPARATORS[:1],
    "\\t": _SEPARATORS[:1],
    "space": _SEPARATORS[4:],
    " ": _SEPARATORS[4:],
}

_Split = tuple[int, list[str]]


@dataclass(frozen=True)
class _Candidate:
    """A line that may be the header, when split at ``separator``."""

    separator: str
    line: int
    names: list[str]
    data: list[_Split]
    """The first rows below it."""
    time_at: int | None

    @property
    def fits(self) -> bool:
        return any(_fitted(cells, self.names) for _, cells in self.data)

    @property
    def rank(self) -> tuple[bool, bool, bool, int, int]:
        at, first = self.time_at, self.data[0][1]
        has_times = at is not None and at < len(first) and _is_data(first[at])
        width = 0 if has_times else sum(map(bool, self.names))
        return has_times, self.fits, len(self.separator) == 1, width, -self.line


class DelimitedTable:
    def __init__(self, head: Iterable[str], headings: Headings, options: LogOptions, *, live: bool) -> None:
        self._headings = headings
        self._lines_in_a_cell = 1 if live else _MAX_LINES_IN_A_CELL
        self._given = None if options.header is None else next(csv.reader([options.header]), [])
        lines = list(islice(head, HEAD_LINES))
        separators = _NAMED_SEPARATORS.get(options.separator or "", options.separator or _SEPARATORS)
        candidates = [found for separator in separators for found in self._candidates(lines, separator)]
        if not candidates:
            raise _no_table(lines)
        best = max(candidates, key=lambda candidate: candidate.rank)
        if not best.fits:
            raise _misfit(best, lines)
        self.separator = best.separator
        self._header_line = best.line

    def rows(self, lines: Iterable[str], notes: Notes) -> Iterator[Row]:
        """A header further down, as where files were joined, takes over from the one before."""
        header, time_at = Header(tuple(self._given or ())), self._time_column(self._given or [])
        above: deque[list[str]] = deque(maxlen=HEAD_LINES)
        may_be_units = False
        plain_width = -1  # While rows follow one another, any of this width that starts a time is one more.
        for line, cells in self._split(lines, self.separator, notes):
            if len(cells) == plain_width and cells[time_at or 0].lstrip()[:1].isdigit():
                yield line, header, cells
                continue
            plain_width = -1
            if not any(map(tidy, cells)):
                continue
            if line == self._header_line or (line > self._header_line and self._is_new_header(cells)):
                header = self._header(cells, above, header.title)
                time_at, may_be_units = self._time_column(header.names), True
                above.clear()
            elif may_be_units and _is_units(cells):
                header, may_be_units = _with_units(header, cells), False
            else:
                above.append(cells)  # Perhaps the title of the next table.
                if fitted := self._fit(line, cells, header, notes):
                    may_be_units = False
                    if any(map(_is_data, cells)):
                        above.clear()
                        plain_width = -1 if time_at is None else len(fitted)
                    yield line, header, fitted

    def _fit(self, line: int, cells: list[str], header: Header, notes: Notes) -> list[str] | None:
        if line < self._header_line:
            notes.pass_over(line, "above the header")
        elif tidy(cells[0]).startswith(_COMMENT_MARKS) and not self._headings.links.is_stated(cells[0]):
            notes.pass_over(line, "a comment")
        elif fitted := _fitted(cells, header.names):
            return fitted
        else:
            more = "more" if len(cells) > len(header.names) else "fewer"
            notes.skip(line, "row", f"{more} cells than the header's {len(header.names)}", " | ".join(cells))
        return None

    def _header(self, cells: list[str], above: deque[list[str]], old_title: str) -> Header:
        names = self._given or _names(cells)
        groups = above[-1] if above else []
        if len(groups) > 1 and any(self._headings.links.is_stated(group) for group in groups[1:]):
            names = self._with_groups(names, groups)
        title = "\n".join(" ".join(row) for row in above)
        return Header(tuple(names), title or old_title)

    def _with_groups(self, names: list[str], groups: list[str]) -> list[str]:
        """A row of link names above the header. Each holds until the next, as merged cells do."""
        joined, group = [], ""
        for at, name in enumerate(names):
            group = (groups[at].strip() if at < len(groups) else "") or group
            is_measurement = self._headings.meaning(name).quantity is not None
            joined.append(f"{group} {name}" if group and is_measurement else name)
        return joined

    def _candidates(self, lines: list[str], separator: str) -> Iterator[_Candidate]:
        rows = [row for row in self._split(lines, separator, Notes()) if any(map(tidy, row[1]))]
        data = [(line, cells) for line, cells in rows if _is_data_row(cells)]
        for (line, cells), *below in (rows[at : at + 3] for at in range(len(rows))):
            names = _names(cells)
            time_at = self._time_column(names)
            if any(map(looks_like_time if time_at is not None else _is_data, names)):
                continue
            follows = [row for row in below if not _is_units(row[1])][:1]
            following = [row for row in data if row[0] > line][:10]
            if sum(map(bool, names)) > 1 and following and (time_at is not None or follows == following[:1]):
                names = self._given or names
                yield _Candidate(separator, line, names, following, self._time_column(names))
        if self._given and data and data[0] == rows[0]:
            yield _Candidate(separator, 0, self._given, data[:10], self._time_column(self._given))

    def _time_column(self, names: Iterable[str | None]) -> int | None:
        roles = (name and self._headings.meaning(name, at + 1).role for at, name in enumerate(names))
        return next((at for at, role in enumerate(roles) if role == "time"), None)

    def _is_new_header(self, cells: list[str]) -> bool:
        meanings = [self._headings.meaning(name) for name in _names(cells)]
        if any(meaning.role == "time" for meaning in meanings):
            return (
                sum(map(bool, cells)) > 1
                and not any(map(looks_like_time, cells))
                and len(self.separator) == 1
            )
        return not any(map(_is_data, cells)) and sum(bool(m.role or m.quantity) for m in meanings) > 1

    def _split(self, lines: Iterable[str], separator: str, notes: Notes) -> Iterator[_Split]:
        numbered = enumerate(lines, 1)
        if len(separator) > 1:
            spaces = re.compile(separator)
            return ((n, [cell.strip('"') for cell in spaces.split(text.strip())]) for n, text in numbered)
        return self._split_at(separator, numbered, notes)

    def _split_at(
        self, separator: str, numbered: Iterator[tuple[int, str]], notes: Notes
    ) -> Iterator[_Split]:
        put_back: deque[tuple[int, str]] = deque()
        for number, text in numbered:
            if '"' not in text:
                yield number, text.rstrip("\n").split(separator)
                continue
            put_back.append((number, text))
            while put_back:
                taken = [put_back.popleft()]
                while (cells := _unquote(taken, separator)) is None and len(taken) < self._lines_in_a_cell:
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


def _names(cells: list[str]) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    first = cells[0].lstrip("\ufeff#").strip()
    is_only_a_mark = not first and "#" in cells[0] and len(cells) > 1 and not cells[1].startswith(" ")
    rest = [cell.strip() for cell in cells[1:]]
    return rest if is_only_a_mark else [first, *rest]


def _is_data(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell))) or looks_like_time(cell)


def _is_data_row(cells: list[str]) -> bool:
    return len(cells) > 1 and not tidy(cells[0]).startswith(_COMMENT_MARKS) and any(map(_is_data, cells))


def _is_mostly_data(cells: list[str]) -> bool:
    """Unlike a title with a number in it."""
    return _is_data_row(cells) and (_is_data(cells[0]) or 2 * sum(map(_is_data, cells)) >= len(cells))


def _is_units(cells: list[str]) -> bool:
    stated = [cell for cell in map(tidy, cells) if cell.strip("-[]()1")]
    return not any(map(_is_data, stated)) and (not stated or any(map(find_unit, stated)))


def _with_units(header: Header, cells: list[str]) -> Header:
    units = [tidy(cell).strip("-[]()") for cell in cells] + [""] * len(header.names)
    names = (f"{name} ({unit})" if unit else name for name, unit in zip(header.names, units, strict=False))
    return Header(tuple(names), header.title)


def _fitted(cells: list[str], names: "list[str] | tuple[str | None, ...]") -> list[str] | None:
    """The cells at the header's width, unless that would cut off a value or leave a named column out."""
    if any(map(tidy, cells[len(names) :])) or any(names[len(cells) :]):
        return None
    return (cells + [""] * len(names))[: len(names)]


def _no_table(lines: list[str]) -> InputError:
    text = [line.strip() for line in lines if line.strip()]
    if not text:
        return NoRowsYet("is empty")
    if "\0\0" in text[0] or sum(not char.isprintable() for char in text[0].expandtabs()) > 8:
        return InputError("is not text, or is in an unusual encoding: give --encoding")
    if any(all(_is_mostly_data(text[at].split(mark)) for at in (0, -1)) for mark in ",;\t| "):
        return InputError(
            f"has no header above {quoted(text[0])}: name the columns, as in --header time,link,f0"
        )
    kind = NoRowsYet if len(lines) < HEAD_LINES else InputError
    return kind(
        f"has no rows of data below a header (it starts with {quoted(text[0])}); "
        "if its separator is unusual, give --separator"
    )


def _misfit(header: _Candidate, lines: list[str]) -> InputError:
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
