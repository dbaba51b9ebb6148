"""A column of times, read as Unix seconds."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta

from apcd.tools.logs.columns.column import Column
from apcd.tools.logs.columns.survey import Survey
from apcd.tools.logs.text.dates import ORDERS, PLAIN_NUMBER, readings, take_apart
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Unreadable, quoted
from apcd.tools.logs.times.cells import joined
from apcd.tools.logs.times.counts import UNIX_EPOCH_IN, parse_count, to_seconds, with_leading_zero
from apcd.tools.logs.times.zones import EPOCH, Zones

LATEST = 32503680000.0  # The year 3000.

# Python alone would take 09.30 for a fraction of a second and 09-15 for a zone, and pass over a PM.
_ISO_CLOCK = re.compile(r"\d\d:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?(?:Z|[-+]\d\d(?::?\d\d)?))?")
_ISO = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[T ](?:{_ISO_CLOCK.pattern}|(?:\d\d){{1,3}}(?:Z|[-+]\d{{4}})?))?")
# ISO 8601's own compact forms, which no recent Unix time resembles.
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_SPREADSHEET_DAY = re.compile(r"[3-6]\d{4}")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeColumn:
    """``column`` is the one that holds the date."""

    def __init__(self, column: Column, zones: Zones, survey: Survey) -> None:
        self._column, self._zones, self._survey = column, zones, survey
        self._unit = column.meaning.unit
        self._format, self._order = survey.options.time_format, survey.options.date_order
        self._zone_cell: str | None = None
        self._has_dates = False
        self._orders = {self._order} if self._order else set(ORDERS)
        self._latest_day = ("", "?")
        self._number_reader: Callable[[float], float] | None = None
        self._previous = -math.inf

    def read(self, cell: str) -> float:
        if self._format:
            ts = self._formatted(tidy(cell), self._format)
        else:
            try:
                ts = self._familiar(cell)
            except ValueError:
                ts = self._free_form(tidy(cell))
        if not -LATEST < ts < LATEST:
            raise Unreadable("the time is out of range")
        self._previous = ts
        return ts

    def read_parts(self, parts: tuple[str, ...], cells: tuple[str, ...]) -> float:
        """``parts`` says which part of the time each cell gives."""
        if parts == ("time", "clock") and len(cells[1]) in (5, 8) and cells[0] == self._latest_day[0]:
            return self.read(" ".join(cells))  # The quick way, for the usual pair.
        by_part = dict(zip(parts, cells, strict=False))
        self._zone_cell = tidy(by_part["zone"]) if "zone" in by_part else None
        return self.read(joined(by_part))

    def _familiar(self, cell: str) -> float:
        """The quick way, for ISO 8601, for another time of the latest day and for another number."""
        if self._number_reader and " " not in cell and (len(cell) > 8 or cell[-4:-3] != "."):
            return self._number_reader(float(cell))
        if _ISO.fullmatch(cell):
            return self._instant(datetime.fromisoformat(cell))
        day, _, clock = cell.rpartition(" ")
        if day != self._latest_day[0] or not _ISO_CLOCK.fullmatch(clock):
            raise ValueError(cell)
        return self._instant(datetime.fromisoformat(self._latest_day[1] + clock))

    def _formatted(self, text: str, pattern: str) -> float:
        try:
            moment = datetime.strptime(with_leading_zero(text, pattern), pattern)
        except (ValueError, re.error):
            raise Unreadable(f"the time does not match --time-format {pattern}") from None
        return self._instant(moment.replace(year=1970) if moment.year == 1900 else moment)

    def _free_form(self, text: str) -> float:
        if not self._unit and (compact := _COMPACT.fullmatch(text)):
            text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
        if PLAIN_NUMBER.fullmatch(text):
            return self._number(text)
        if not text:
            raise Unreadable("there is no time")
        if not (written := take_apart(text)):
            raise Unreadable("the time of day is not valid")
        if not written.date:
            if self._has_dates or any(map(readings, self._dates_ahead())):
                raise Unreadable("the time has no date")
            advice = "--map COLUMN=time for the dates, or --time-format %H:%M:%S if all are of one day"
            raise self._column.doubt(f"has times of day such as {quoted(text)}, but no date", advice)
        day = self._day(written.date)
        self._latest_day = (written.date, f"{day}T")
        moment = datetime(day.year, day.month, day.day) + timedelta(seconds=written.seconds)
        return self._instant(moment, written.zone)

    def _number(self, text: str) -> float:
        if not self._number_reader:
            seconds = to_seconds(text, self._column, self._survey, among_dates=self._has_dates)
            is_clock_time = self._unit == "excel" and not self._has_dates
            self._number_reader = (lambda days: self._clock_time(seconds(days))) if is_clock_time else seconds
        return self._number_reader(parse_count(text, self._column, self._survey))

    def _clock_time(self, ts: float) -> float:
        """A spreadsheet counts local days, and their fractions need rounding."""
        return self._instant(EPOCH + timedelta(seconds=round(ts, 3))) if abs(ts) < LATEST else ts

    def _day(self, text: str) -> date:
        """Each date rules out the orders in which it is not valid. If it is still unclear, look ahead."""
        if _SPREADSHEET_DAY.fullmatch(text) and self._unit in ("excel", "mjd"):
            return EPOCH.date() + timedelta(int(text) - UNIX_EPOCH_IN[self._unit])
        if _SPREADSHEET_DAY.fullmatch(text) and not self._has_dates:
            raise self._column.unit_doubt(f"has dates such as {text}, in no clear unit", "excel", "mjd")
        if not (days := readings(text)):
            raise Unreadable("the time cannot be read (for an unusual spelling, give --time-format)")
        if not (orders := self._orders & days.keys()) and self._order:
            raise Unreadable(f"not a date with the {_ORDER_WORDS[self._order]}")
        ahead = self._dates_ahead()
        while len(possible := {days[order] for order in orders}) > 1 and (other := next(ahead, None)):
            orders &= readings(other).keys() or orders
        if len(possible) == 1:
            self._orders = orders
            return possible.pop()
        trouble = "which can be read in more than one way" if possible else "and its dates fit no one order"
        choices = [f"--date-order {o} ({_ORDER_WORDS[o]})" for o in ORDERS if o in (orders or ORDERS)]
        raise self._column.doubt(f"has {quoted(text)}, {trouble}", " or ".join(choices))

    def _dates_ahead(self) -> Iterator[str]:
        name, same_day = self._column.name, "?"
        for _, header, cells in self._survey.rows():
            cell = cells[header.names.index(name)] if name in header.names else ""
            if not cell.startswith(same_day) and (written := take_apart(tidy(cell))) and written.date:
                same_day = written.date + " "
                yield written.date

    def _instant(self, moment: datetime, zone: str = "") -> float:
        self._has_dates = True
        if moment.tzinfo:
            return moment.timestamp()
        return self._zones.instant(moment, zone or self._zone_cell, self._previous)
