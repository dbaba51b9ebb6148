"""Which column of a table gives the time, the link and each value."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from pathlib import PurePath
from shlex import quote
from typing import Any, NamedTuple

from apcd.core.network.node import NODE_METRICS
from apcd.errors import InputError
from apcd.tools.logs.columns.column import Column, listed, only_one
from apcd.tools.logs.columns.headings import Headings, Meaning, named_quantities, split_labels
from apcd.tools.logs.columns.quantities import KEY_RATE, LOSS, TRANSMITTANCE, WORD, Quantity
from apcd.tools.logs.columns.rows import Header
from apcd.tools.logs.columns.survey import Survey
from apcd.tools.logs.columns.values import (
    CellReader,
    cell_reader,
    has_uncertainty,
    is_number,
    read_uncertainty,
)
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import quoted
from apcd.tools.logs.text.options import METRIC_HELP
from apcd.tools.logs.times.column import TimeColumn
from apcd.tools.logs.times.search import TimeSearch
from apcd.tools.logs.times.zones import TitleZone, Zones, title_zone, zone_in_headings

_CACHED_COLUMNS = 32
_IDLE_WORDS = {"raw", "sifted", "mean", "avg", "average", "measured", "estimated", "total", "link", "db"}


class UnusableHeader(InputError):
    """No row under this header can be read. In JSON, other records may still have other keys."""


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
    node_at: int | None
    """A row that names a node, and no link, is that node's."""
    fields: dict[str | None, list[Field]]
    """By link. Under None stand the fields of the link that each row names."""


class Layouts:
    """Works out the layouts of one file. It has several if its header or its JSON keys change."""

    def __init__(self, headings: Headings, survey: Survey, *, live: bool) -> None:
        self._headings, self._links, self._live = headings, headings.links, live
        self._survey, self._options, self._notes = survey, survey.options, survey.notes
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
        rows = [cells, *self._survey.first_under(header)]
        times = TimeSearch(columns, rows).parts()
        others = self._besides_times(columns, list(times.values()))
        link, node = _link_and_node(others)
        measured = self._measurements([c for c in others if c not in (link, node)], link, header, rows)
        if not (times or self._live or self._options.interval):
            raise UnusableHeader(
                f"no column gives the time (there are {listed(columns)}): "
                "give --map COLUMN=time, or the seconds between rows, as in --interval 60"
            )
        by_link: dict[str | None, dict[Column, Quantity]] = {}
        for column, quantity in measured.items():
            name = column.meaning.link or (None if link else self._only_link())
            by_link.setdefault(name, {})[column] = quantity
        fields = {name: self._fields(group) for name, group in by_link.items()}
        return Layout(
            itemgetter(*[column.at for column in times.values()] or [0]),
            self._time_reader(times, header.title) if times else None,
            link.at if link else None,
            node.at if node else None,
            fields,
        )

    def _besides_times(self, columns: list[Column], times: list[Column]) -> list[Column]:
        others = [column for column in columns if column not in times]
        rivals = [column.label for column in others if column.meaning.role == "time"]
        rivals += ["--interval"] * bool(times and self._options.interval)
        if rivals or any(column.meaning.is_unknown for column in times):
            self._notes.remark(", not ".join([f"the time is taken from {listed(times)}", *rivals]))
        return [column for column in others if column.meaning.role not in ("time", "ignore")]

    def _time_reader(self, parts: dict[str, Column], title: str) -> Callable[[Any], float]:
        self._title_zone = title_zone(title) or self._title_zone  # It holds for later tables too.
        date, zone = parts["time"], zone_in_headings(parts)
        key = (date.name, date.meaning, zone, tuple(parts), self._title_zone)
        if key not in self._times:
            column = TimeColumn(date, Zones(date, zone, self._title_zone, self._survey), self._survey)
            self._times[key] = column.read if len(parts) == 1 else partial(column.read_parts, tuple(parts))
        return self._times[key]

    def _measurements(
        self, columns: list[Column], link: Column | None, header: Header, rows: list[list[str]]
    ) -> dict[Column, Quantity]:
        known = {column: column.meaning.quantity for column in columns if column.meaning.quantity}
        if link or self._options.link or not all(column.meaning.link for column in known):
            known = {
                column: quantity for column, quantity in known.items() if not column.meaning.link_is_guess
            }
        shared = self._headings.shared_metric(header.title)
        unknown = [c for c in columns if c not in known and (c.name or any(tidy(row[c.at]) for row in rows))]
        if set(known.values()) <= {KEY_RATE} and None not in header.names:
            raise UnusableHeader(self._nothing_measured(unknown, shared and shared[0], rows[0]))
        for column in unknown:
            option = column.option("LINK" if shared else _likely_metric(column, rows[0]) or "METRIC")
            self._notes.lose(f"column {column.label}", f"not a known metric or link (see --map {option})")
        if shared and any(c.meaning != self._headings.meaning(c.name, c.at + 1) for c in known):
            unit = f" in {shared[1]}" if shared[1] else ""
            self._notes.remark(f"going by the title, the columns hold {shared[0].name}{unit}")
        return {
            column: quantity for column, quantity in known.items() if self._has_valid_unit(column, quantity)
        }

    def _nothing_measured(self, columns: list[Column], shared: Quantity | None, row: list[str]) -> str:
        if not columns:
            return "no column holds a measurement"
        if shared:
            return (
                f"columns {listed(columns)} hold {shared.name}, but none is named after a known link: "
                f"say which is which, as in --map {columns[0].option(self._links.example)}"
            )
        if all(column.meaning.link and not column.meaning.link_is_guess for column in columns):
            return f"nothing says what columns {listed(columns)} hold: give --metric, such as --metric f0"
        guesses = (
            (c, name) for c in columns if (name := _likely_metric(c, row, must_be_one=len(columns) == 1))
        )
        column, metric = next(guesses, (columns[0], "METRIC"))
        return (
            f"no column is a known metric of a link (there are {listed(columns)}): say what they hold, as in "
            f"--map {column.option(metric)} or --map {column.option(f'{self._links.example}/{metric}')}. "
            + METRIC_HELP
        )

    def _has_valid_unit(self, column: Column, quantity: Quantity) -> bool:
        unit = column.meaning.unit
        if unit is None or quantity is KEY_RATE or not quantity.units or quantity.scale(unit):
            return True
        trouble = f"{quoted(unit)} is not a unit of {quantity.name}"
        if column.meaning.unit_is_certain:
            raise InputError(f"--unit: {trouble}: use {', '.join(quantity.units)}")
        encoding = "" if column.name.isascii() else " and --encoding"
        self._notes.lose(
            f"column {column.label}", f"{trouble} (see --unit {column.option('UNIT')}{encoding})"
        )
        return False

    def _only_link(self) -> str:
        if self._options.link:
            return self._links.require(self._options.link, "--link")
        if len(self._links.known or ()) == 1:
            return self._links.example
        name = PurePath(self._notes.source)
        for stem in (name.stem, PurePath(name.stem).stem):
            if link := self._links.stated(stem):
                self._notes.remark(f"going by the file's name, the link is {link!r}")
                return link
        raise UnusableHeader(
            f"no column names the link: give --link {quote(self._links.example)}, or --map COLUMN=link"
        )

    def _fields(self, columns: dict[Column, Quantity]) -> list[Field]:
        """Of one link. A value that is given directly beats one that has to be converted."""
        fields = []
        for key in dict.fromkeys(quantity.key for quantity in columns.values()):
            rivals = [column for column, quantity in columns.items() if quantity.key == key]
            direct = [column for column in rivals if column.meaning.is_mapped or not columns[column].convert]
            best = only_one(direct or rivals, key) or rivals[0]
            fields.append(field := self._field(best, columns[best]))
            for column in rivals:
                if column != best:
                    self._notes.remark(f"{key} is taken from column {best.label}, not {column.label}")
            may_have_sd = key in ("f0", "error_rate") and all(q.key != "f0_sd" for q in columns.values())
            if may_have_sd and any(map(has_uncertainty, self._survey.first_cells(best))):
                fields.append(field._replace(key=f"{key}_sd", read=partial(read_uncertainty, field.read)))
        return fields

    def _field(self, column: Column, quantity: Quantity) -> Field:
        at, name, meaning = column
        if (name, meaning) not in self._readers:
            read = cell_reader(column, quantity, self._survey)
            # Instruments give few digits, so cells repeat.
            is_cached = len(self._readers) < _CACHED_COLUMNS
            self._readers[name, meaning] = lru_cache(maxsize=2048)(read) if is_cached else read
        may_be_dark = quantity is TRANSMITTANCE or (quantity is LOSS and meaning.unit in ("%", "fraction"))
        return Field(at, name, "transmittance" if may_be_dark else quantity.key, self._readers[name, meaning])


def _link_and_node(columns: list[Column]) -> tuple[Column | None, Column | None]:
    """With no link column, a node column stands for both, if all that is measured can be a node's."""
    links = [column for column in columns if column.meaning.role == "link"]
    plain = [column for column in links if column.meaning.is_mapped or "link" in column.name.casefold()]
    link = only_one(plain or links, "a link", "link")
    node = next((column for column in columns if column.meaning.role == "node"), None)
    if link or all(c.meaning.quantity.key in NODE_METRICS for c in columns if c.meaning.quantity):
        return link or node, node
    return None, None


def _likely_metric(column: Column, row: list[str], *, must_be_one: bool = False) -> str | None:
    """For a hint: what the heading names, if no other word may change that."""
    text = tidy(split_labels(column.name)[0]).casefold()
    spans = (span for span in named_quantities(text) if span[1] - span[0] > 1)
    rests = ((quantity, WORD.findall(f"{text[:start]} {text[end:]}")) for start, end, quantity, _ in spans)
    named = next((quantity.name for quantity, rest in rests if _IDLE_WORDS.issuperset(rest)), None)
    is_negative = tidy(row[column.at]).startswith("-") and is_number(row[column.at])  # Only a transmittance.
    return "transmittance" if is_negative and (named == LOSS.name if named else must_be_one) else named
