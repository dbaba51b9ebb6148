"""CSV and its relatives: the rows, told apart from the titles, headers and comments between them."""

import csv
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

from apcd.tools.logs.columns.headings import Headings
from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.formats.header_search import HEAD_LINES, HeaderSearch, names_in
from apcd.tools.logs.formats.row_kinds import is_comment, is_data, is_data_row, is_units
from apcd.tools.logs.formats.row_width import RowWidth
from apcd.tools.logs.formats.splitting import split_lines
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, quoted
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.logs.times.title_zone import title_zone


@dataclass(frozen=True)
class _Section:
    """A header and what follows from it for the rows below."""

    header: Header
    width: RowWidth
    times_at: list[int]
    roles: set[str | None]


class DelimitedTable:
    def __init__(self, head: Iterable[str], headings: Headings, options: LogOptions, *, live: bool) -> None:
        self._headings = headings
        self._live = live
        self._given = None if options.header is None else next(csv.reader([options.header]), [])
        best = HeaderSearch(headings, self._given, live=live).best(head, options.separator)
        self.separator = best.separator
        self._header_line = best.line
        self._examples = {tuple(best.names): [cells for _, cells in best.data]}

    def rows(self, lines: Iterable[str], notes: Notes) -> Iterator[Row]:
        """A header further down, as where files were joined, takes over from the one before."""
        section = self._section(self._given or [], [], "", notes)
        above: deque[list[str]] = deque(maxlen=HEAD_LINES)
        # The line of a header that may prove to be only a remark, and what holds in that case.
        doubted: tuple[int, _Section] | None = None
        may_be_units = False
        # While rows follow one another, any of the same shape that starts a time is one more.
        plain_width, short_width, time_at = -1, -1, 0
        # As append returns None, every line passes, and without the cost of a generator.
        latest: deque[str] = deque(maxlen=1)
        text = filterfalse(latest.append, lines)
        for line, cells in split_lines(text, self.separator, notes, live=self._live):
            if len(cells) == plain_width and cells[time_at].lstrip()[:1].isdigit():
                yield line, section.header, cells
                continue
            if len(cells) == short_width and cells[time_at][:1].isdigit() and cells[-1][:1].isdigit():
                yield line, section.header, cells + [""] * (plain_width - short_width)
                continue
            was_short, plain_width, short_width = short_width, -1, -1
            if not any(map(tidy, cells)):
                continue
            is_later_header = line > self._header_line and self._is_new_header(cells, section)
            if is_later_header or line == self._header_line:
                old, section = section, self._section(names_in(cells), above, section.header.title, notes)
                is_doubtful = is_later_header and (is_comment(cells) or not section.times_at)
                doubted = (doubted or (line, old)) if is_doubtful else None
                may_be_units = True
                above.clear()
                continue
            if may_be_units and is_units(cells):
                section, may_be_units = replace(section, header=_with_units(section.header, cells)), False
                continue
            if may_be_units and is_comment(cells) and title_zone(remark := " ".join(cells)):
                title = f"{section.header.title}\n{remark}"
                section = replace(section, header=section.header._replace(title=title))
            if doubted and is_data_row(cells):
                section, doubted = _section_for(cells, section, *doubted, notes), None
            above.append(cells)  # Perhaps the title of the next table.
            if fitted := self._fit(line, cells, section, notes, may_be_torn=not latest[0].endswith("\n")):
                may_be_units = False
                if any(map(is_data, cells)):
                    above.clear()
                    for time_at in section.times_at:
                        if time_at < len(cells) and cells[time_at].lstrip()[:1].isdigit():
                            plain_width = len(fitted)
                            short_width = len(cells) if len(cells) < plain_width else was_short
                            break
                yield line, section.header, fitted

    def _fit(
        self, line: int, cells: list[str], section: _Section, notes: Notes, *, may_be_torn: bool
    ) -> list[str] | None:
        width = len(section.header.names)
        if line < self._header_line:
            notes.pass_over(line, "above the header")
        elif is_comment(cells) and not self._headings.links.is_stated(cells[0]):
            notes.pass_over(line, "a comment")
        elif fitted := section.width.fitted(cells, may_be_torn=may_be_torn):
            return fitted
        else:
            more = "more" if len(cells) > width else "fewer"
            notes.skip(line, "row", f"{more} cells than the header's {width}", " | ".join(cells))
        return None

    def _section(
        self, names: list[str], above: Sequence[list[str]], old_title: str, notes: Notes
    ) -> _Section:
        names = self._given or names
        examples, roles = self._examples.get(tuple(names), []), set(self._headings.roles(names))
        groups = above[-1] if above else []
        # Where each row names its link, links above the header are only a title.
        if "link" not in roles and any(self._headings.links.is_stated(group) for group in groups[1:]):
            grouped = self._with_groups(names, groups)
            if grouped != names:
                notes.remark("the columns' links are taken from the row above the header")
            names = grouped
        header = Header(tuple(names), "\n".join(" ".join(row) for row in above) or old_title)
        return _Section(
            header, RowWidth(header, self._headings, examples), self._headings.time_columns(names), roles
        )

    def _with_groups(self, names: list[str], groups: list[str]) -> list[str]:
        """A row of link names above the header. Each holds until the next, as merged cells do."""
        joined, group = [], ""
        for at, name in enumerate(names):
            group = (groups[at].strip() if at < len(groups) else "") or group
            meaning = self._headings.meaning(name)
            lacks_link = meaning.quantity and (meaning.link_is_guess or not meaning.link)
            joined.append(f"{group} {name}" if group and lacks_link else name)
        return joined

    def _is_new_header(self, cells: list[str], section: _Section) -> bool:
        if any(is_data(cells[at]) for at in section.times_at if at < len(cells)) and not is_comment(cells):
            return False  # Though a cell such as UTC reads like a heading.
        meanings = [self._headings.meaning(name) for name in names_in(cells)]
        roles = {meaning.role for meaning in meanings}
        if is_comment(cells) and any(cell.startswith(" ") for cell in cells[1:]):
            # Spaced like prose, so it must be able to do the work of the header in force.
            needed = section.roles & {"time"} or section.roles & {"link"}
            if not (needed <= roles and any(m.quantity or m.link or m.role == "value" for m in meanings)):
                return False
        if "time" in roles:
            has_names = sum(map(bool, cells)) > 1 and not any(map(looks_like_time, cells))
            return has_names and len(self.separator) == 1
        return not any(map(is_data, cells)) and sum(bool(m.role or m.quantity) for m in meanings) > 1


def _section_for(cells: list[str], new: _Section, line: int, old: _Section, notes: Notes) -> _Section:
    """The first row below a doubtful header shows whether it is one."""
    if old.width.suits(cells) and not new.width.suits(cells):
        notes.pass_over(line, "like a header, but not that of the rows below")
        return old
    if new.header.names != old.header.names:
        notes.remark(f"{quoted(', '.join(map(str, new.header.names)))} is read as a new header")
    return new


def _with_units(header: Header, cells: list[str]) -> Header:
    units = [tidy(cell).strip("-[]()") for cell in cells] + [""] * len(header.names)
    names = (f"{name} ({unit})" if unit else name for name, unit in zip(header.names, units, strict=False))
    return Header(tuple(names), header.title)
