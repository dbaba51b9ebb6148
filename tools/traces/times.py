"""A column of times, read as Unix seconds."""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cached_property
from shlex import quote
from statistics import median_low

from apcd.core.errors import InputError
from apcd.tools.traces.compact_dates import fitting_formats, spelled_out, with_leading_zero
from apcd.tools.traces.dates import ORDERS, PLAIN_NUMBER, readings, take_apart
from apcd.tools.traces.decimal_mark import MAYBE_THOUSANDS, DecimalMark
from apcd.tools.traces.notes import Notes, Unreadable, quoted
from apcd.tools.traces.options import LogOptions
from apcd.tools.traces.quantities import GARBLED_SECONDS, SECONDS, squash
from apcd.tools.traces.rows import Survey
from apcd.tools.traces.text import tidy
from apcd.tools.traces.time_cells import joined
from apcd.tools.traces.values import garbled_unit
from apcd.tools.traces.zones import EPOCH, Zones

LATEST = 32503680000.0  # The year 3000.

_RECENT = (6e8, 3e9)  # 1989 to 2065, in Unix seconds. LabVIEW's count of today lies above it.
_DAY_NUMBERS = (30_000, 70_000)  # Today, as a spreadsheet's or a modified Julian date.
_NAMES_OF_SECONDS = {"time", "ts", "timestamp", "epoch", "unix", "unixtime", "unixtimestamp", "epochtime"}
_SAYS_UNIX = re.compile(r"(?i)unix|epoch")
_LONGER_UNITS = {"min": 60, "h": 3600, "days": 86400, "excel": 86400, "mjd": 86400, "labview": 1}
_UNIX_EPOCH_IN = {"excel": 25569, "mjd": 40587, "labview": 2082844800}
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
        self._notes = notes
        self._mark = mark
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

    def _spreadsheet_day(self, number: int) -> date:
        if self._unit in ("excel", "mjd"):
            return EPOCH.date() + timedelta(number - _UNIX_EPOCH_IN[self._unit])
        if self._has_dates:
            raise Unreadable("the date is only a number")
        raise self._no_clear_unit(number, "excel", "for a spreadsheet's dates, or mjd")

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

    def _float(self, text: str) -> float:
        if MAYBE_THOUSANDS.fullmatch(text) and self._mark.of(text, self._name) not in text:
            text = text.replace(text[-4], "")
        return float(text.replace(",", "."))

    def _number(self, text: str) -> float:
        number = self._float(text)
        if not self._number_reader:
            self._rule_out_compact_dates(text, number)
            self._number_reader = self._choose_number_reader(number)
        return self._number_reader(number)

    def _rule_out_compact_dates(self, text: str, number: float) -> None:
        # Now and then the present Unix time spells a date, which must not stop a live log at its first row.
        if self._unit or _SAYS_UNIX.search(self._name) or abs(number - time.time()) < _LONGER_UNITS["days"]:
            return
        cells = {text, *filter(PLAIN_NUMBER.fullmatch, map(tidy, self._survey.first_cells(self._name)))}
        if formats := fitting_formats(cells):
            unit = "us" if len(text) == 16 else "s"
            raise InputError(
                f"column {quoted(self._name)} has times such as {text}, which may be a count or the "
                f"digits of a date or clock: give --unit {quote(f'{self._name}={unit}')}, "
                f"or --time-format {' or '.join(formats)}"
            )

    @cached_property
    def _first_numbers(self) -> list[float]:
        cells = [text for cell in self._survey.first_cells(self._name) if (text := tidy(cell))]
        numbers = [self._float(cell) for cell in cells if PLAIN_NUMBER.fullmatch(cell)]
        return numbers if 2 * len(numbers) >= len(cells) else [math.nan]

    def _choose_number_reader(self, number: float) -> Callable[[float], float]:
        typical = median_low(self._first_numbers or [number])
        unit = self._unit
        if self._has_dates or math.isnan(typical):
            return _unix_time  # A number among dates.
        if unit in _LONGER_UNITS:
            return lambda count: self._from_longer_unit(count, str(unit))
        if unit == GARBLED_SECONDS:
            raise garbled_unit(self._name, "time")
        with suppress(Unreadable):
            ts = _unix_time(typical)
            if unit is None or ts == typical / 10 ** -SECONDS.get(unit, 0):
                return _unix_time
        is_small = abs(typical) < _RECENT[0]
        if unit is None and is_small and squash(self._name) in _NAMES_OF_SECONDS:
            looks_like_days = all(
                _DAY_NUMBERS[0] < n < _DAY_NUMBERS[1] for n in self._first_numbers or [number]
            )
            if not looks_like_days:
                unit, option = "s", quote(f"{self._name}=ms")
                self._notes.remark(
                    f"column {quoted(self._name)} has no unit, and is read in seconds (see --unit {option})"
                )
        if unit in SECONDS:
            per_second: int = 10 ** -SECONDS[str(unit)]
            return lambda count: count / per_second
        raise self._no_clear_unit(
            typical, "s", "or ms, min, h, days, mjd, labview, or excel for a spreadsheet's dates"
        )

    def _no_clear_unit(self, number: float, likeliest: str, others: str) -> InputError:
        return InputError(
            f"column {quoted(self._name)} has times such as {number:.12g}, in no clear unit: "
            f"give --unit {quote(f'{self._name}={likeliest}')}, {others}"
        )

    def _from_longer_unit(self, count: float, unit: str) -> float:
        seconds = (count - _UNIX_EPOCH_IN.get(unit, 0)) * _LONGER_UNITS[unit]
        if unit == "excel" and abs(seconds) < LATEST:  # Clock time, with the rounding of a fraction of a day.
            return self._instant(EPOCH + timedelta(seconds=round(seconds, 3)))
        return seconds


def _unix_time(number: float) -> float:
    """In seconds, milliseconds, microseconds or nanoseconds: only one of them gives a recent year."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if _RECENT[0] < number / per_second < _RECENT[1]:
            return number / per_second
    raise Unreadable("the time is not a recent Unix time")
