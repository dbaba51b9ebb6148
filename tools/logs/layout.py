"""Which column of a table gives the time, the link and each value."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import itemgetter
from pathlib import PurePath
from shlex import quote
from typing import Any, NamedTuple

from apcd.core.network.node import NODE_METRICS
from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.column import Column, listed
from apcd.tools.logs.columns.decimal_mark import DecimalMark
from apcd.tools.logs.columns.headings import Headings, Meaning, named_quantities
from apcd.tools.logs.columns.outages import RAW_KEYS
from apcd.tools.logs.columns.quantities import GARBLED_SECONDS, KEY_RATE, LOSS, QBER, QUANTITIES, T2, scale_of
from apcd.tools.logs.columns.rows import Header, Survey
from apcd.tools.logs.columns.together import PART_KEYS
from apcd.tools.logs.columns.values import CellReader, cell_reader, is_number, uncertainty_reader
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, quoted
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.logs.times.column import TimeColumn
from apcd.tools.logs.times.search import TimeParts, find_time_parts, joint_meaning
from apcd.tools.logs.times.title_zone import TitleZone, title_zone
from apcd.tools.logs.times.zones import Zones

_CACHED_COLUMNS = 32


class Field(NamedTuple):
    at: int
    name: str
    key: str
    read: CellReader


@dataclass(frozen=True)
class Layout:
    time_cells: Callable[[list[str]], str | tuple[str, ...]]
    read_time: Callable[[Any], float] | None
    """Takes what ``time_cells`` picks from a row. None if the rows have no time."""
    link_at: int | None
    fields: dict[str | None, list[Field]]
    """By link. Under None stand the fields of the link that each row names."""
    has_raw_keys: bool
    has_parts: bool
    node_at: int | None
    """A row that names a node, and no link, is that node's."""


class Layouts:
    """Works out the layouts of one file. It has several if its header or its JSON keys change."""

    def __init__(
        self,
        source: str,
        headings: Headings,
        survey: Survey,
        options: LogOptions,
        notes: Notes,
        *,
        live: bool,
    ) -> None:
        self._source = source
        self._headings = headings
        self._links = headings.links
        self._survey = survey
        self._options = options
        self._notes = notes
        self._live = live
        self._mark = DecimalMark(options.decimal, survey)
        self._times: dict[Hashable, Callable[[Any], float]] = {}
        self._title_zone: TitleZone | None = None
        self._readers: dict[tuple[str, Meaning], CellReader] = {}

    def of(self, header: Header, cells: list[str]) -> Layout:
        """``cells`` is the first row under the header. Raises ``UnusableHeader`` if no row can be read."""
        columns = [
            Column(at, name, self._headings.meaning(name, at + 1, header.title))
            for at, name in enumerate(header.names)
            if name is not None
        ]
        times = find_time_parts(columns, [cells, *self._survey.first_under(header)])
        others = self._besides_times(columns, list(times.values()))
        link = self._link_column(others)
        node = _node_column(others, link)
        link = link or node
        measured = self._measurements(
            [column for column in others if column not in (link, node)], link, header
        )
        if not (times or self._live or self._options.interval):
            raise UnusableHeader(
                f"no column gives the time (there are {listed(columns)}): "
                "give --map COLUMN=time, or the seconds between rows, as in --interval 60"
            )
        if times and self._options.interval:
            self._notes.remark(f"the time is taken from {listed(list(times.values()))}, not --interval")
        fields: dict[str | None, list[Field]] = {}
        for column in self._without_rivals(measured):
            fields.setdefault(column.meaning.link, []).append(self._field(column))
        for group in fields.values():
            group += self._uncertainties(group)
        return Layout(
            itemgetter(*[column.at for column in times.values()] or [0]),
            self._time_reader(times, header.title) if times else None,
            link.at if link else None,
            fields,
            any(field.key in RAW_KEYS for group in fields.values() for field in group),
            any(field.key in PART_KEYS for group in fields.values() for field in group),
            node.at if node else None,
        )

    def _besides_times(self, columns: list[Column], times: list[Column]) -> list[Column]:
        if any(column.meaning.is_unknown for column in times):
            self._notes.remark(f"the time is taken from {listed(times)}")
        others = [column for column in columns if column not in times]
        for column in others:
            if column.meaning.role == "time":
                self._notes.remark(f"the time is taken from {listed(times)}, not {column.label}")
        return [column for column in others if column.meaning.role != "time"]

    def _time_reader(self, parts: TimeParts, title: str) -> Callable[[Any], float]:
        self._title_zone = title_zone(title) or self._title_zone  # It holds for later tables too.
        name, meaning = parts["time"].name, joint_meaning(parts)
        key = (name, meaning, tuple(parts), self._title_zone)
        if key not in self._times:
            zones = Zones(name, meaning.zone, self._title_zone, self._options.timezone, self._notes)
            column = TimeColumn(
                name, meaning.unit, zones, self._survey, self._mark, self._options, self._notes
            )
            self._times[key] = column.read if len(parts) == 1 else partial(column.read_parts, tuple(parts))
        return self._times[key]

    def _link_column(self, columns: list[Column]) -> Column | None:
        links = [column for column in columns if column.meaning.role == "link"]
        links = [column for column in links if column.meaning.is_mapped] or links
        links = [column for column in links if "link" in column.name.casefold()] or links
        if len(links) > 1:
            raise InputError(
                f"columns {listed(links)} each give a link: choose with --map {links[0].option('link')}"
            )
        return links[0] if links else None

    def _measurements(self, columns: list[Column], link: Column | None, header: Header) -> list[Column]:
        columns = [column for column in columns if column.meaning.role != "ignore"]
        has_one_link = (
            link or self._options.link or any(c.meaning.quantity and not c.meaning.link for c in columns)
        )
        measured = [
            c for c in columns if c.meaning.quantity and not (has_one_link and c.meaning.link_is_guess)
        ]
        if (
            not any(column.meaning.quantity is not KEY_RATE for column in measured)
            and None not in header.names
        ):
            raise UnusableHeader(self._nothing_measured(columns, header))
        rows, places = self._survey.first_under(header), {column.at for column in measured}
        for column in columns:
            if column.at not in places and (column.name or any(tidy(row[column.at]) for row in rows)):
                is_shared = self._headings.shared_metric(header.title)
                option = column.option("LINK" if is_shared else _likely_metric(column, rows) or "METRIC")
                self._notes.lose(f"column {column.label}", f"not a known metric or link (see --map {option})")
        if header.title and any(c.meaning != self._headings.meaning(c.name, c.at + 1) for c in measured):
            quantity, unit = self._headings.shared_metric(header.title) or (LOSS, None)
            self._notes.remark(
                f"going by the title, the columns hold {quantity.name}{f' in {unit}' if unit else ''}"
            )
        measured = [column for column in measured if self._has_valid_unit(column)]
        if link is None and not all(column.meaning.link for column in measured):
            only = self._only_link()
            return [c._replace(meaning=replace(c.meaning, link=c.meaning.link or only)) for c in measured]
        return measured

    def _nothing_measured(self, columns: list[Column], header: Header) -> str:
        named = [column for column in columns if column.name]
        if not named:
            return "no column holds a measurement"
        if shared := self._headings.shared_metric(header.title):
            return (
                f"columns {listed(named)} hold {shared[0].name}, but none is named after a known link: "
                f"say which is which, as in --map {named[0].option(self._links.example)}"
            )
        if all(column.meaning.link and not column.meaning.link_is_guess for column in named):
            return f"nothing says what columns {listed(named)} hold: give --metric, such as --metric f0"
        metrics = ", ".join(quantity.name for quantity in QUANTITIES)
        rows = self._survey.first_under(header)
        unknown = [column for column in named if column.meaning.quantity is not KEY_RATE] or named
        guesses = (
            (c, metric) for c in unknown if (metric := _likely_metric(c, rows, must_be_one=len(unknown) == 1))
        )
        column, metric = next(guesses, (unknown[0], "METRIC"))
        return (
            f"no column is a known metric of a link (there are {listed(named)}): say what they hold, as in "
            f"--map {column.option(metric)} or --map {column.option(f'{self._links.example}/{metric}')}. "
            f"The metrics are {metrics}"
        )

    def _has_valid_unit(self, column: Column) -> bool:
        quantity, unit = column.meaning.quantity, column.meaning.unit
        assert quantity
        if unit is None or quantity is KEY_RATE or not quantity.units or scale_of(quantity, unit):
            return True
        if quantity is T2 and unit == GARBLED_SECONDS:
            return True  # Its first value stops the reader.
        trouble = f"{quoted(unit)} is not a unit of {quantity.name}"
        if column.meaning.unit_is_certain:
            raise InputError(f"--unit: {trouble}: use {', '.join(quantity.units)}")
        self._notes.lose(f"column {quoted(column.name)}", f"{trouble} (see --unit {column.option('UNIT')})")
        return False

    def _only_link(self) -> str:
        if self._options.link:
            return self._links.require(self._options.link, "--link")
        if self._links.known and len(self._links.known) == 1:
            return self._links.example
        name = PurePath(self._source)
        for stem in (name.stem, PurePath(name.stem).stem):
            if self._links.is_stated(stem) and (link := self._links.find(stem)):
                self._notes.remark(f"going by the file's name, the link is {link!r}")
                return link
        raise UnusableHeader(
            f"no column names the link: give --link {quote(self._links.example)}, or --map COLUMN=link"
        )

    def _without_rivals(self, columns: list[Column]) -> list[Column]:
        """A value that is given directly beats one that has to be converted."""
        rivals: dict[tuple[str | None, str], list[Column]] = {}
        for column in columns:
            assert column.meaning.quantity
            rivals.setdefault((column.meaning.link, column.meaning.quantity.key), []).append(column)
        kept = []
        for (_, key), group in rivals.items():
            best = [c for c in group if c.meaning.is_mapped]
            best = (
                best or [c for c in group if c.meaning.quantity and not c.meaning.quantity.convert] or group
            )
            if len(best) > 1:
                twins = best[0].name == best[1].name
                option = quote(f"#{best[1].at + 1}=ignore") if twins else best[1].option("ignore")
                raise InputError(f"columns {listed(best)} each give {key}: drop one, as in --map {option}")
            for column in group:
                if column is not best[0]:
                    self._notes.remark(
                        f"{key} is taken from column {quoted(best[0].name)}, not {quoted(column.name)}"
                    )
            # A QBER still shows the outages.
            kept += [c for c in group if c is best[0] or c.meaning.quantity is QBER][:2]
        return kept

    def _uncertainties(self, fields: list[Field]) -> list[Field]:
        """Those that stand in the fidelity's own cells, unless they have a column."""
        by_key = {field.key: field for field in fields}
        if "f0_sd" in by_key or not (field := by_key.get("f0") or by_key.get("qber")):
            return []
        read = uncertainty_reader(field.name, field.read, self._survey)
        return [Field(field.at, field.name, "f0_sd", read)] if read else []

    def _field(self, column: Column) -> Field:
        at, name, meaning = column
        quantity = meaning.quantity
        assert quantity
        if (name, meaning) not in self._readers:
            read = cell_reader(name, meaning, self._survey, self._mark, self._notes)
            # Instruments give few digits, so cells repeat.
            is_cached = len(self._readers) < _CACHED_COLUMNS
            self._readers[name, meaning] = lru_cache(maxsize=2048)(read) if is_cached else read
        key = quantity.name if quantity.name in RAW_KEYS else quantity.key
        if quantity is LOSS and meaning.unit in ("%", "fraction"):
            key = "transmittance"  # All of the light may be lost.
        return Field(at, name, key, self._readers[name, meaning])


def _node_column(columns: list[Column], link: Column | None) -> Column | None:
    """With no link column beside it, it counts only if all that is measured can be a node's."""
    keys = {column.meaning.quantity.key for column in columns if column.meaning.quantity}
    node = next((column for column in columns if column.meaning.role == "node"), None)
    return node if link or keys.issubset(NODE_METRICS) else None


def _likely_metric(column: Column, rows: list[list[str]], *, must_be_one: bool = False) -> str | None:
    """For a hint: what some words of the heading name. Only a transmittance, in dB, can be negative."""
    spans = named_quantities(tidy(column.name))
    named = next((quantity.name for start, end, quantity, _ in spans if end - start > 1), None)
    is_negative = any(tidy(row[column.at]).startswith("-") and is_number(row[column.at]) for row in rows[:1])
    return "transmittance" if is_negative and (named == LOSS.name if named else must_be_one) else named


class UnusableHeader(InputError):
    """No row under this header can be read. In JSON, other records may still have other keys."""
