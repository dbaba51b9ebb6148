"""The samples of one file or pipe, in the order in which they stand there.

Text is split into rows (``delimited``, ``json_rows``), each header gives a ``layout``, and that reads
the cells (``times``, ``values``). What cannot be read is skipped and goes into the ``notes``. What can
be read in two ways is settled by looking ahead, or else stops with the option that settles it.
The samples still bear the marks of ``outages``.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from shlex import quote
from typing import Any

from msgspec import structs

from apcd.core.engine.estimation.bases import in_frame
from apcd.core.engine.estimation.sample import PLAIN_KEYS, checked_node_sample
from apcd.core.network.checked import check_name
from apcd.errors import InputError, suggestion
from apcd.tools.logs.columns.headings import Headings
from apcd.tools.logs.columns.link_names import LinkNames
from apcd.tools.logs.columns.outages import OutageSigns
from apcd.tools.logs.columns.rows import Header, NoRowsYet, Row, widened
from apcd.tools.logs.columns.survey import Survey
from apcd.tools.logs.columns.together import join_parts
from apcd.tools.logs.formats.delimited import DelimitedTable
from apcd.tools.logs.formats.header_search import head_of
from apcd.tools.logs.formats.json_rows import is_json, json_records, json_rows
from apcd.tools.logs.formats.series import series_rows
from apcd.tools.logs.formats.trace import recorded_samples
from apcd.tools.logs.layout import Field, Layout, Layouts, UnusableHeader
from apcd.tools.logs.text.lines import Text, tidy
from apcd.tools.logs.text.notes import Notes, Unreadable, quoted
from apcd.tools.logs.text.options import LogOptions
from apcd.trace_file import VERSION_KEY, Sample

_RowSplitter = Callable[[Iterable[str], Notes], Iterator[Row]]


class Reader:
    def __init__(self, links: Collection[str] | None, options: LogOptions, notes: Notes) -> None:
        self.synthetic = False
        """Whether a trace read so far says that it is."""
        self.has_metrics = False
        """Whether any value has been read but key rates, which only tell outages."""
        self._options, self._notes, self._links = options, notes, LinkNames(links, options.rename)
        self._configured = links if isinstance(links, Mapping) else {}
        self.headings = Headings(options, self._links)
        self._has_values: dict[str, bool] = {}
        """By column of the file being read."""
        self._is_live = False
        self._link_of = lru_cache(maxsize=16384)(self._look_up_link)
        if options.link:
            self._links.require(options.link, "--link")

    def samples(self, text: Text) -> Iterator[Sample]:
        self._notes.source, self._is_live = text.name, text.live
        self._link_of.cache_clear()
        self._has_values.clear()
        try:
            yield from self._begin(text)
        except InputError as error:
            raise type(error)(f"{text.name}: {error}") from None

    def _begin(self, text: Text) -> Iterator[Sample]:
        while not is_json(head := head_of(text.preview())):
            if any(series_rows(head, Notes())):
                return self._from_rows(text, series_rows, None)
            try:
                table = DelimitedTable(head, self.headings, self._options, live=text.live)
                return self._from_rows(text, table.rows, table.separator)
            except NoRowsYet:
                if not text.wait():
                    raise
        _, first = next(json_records(text.preview(), Notes()), (0, {}))
        if VERSION_KEY in first:
            self.synthetic |= bool(first.get("synthetic"))
            return self._from_trace(text)
        return self._from_rows(text, json_rows, None)

    def _from_trace(self, text: Text) -> Iterator[Sample]:
        for line, sample in recorded_samples(text.lines(self._notes), self._notes):
            link, trouble = self._link_of(sample.link) if sample.kind == "link" else (sample.link, "")
            if link is None:
                self._notes.skip(line, "row", trouble)
            else:
                self.has_metrics = True
                yield from self._framed(line, structs.replace(sample, link=link))

    def _framed(self, line: int, sample: Sample) -> Iterator[Sample]:
        """With no config at hand, the daemon does this."""
        try:
            if sample.kind == "link" and sample.link in self._configured:
                sample = structs.replace(
                    sample, values=in_frame(self._configured[sample.link], sample.values)
                )
            yield sample
        except InputError as error:
            self._notes.skip(line, "row", str(error))

    def _from_rows(self, text: Text, split: _RowSplitter, separator: str | None) -> Iterator[Sample]:
        notes, headings = self._notes, self.headings
        survey = Survey(
            lambda: widened(split(text.preview(), Notes()), headings), separator, self._options, notes
        )
        rows, outages = widened(split(text.lines(notes), notes), headings), OutageSigns(notes)
        layouts = Layouts(headings, survey, live=text.live)
        named: dict[str, set[str]] = {}
        for line, ts, layout, cells in self._timed(rows, layouts, keys_vary=separator is None):
            is_empty = True
            for link, fields in layout.fields.items():
                if not (values := self._values(line, fields, cells)):
                    continue
                is_empty = False
                kind, _, name = link.rpartition("/") if link else ("link", "", cells[layout.link_at or 0])
                node = "" if link or layout.node_at is None else tidy(cells[layout.node_at])
                if kind == "node" or (node and (layout.link_at == layout.node_at or not tidy(name))):
                    yield from self._of_node(line, ts, node or name, values)
                    continue
                link, trouble = self._link_of(name) if kind else (name, "")
                if link is None:
                    notes.skip(line, "row", trouble)
                    continue
                self.has_metrics = self.has_metrics or values.keys() != {"key_rate"}
                if PLAIN_KEYS.issuperset(values) and values.get("loss_db") != math.inf:
                    yield Sample(ts, link, values)
                    continue
                outages.mark(line, ts, link, values)
                join_parts(line, values, named.setdefault(link, set()), notes)
                if values:
                    yield from self._framed(line, Sample(ts, link, values))
            if is_empty:
                notes.pass_over(line, "no value to read")
        outages.finish()
        for name, has_values in self._has_values.items():
            if not has_values:
                notes.remark(f"skipped column {quoted(name)}: it holds no value")

    def _of_node(self, line: int, ts: float, node: str, values: dict[str, Any]) -> Iterator[Sample]:
        try:
            check_name("a node's name", node)
            checked_node_sample(values)
        except InputError as error:
            self._notes.skip(line, "row", str(error))
        else:
            self.has_metrics = True
            yield Sample(ts, node, values, kind="node")

    def _timed(
        self, rows: Iterable[Row], layouts: Layouts, keys_vary: bool
    ) -> Iterator[tuple[int, float, Layout, list[str]]]:
        known: dict[Header, Layout | str] = {}
        current, layout, last_cell, ts = None, None, None, 0.0
        steps, in_step = 0, set[tuple[Header, str]]()
        for line, header, cells in rows:
            if header is not current:
                current, last_cell = header, None
                layout = known.get(header) or known.setdefault(
                    header, self._layout(layouts, header, cells, keys_vary)
                )
            if not isinstance(layout, Layout):
                self._notes.skip(line, "row", str(layout))
                continue
            if layout.read_time is None and self._options.interval:
                # Rows of other links or metrics belong to one time. The next begins when one comes again.
                series = header, "" if layout.link_at is None else tidy(cells[layout.link_at])
                if series in in_step:
                    steps, in_step = steps + 1, set()
                in_step.add(series)
                ts = steps * self._options.interval
            elif layout.read_time is None:
                ts = time.time()
            elif (cell := layout.time_cells(cells)) != last_cell:
                try:
                    ts, last_cell = layout.read_time(cell), cell
                except (Unreadable, InputError) as error:
                    self._stop_unless_one_bad_row(error, self.has_metrics)
                    self._notes.skip(
                        line, "row", str(error), cell if isinstance(cell, str) else " ".join(cell)
                    )
                    continue
            yield line, ts, layout, cells

    def _layout(self, layouts: Layouts, header: Header, cells: list[str], keys_vary: bool) -> Layout | str:
        try:
            return layouts.of(header, cells)
        except InputError as error:
            if not (keys_vary and isinstance(error, UnusableHeader)):
                self._stop_unless_one_bad_row(error, self.has_metrics and (keys_vary or None in header.names))
            return str(error)

    def _stop_unless_one_bad_row(self, error: Exception, others_were_read: bool) -> None:
        """A doubt stops a finished file, which can be read again. A live log goes on, if it ever worked."""
        if isinstance(error, InputError) and not (self._is_live and others_were_read):
            raise error

    def _values(self, line: int, fields: list[Field], cells: list[str]) -> dict[str, Any]:
        values, has_values = {}, self._has_values
        for at, name, key, read in fields:
            try:
                if (value := read(cells[at])) is not None:
                    values[key], has_values[name] = value, True
                elif name not in has_values:
                    has_values[name] = False
            except (Unreadable, InputError) as error:
                self._stop_unless_one_bad_row(error, has_values.get(name, False))
                self._notes.skip(line, "cell", f"{error}, in column {quoted(name)}", cells[at])
        return values

    def _look_up_link(self, cell: str) -> tuple[str | None, str]:
        """The link, or why there is none."""
        name = tidy(cell)
        if link := self._links.find(cell if name else self._options.link or ""):
            if name and cell.strip() != link and name not in self._options.rename:
                self._notes.remark(f"{quoted(cell)} is read as link {link!r}")
            return link, ""
        hint = f"--rename {quote(f'{name[:60]}=LINK')}{'' if name.isascii() else ' and --encoding'}"
        trouble = f"there is no link {quoted(name)} (see {hint}){suggestion(name, self._links.known or ())}"
        return None, trouble if name else "no link is named"
