"""A column of times, read as Unix seconds."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.decimal_mark import DecimalMark
from apcd.tools.logs.columns.rows import Survey
from apcd.tools.logs.text.dates import ORDERS, PLAIN_NUMBER, readings, take_apart
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, Unreadable, quoted
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.logs.times.cells import date_and_clock, joined
from apcd.tools.logs.times.compact_dates import spelled_out, with_leading_zero
from apcd.tools.logs.times.counts import UNIX_EPOCH_IN, TimeCounts, no_clear_unit
from apcd.tools.logs.times.zones import EPOCH, Zones

LATEST = 32503680000.0  # The year 3000.

# Python alone would take 09.30 for a fraction of a second and 09-15 for a zone, and pass over a PM.
_ISO_CLOCK = re.compile(r"\d\d:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?(?:Z|[-+]\d\d(?::?\d\d)?))?")
_ISO = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[T ](?:{_ISO_CLOCK.pattern}|(?:\d\d){{1,3}}(?:Z|[-+]\d{{4}})?))?")
_SPREADSHEET_DAY = re.compile(r"[3-6]\d{4}")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeColumn:
    """``name`` is the column that holds the date."""

    def __init__(
        self,
        name: str,
        unit: str | None,
        zones: Zones,
        survey: Survey,
        mark: DecimalMark,
        options: LogOptions,
        notes: Notes,
    ) -> None:
        self._name = name
        self._survey = survey
        self._options = options
        self._counts = TimeCounts(name, unit, survey, mark, notes)
        self._unit = unit
        self._zones = zones
        self._zone_cell: str | None = None
        self._has_dates = False
        self._orders = {options.date_order} if options.date_order else set(ORDERS)
        self._latest_day = ("", "?")
        self._number_reader: Callable[[float], float] | None = None
        self._previous = -math.inf

    def read(self, cell: str) -> float:
        if self._options.time_format:
            ts = self._formatted(tidy(cell), self._options.time_format)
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
        if parts == ("time", "clock"):  # The quick way, for the usual pair.
            return self.read(date_and_clock(*cells))
        by_part = dict(zip(parts, cells, strict=True))
        if "zone" in by_part:
            self._zone_cell = tidy(by_part["zone"])
        return self.read(joined(by_part))

    def _familiar(self, cell: str) -> float:
        """The quick way, for ISO 8601, for another time of the latest day and for another number."""
        if _ISO.fullmatch(cell):
            return self._instant(datetime.fromisoformat(cell))
        if self._number_reader and " " not in cell and (len(cell) > 8 or cell[-4:-3] != "."):
            return self._number_reader(float(cell))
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
        if PLAIN_NUMBER.fullmatch(text):
            if self._unit or not (spelled := spelled_out(text)):
                return self._number(text)
            text = spelled
        if not text:
            raise Unreadable("there is no time")
        written = take_apart(text)
        if written and not written.date:
            if self._has_dates or any(map(readings, self._dates_ahead())):
                raise Unreadable("the time has no date")
            raise InputError(
                f"column {quoted(self._name)} has times of day such as {quoted(text)}, but no date: give "
                "--map COLUMN=time for the dates, or --time-format %H:%M:%S if all are of one day"
            )
        if written and _SPREADSHEET_DAY.fullmatch(written.date):
            day = self._spreadsheet_day(int(written.date))
        elif written and readings(written.date):
            day = self._day(written.date)
        else:
            raise Unreadable("the time cannot be read (for an unusual spelling, give --time-format)")
        self._latest_day = (written.date, f"{day}T")
        moment = datetime(day.year, day.month, day.day) + timedelta(seconds=written.seconds)
        return self._instant(moment, written.zone)

    def _number(self, text: str) -> float:
        if not self._number_reader:
            seconds = self._counts.converter(text, among_dates=self._has_dates)
            is_clock_time = self._unit == "excel" and not self._has_dates
            self._number_reader = (lambda days: self._clock_time(seconds(days))) if is_clock_time else seconds
        return self._number_reader(self._counts.parse(text))

    def _clock_time(self, seconds: float) -> float:
        """A spreadsheet counts local days, and their fractions need rounding."""
        return (
            self._instant(EPOCH + timedelta(seconds=round(seconds, 3))) if abs(seconds) < LATEST else seconds
        )

    def _spreadsheet_day(self, number: int) -> date:
        if self._unit in ("excel", "mjd"):
            return EPOCH.date() + timedelta(number - UNIX_EPOCH_IN[self._unit])
        if self._has_dates:
            raise Unreadable("the date is only a number")
        raise no_clear_unit(self._name, number, "excel", "for a spreadsheet's dates, or mjd")

    def _day(self, text: str) -> date:
        """Each date rules out the orders in which it is not valid. If it is still unclear, look ahead."""
        days = readings(text)
        if self._options.date_order and not self._orders & days.keys():
            raise Unreadable(f"not a date with the {_ORDER_WORDS[self._options.date_order]}")
        orders = self._orders & days.keys()
        ahead = self._dates_ahead()
        while len(possible := {days[order] for order in orders}) > 1 and (other := next(ahead, None)):
            orders &= readings(other).keys() or orders
        if len(possible) == 1:
            self._orders = orders
            return possible.pop()
        trouble = "can be read in more than one way" if possible else "and the other dates fit no one order"
        choices = [f"--date-order {o} ({_ORDER_WORDS[o]})" for o in ORDERS if o in (orders or ORDERS)]
        raise InputError(
            f"column {quoted(self._name)}: {quoted(text)} {trouble}: give {' or '.join(choices)}"
        )

    def _dates_ahead(self) -> Iterator[str]:
        same_day = "?"
        for cell in self._survey.all_cells(self._name):
            if not cell.startswith(same_day) and (written := take_apart(tidy(cell))) and written.date:
                same_day = written.date + " "
                yield written.date

    def _instant(self, moment: datetime, zone: str = "") -> float:
        self._has_dates = True
        if moment.tzinfo:
            return moment.timestamp()
        return self._zones.instant(moment, zone or self._zone_cell, self._previous)
