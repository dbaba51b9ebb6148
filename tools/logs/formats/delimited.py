"""CSV and its relatives: the rows, told apart from the titles, headers and comments between them."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import filterfalse, zip_longest

from apcd.tools.logs.columns.headings import Headings
from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.formats.header_search import HEAD_LINES, find_header, names_in
from apcd.tools.logs.formats.row_shapes import Shape, is_comment, is_data, is_data_row, is_units
from apcd.tools.logs.formats.splitting import split_lines
from apcd.tools.logs.text.dates import looks_like_time
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, quoted
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.logs.times.zones import title_zone


class DelimitedTable:
    def __init__(self, head: list[str], headings: Headings, options: LogOptions, *, live: bool) -> None:
        self._headings, self._given, self._live = headings, options.names, live
        self._first = find_header(head, headings, options, live=live)
        self.separator = self._first.separator

    def rows(self, lines: Iterable[str], notes: Notes) -> Iterator[Row]:
        """A header further down, as where files were joined, takes over from the one before."""
        header, shape = self._section([], [], "", notes)
        above: deque[list[str]] = deque(maxlen=HEAD_LINES)  # Perhaps the title of the next table.
        may_be_units = False
        # The line of a header that may be only a remark, and what holds if the next row shows that it is.
        doubted: tuple[int, Header, Shape] | None = None
        # While rows follow one another, any as long that starts a time is one more, if a short one also ends
        # in a number. This has the empty cells that each such length lacks.
        padding: dict[int, list[str]] = {}
        time_at, first_line = 0, self._first.line
        # As append returns None, every line passes, and without the cost of a generator.
        latest: deque[str] = deque(maxlen=1)
        text = filterfalse(latest.append, lines)
        for line, cells in split_lines(text, self.separator, notes, live=self._live):
            blanks = padding.get(len(cells))
            is_usual = blanks is not None and cells[time_at].lstrip()[:1].isdigit()
            if is_usual and (not blanks or (cells[-1][:1].isdigit() and latest[0].endswith("\n"))):
                yield line, header, cells + blanks if blanks else cells
                continue
            if not any(map(tidy, cells)):
                continue
            if line == first_line or (line > first_line and self._is_new_header(cells, shape)):
                old = doubted or (line, header, shape)
                header, shape = self._section(names_in(cells), list(above), header.title, notes)
                doubted = old if line > first_line and (is_comment(cells) or not shape.times_at) else None
                may_be_units, padding, above = True, {}, deque(maxlen=HEAD_LINES)
                continue
            if may_be_units and is_units(cells):
                header, may_be_units = _with_units(header, cells), False
                continue
            if doubted and is_data_row(cells):
                if doubted[2].suits(cells) and not shape.suits(cells):
                    notes.pass_over(doubted[0], "like a header, but not that of the rows below")
                    _, header, shape = doubted
                elif doubted[2].names != shape.names:
                    notes.remark(f"{quoted(', '.join(shape.names))} is read as a new header")
                doubted = None
            above.append(cells)
            known, padding = padding, {}
            if line < first_line or (is_comment(cells) and not self._headings.links.stated(cells[0])):
                notes.pass_over(line, "above the header" if line < first_line else "a comment")
                if may_be_units and title_zone(remark := " ".join(cells)):
                    header = header._replace(title=f"{header.title}\n{remark}")
            elif fitted := shape.fitted(cells, may_be_torn=not latest[0].endswith("\n")):
                may_be_units = False
                if any(map(is_data, cells)):
                    above.clear()
                    starts = [at for at in shape.times_at if fitted[at].lstrip()[:1].isdigit()]
                    if starts and len(cells) <= len(fitted):
                        time_at, padding = starts[0], known | {len(cells): fitted[len(cells) :]}
                yield line, header, fitted
            else:
                more = "more" if len(cells) > len(shape.names) else "fewer"
                notes.skip(
                    line, "row", f"{more} cells than the header's {len(shape.names)}", " | ".join(cells)
                )

    def _section(
        self, names: list[str], above: list[list[str]], title: str, notes: Notes
    ) -> tuple[Header, Shape]:
        names = self._given or names
        examples = [cells for _, cells in self._first.data] if names == self._first.names else []
        meanings, groups = self._headings.meanings(names), above[-1] if above else []
        # A row of link names above the header. Where each row names its link, it is only a title.
        if any(map(self._headings.links.stated, groups[1:])) and all(m.role != "link" for m in meanings):
            group, names = "", list(names)
            for at, meaning in enumerate(meanings):
                group = "".join(groups[at : at + 1]).strip() or group  # It holds on, as a merged cell does.
                if group and meaning.quantity and (meaning.link_is_guess or not meaning.link):
                    names[at] = f"{group} {names[at]}"
                    notes.remark("the columns' links are taken from the row above the header")
        title = "\n".join(map(" ".join, above)) or title
        return Header(tuple(names), title), Shape(names, self._headings.meanings(names, title), examples)

    def _is_new_header(self, cells: list[str], shape: Shape) -> bool:
        if any(is_data(cells[at]) for at in shape.times_at if at < len(cells)) and not is_comment(cells):
            return False  # Though a cell such as UTC reads like a heading.
        meanings = [self._headings.meaning(name) for name in names_in(cells)]
        roles = {meaning.role for meaning in meanings}
        if is_comment(cells) and any(cell.startswith(" ") for cell in cells[1:]):
            # Spaced like prose, so it must be able to do the work of the header in force.
            needed = {"time"} if shape.times_at else {"link"} & {meaning.role for meaning in shape.meanings}
            if not (needed <= roles and any(m.quantity or m.link or m.role == "value" for m in meanings)):
                return False
        if "time" in roles:
            has_names = sum(map(bool, cells)) > 1 and not any(map(looks_like_time, cells))
            return has_names and len(self.separator) == 1
        return not any(map(is_data, cells)) and sum(bool(m.role or m.quantity) for m in meanings) > 1


def _with_units(header: Header, cells: list[str]) -> Header:
    units = (tidy(cell).strip("-[]()") for cell in cells[: len(header.names)])
    names = (f"{name} ({unit})" if unit else name for name, unit in zip_longest(header.names, units))
    return header._replace(names=tuple(names))
