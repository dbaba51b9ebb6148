"""A column of times, read as Unix seconds."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cached_property
from shlex import quote
from statistics import median_low

from apcd.core.errors import InputError
from apcd.tools.traces.dates import ORDERS, Written, find_zone, readings, take_apart
from apcd.tools.traces.headings import Meaning
from apcd.tools.traces.notes import Notes, Unreadable, quoted
from apcd.tools.traces.options import LogOptions
from apcd.tools.traces.quantities import SECONDS, find_unit, squash
from apcd.tools.traces.rows import Survey
from apcd.tools.traces.text import tidy

LATEST = 32503680000.0  # The year 3000.

_EPOCH = datetime(1970, 1, 1)
_RECENT = (6e8, 3e9)  # 1989 to 2065, in Unix seconds. LabVIEW's count of today lies above it.
_DAY_NUMBERS = (30_000, 70_000)  # Today, as a spreadsheet's or a modified Julian date.
_UNIX_NAMES = {"ts", "timestamp", "epoch", "unix", "unixtime", "unixtimestamp", "epochtime"}
_LONGER_UNITS = {"min": 60, "h": 3600, "days": 86400, "excel": 86400, "mjd": 86400, "labview": 1}
_UNIX_EPOCH_IN = {"excel": 25569, "mjd": 40587, "labview": 2082844800}
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
_FORMAT_HINT = re.compile(r"(?i)(yy|dd|mm|hh|ss|[-/.: tz]|f+)+")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeColumn:
    """``name`` is the column that holds the date, and ``meaning.unit`` may be a unit or a zone."""

    def __init__(
        self, name: str, meaning: Meaning, survey: Survey, options: LogOptions, notes: Notes
    ) -> None:
        self._name = name
        self._survey = survey
        self._options = options
        self._notes = notes
        self._unit = find_unit(meaning.unit or "")
        self._zone = self._default_zone("" if self._unit else meaning.unit or "")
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

    def _familiar(self, cell: str) -> float:
        """The quick way, for ISO 8601, for another time of the latest day and for another number."""
        if cell[4:5] == "-":
            if cell[13:14] in (".", ",", "-"):
                raise ValueError(cell)  # Python takes 09.30 for a fraction of a second, and 09-15 for a zone.
            return self._instant(datetime.fromisoformat(cell))
        if self._number_reader and " " not in cell:
            return self._number_reader(float(cell))
        day, _, clock = cell.rpartition(" ")
        if day != self._latest_day[0] or clock[2:3] != ":":
            raise ValueError(cell)
        return self._instant(datetime.fromisoformat(self._latest_day[1] + clock))

    def _default_zone(self, stated: str) -> tzinfo:
        zone = find_zone(stated) or find_zone(self._options.timezone or "")
        if zone is None and stated and not _FORMAT_HINT.fullmatch(stated):
            raise InputError(
                f"column {quoted(self._name)}: {quoted(stated)} is neither a unit nor one certain time zone: "
                "give --timezone, such as --timezone Europe/Berlin"
            )
        return zone or UTC

    def _formatted(self, text: str, pattern: str) -> float:
        try:
            moment = datetime.strptime(text, pattern)
        except (ValueError, re.error):
            raise Unreadable(f"the time does not match --time-format {pattern}") from None
        return self._instant(moment.replace(year=1970) if moment.year == 1900 else moment)

    def _free_form(self, text: str) -> float:
        if _NUMBER.fullmatch(text):
            if self._unit or not (compact := _COMPACT.fullmatch(text)):
                return self._number(float(text.replace(",", ".")))
            text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
        if not text:
            raise Unreadable("there is no time")
        written = take_apart(text)
        if written and not written.date:
            raise InputError(
                f"column {quoted(self._name)} has times of day such as {quoted(text)}, but no date: give "
                "--map COLUMN=time for the dates, or --time-format %H:%M:%S if all are of one day"
            )
        if not written or not readings(written.date):
            raise Unreadable("the time cannot be read (for an unusual spelling, give --time-format)")
        day = self._day(written.date)
        self._latest_day = (written.date, f"{day}T")
        moment = datetime(day.year, day.month, day.day) + timedelta(seconds=written.seconds)
        return self._instant(moment, self._written_zone(written))

    def _written_zone(self, written: Written) -> tzinfo | None:
        zone = find_zone(written.zone) if written.zone else None
        if written.zone and not zone and not self._options.timezone:
            raise InputError(
                f"column {quoted(self._name)}: {written.zone!r} is not one certain time zone: "
                "give --timezone, such as --timezone Europe/Berlin"
            )
        return zone

    def _day(self, text: str) -> date:
        """Each date rules out the orders in which it is not valid. If it is still unclear, look ahead."""
        days = readings(text)
        if self._options.date_order and not self._orders & days.keys():
            raise Unreadable(f"not a date with the {_ORDER_WORDS[self._options.date_order]}")
        self._orders &= days.keys()
        ahead = self._dates_ahead()
        while len(possible := {days[order] for order in self._orders}) > 1 and (other := next(ahead, None)):
            self._orders &= readings(other).keys() or self._orders
        if len(possible) == 1:
            return possible.pop()
        trouble = "can be read in more than one way" if possible else "and the other dates fit no one order"
        choices = [f"--date-order {o} ({_ORDER_WORDS[o]})" for o in ORDERS if o in (self._orders or ORDERS)]
        raise InputError(
            f"column {quoted(self._name)}: {quoted(text)} {trouble}: give {' or '.join(choices)}"
        )

    def _dates_ahead(self) -> Iterator[str]:
        same_day = "?"
        for cell in self._survey.all_cells(self._name):
            if not cell.startswith(same_day) and (written := take_apart(tidy(cell))) and written.date:
                same_day = written.date + " "
                yield written.date

    def _instant(self, moment: datetime, zone: tzinfo | None = None) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        zone = zone or self._zone
        if zone is UTC:
            return (moment - _EPOCH).total_seconds()
        first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        if first == second:
            return first
        self._notes.remark("the clocks changed: times in that hour are placed next to the row before them")
        return second if abs(second - self._previous) <= abs(first - self._previous) < math.inf else first

    def _number(self, number: float) -> float:
        self._number_reader = self._number_reader or self._choose_number_reader(number)
        return self._number_reader(number)

    @cached_property
    def _first_numbers(self) -> list[float]:
        cells = [text for cell in self._survey.first_cells(self._name) if (text := tidy(cell))]
        numbers = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
        return numbers if 2 * len(numbers) >= len(cells) else [math.nan]

    def _choose_number_reader(self, number: float) -> Callable[[float], float]:
        typical = median_low(self._first_numbers or [number])
        unit = self._unit
        if math.isnan(typical):
            return _unix_time  # A number among dates.
        if unit in _LONGER_UNITS:
            return lambda count: self._from_longer_unit(count, str(unit))
        with suppress(Unreadable):
            ts = _unix_time(typical)
            if unit is None or ts == typical / 10 ** -SECONDS.get(unit, 0):
                return _unix_time
        is_small = abs(typical) < _RECENT[0]
        if unit is None and is_small and squash(self._name) in _UNIX_NAMES:
            looks_like_days = all(
                _DAY_NUMBERS[0] < n < _DAY_NUMBERS[1] for n in self._first_numbers or [number]
            )
            unit = None if looks_like_days else "s"
        if unit in SECONDS:
            per_second: int = 10 ** -SECONDS[str(unit)]
            return lambda count: count / per_second
        raise InputError(
            f"column {quoted(self._name)} has times such as {typical:.12g}, in no clear unit: give "
            f"--unit {quote(self._name + '=s')}, or ms, min, h, days, mjd, labview, "
            "or excel for a spreadsheet's dates"
        )

    def _from_longer_unit(self, count: float, unit: str) -> float:
        seconds = (count - _UNIX_EPOCH_IN.get(unit, 0)) * _LONGER_UNITS[unit]
        if unit == "excel" and abs(seconds) < LATEST:  # Clock time, with the rounding of a fraction of a day.
            return self._instant(_EPOCH + timedelta(seconds=round(seconds, 3)))
        return seconds


def _unix_time(number: float) -> float:
    """In seconds, milliseconds, microseconds or nanoseconds: only one of them gives a recent year."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if _RECENT[0] < number / per_second < _RECENT[1]:
            return number / per_second
    raise Unreadable("the time is not a recent Unix time")
