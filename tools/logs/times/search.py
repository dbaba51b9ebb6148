"""Which columns give the time: one alone, a date and a clock time, or a column for each part."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import get_args

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.column import Column, listed
from apcd.tools.logs.columns.headings import TIME_PARTS, Meaning, bare_name
from apcd.tools.logs.columns.values import is_blank
from apcd.tools.logs.text.dates import find_zone, looks_like_time, stated_zone, take_apart
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.times.cells import AM_OR_PM, CLOCK
from apcd.tools.logs.times.kinds import Kind, kind_of
from apcd.tools.logs.times.zones import looks_like_zone

TimeParts = dict[str, Column]
"""By ``time``, which is the whole of it or its date, by ``clock``, and by each of ``TIME_PARTS``."""

# These mean something else in other company, such as Min beside Max, and so are no roles of a heading.
_SPELLINGS = {
    "year": "year yr yyyy jahr",
    "month": "month mon monat",
    "clock": "start starttime timestart started startedat clocktime logtime timeofmeasurement hour stunde",
    "hour": "hour hr hh hourofday stunde",
    "minute": "minute minutes min mm",
    "second": "second seconds sec ss sekunde",
    "am_pm": "ampm amorpm meridiem",
    "zone": "timezone tz tzname tzoffset timezoneoffset utcoffset gmtoffset zeitzone",
}
_MAY_NAME_A_TIME_OF_DAY = {
    *_SPELLINGS["clock"].split(),
    *_SPELLINGS["hour"].split(),
    "hours",
    "hhmm",
    "hhmmss",
}
_HOUR = re.compile(r"([01]?\d|2[0-4])([.,]0*)?")
_DAY = re.compile(r"[0-2]?\d|3[01]")


def find_time_parts(columns: list[Column], rows: list[list[str]]) -> TimeParts:
    """``rows`` are the first under the header. Empty if no column gives the time."""
    return _Search(columns, rows).parts()


def joint_meaning(parts: TimeParts) -> Meaning:
    """The heading of the date or that of the clock time may give the zone."""
    date = parts["time"]
    clock = parts.get("clock") or parts.get("hour") or date
    first, last = date.meaning.zone, clock.meaning.zone or stated_zone(tidy(clock.name))
    if first and last and (find_zone(first) or first) != (find_zone(last) or last):
        raise InputError(
            f"columns {listed([date, clock])} name different time zones: give --header with one zone"
        )
    return replace(date.meaning, zone=last or first)


class _Search:
    def __init__(self, columns: list[Column], rows: list[list[str]]) -> None:
        self._columns = columns
        self._parts: TimeParts = {}

        @cache
        def filled_cells(column: Column) -> list[str]:
            return [tidy(row[column.at]) for row in rows if not is_blank(row[column.at])]

        self._cells = filled_cells

    def parts(self) -> TimeParts:
        times = [column for column in self._columns if column.meaning.role == "time"]
        if not times:
            return {}
        kinds = {column: kind_of(self._cells(column)) for column in times}
        day = self._day_of_month(kinds)
        if day:
            kinds[day] = "date"
        chosen = _choose(kinds)
        self._parts.update(zip(("time", "clock"), chosen, strict=False))
        if chosen[0] == day:
            self._take("year", self._named("year"))
            self._take("month", self._named("month"))
        if len(chosen) == 1 and kinds[chosen[0]] == "date":
            self._find_time_of_day()
        has_own_clock = kinds[chosen[0]] in ("stamp", "clock", "empty")
        if (
            clock := self._parts.get("clock")
            or self._parts.get("hour")
            or (chosen[0] if has_own_clock else None)
        ):
            self._find_seconds(clock)
            self._find_half_of_day(clock)
        if kinds[chosen[0]] != "number" or clock or chosen[0].meaning.unit == "excel":
            self._find_zone(clock or chosen[0])
        for column in self._columns:
            if column.meaning.role in TIME_PARTS and column not in self._parts.values():
                raise InputError(
                    f"--map {column.option(str(column.meaning.role))}: "
                    f"the time in {listed(chosen)} has no place for it"
                )
        return self._parts

    def _day_of_month(self, kinds: dict[Column, Kind]) -> Column | None:
        if "date" in kinds.values() or not (self._named("year") and self._named("month")):
            return None
        days = (c for c in kinds if c.meaning.is_mapped or bare_name(c.name) == "day")
        return next((column for column in days if self._all(column, _DAY.fullmatch)), None)

    def _find_time_of_day(self) -> None:
        """Beside a date, which alone would be read as midnight."""
        hours = [c for c in self._named("hour") if c.meaning.is_mapped or self._holds_hours(c)]
        if hours:
            self._take("hour", hours)
            self._take("minute", self._named("minute"))
            return
        clocks = self._holding(lambda cell: ":" in cell and looks_like_time(cell))
        if (
            len(clocks) == 1
            and clocks[0] in self._named("clock")
            and kind_of(self._cells(clocks[0])) == "clock"
        ):
            self._take("clock", clocks)
        elif clocks:
            raise _doubt(clocks[0], "the time of day", "time")
        else:
            for column in self._holding(lambda cell: cell[0].isdigit()):
                if bare_name(column.name) in _MAY_NAME_A_TIME_OF_DAY:
                    both = f"--map {self._parts['time'].option('time')} --map {column.option('time')}"
                    raise _doubt(column, "the time of day", "hour", f" for whole hours, {both} --time-format")

    def _holds_hours(self, column: Column) -> bool:
        """A growing log may have none yet."""
        return all(_HOUR.fullmatch(cell) for cell in self._cells(column) if cell[0].isdigit())

    def _find_seconds(self, clock: Column) -> None:
        seconds = self._named("second")
        if "minute" in self._parts or any(column.meaning.is_mapped for column in seconds):
            self._take("second", seconds)
        elif seconds and self._all(
            clock, lambda cell: (found := CLOCK.search(cell)) and not found["seconds"]
        ):
            raise _doubt(seconds[0], "the seconds of the time", "second")

    def _find_half_of_day(self, clock: Column) -> None:
        if self._all(clock, AM_OR_PM.search):
            return
        alike = self._holding(AM_OR_PM.fullmatch)
        if self._take("am_pm", self._named("am_pm") or [column for column in alike if not column.name]):
            return
        hours = (CLOCK.search(f"{cell}:00") for cell in self._cells(clock))
        if alike and not any(int(found["hour"]) > 12 for found in hours if found):
            raise _doubt(alike[0], "the half of the day", "am_pm")  # Or a kind of fibre, or of modulation.

    def _find_zone(self, clock: Column) -> None:
        named = [column for column in self._named("zone") if self._cells(column) or column.meaning.is_mapped]
        is_stated = joint_meaning(self._parts).zone or self._all(clock, _has_zone)
        if is_stated and not any(column.meaning.is_mapped for column in named):
            return
        alike = self._holding(looks_like_zone)
        likely = [column for column in alike if bare_name(column.name) in ("", "zone", "offset")]
        if not self._take("zone", named or likely) and alike:
            raise _doubt(alike[0], "the time zone", "zone")

    def _take(self, part: str, columns: list[Column]) -> bool:
        if len(columns) > 1:
            raise InputError(
                f"columns {listed(columns)} each give the {part}: choose with --map {columns[0].option(part)}"
            )
        if columns:
            self._parts[part] = columns[0]
        return bool(columns)

    def _named(self, part: str) -> list[Column]:
        names = _SPELLINGS[part].split()
        mapped = [column for column in self._columns if column.meaning.role == part]
        return mapped or [column for column in self._spare() if bare_name(column.name) in names]

    def _holding(self, test: Callable[[str], object]) -> list[Column]:
        """The spare columns in which most cells pass the test."""
        return [
            column
            for column in self._spare()
            if 2 * sum(bool(test(cell)) for cell in self._cells(column)) > len(self._cells(column))
        ]

    def _spare(self) -> list[Column]:
        return [c for c in self._columns if c.meaning.is_unknown and c not in self._parts.values()]

    def _all(self, column: Column, test: Callable[[str], object]) -> bool:
        return bool(self._cells(column)) and all(map(test, self._cells(column)))


def _choose(kinds: dict[Column, Kind]) -> list[Column]:
    """Of the columns whose headings say that they are times: one, or a date and a clock time."""
    times = list(kinds)
    if len(times) < 2:
        return times
    chosen = [column for column in times if column.meaning.is_mapped]

    def of_kind(kind: Kind) -> list[Column]:
        found = [column for column in times if kinds[column] == kind]
        return [column for column in found if column in chosen] or found

    # A growing log may have no clock time yet.
    dates, clocks = of_kind("date"), of_kind("clock") or ([] if chosen else of_kind("empty"))
    if dates and clocks and all(column in dates + clocks for column in chosen):
        if len(dates) == len(clocks) == 1:
            return dates + clocks
        raise _rivalry(clocks if len(clocks) > 1 else dates)
    if len(chosen) == 2 and [kinds[column] for column in chosen].count("date") == 1:
        return sorted(chosen, key=lambda column: kinds[column] != "date")
    rivals = chosen or [column for column in times if kinds[column] != "word"] or times
    if len(rivals) == 1:
        return rivals
    if not chosen and len(rivals) == 2 and len(dates) == 1 and of_kind("number"):
        count = of_kind("number")[0]
        raise InputError(
            f"columns {listed(rivals)} each give a time: give --map {count.option('time')} if it needs no "
            f"date, and if it is a time of day also --map {dates[0].option('time')} and --time-format"
        )
    raise _rivalry(sorted(rivals, key=lambda column: get_args(Kind).index(kinds[column])))


def _has_zone(cell: str) -> bool:
    written = take_apart(cell)
    return bool(written and written.zone)


def _rivalry(columns: list[Column]) -> InputError:
    option = columns[-1].option("ignore") if columns[0].meaning.is_mapped else columns[0].option("time")
    return InputError(f"columns {listed(columns)} each give a time: choose with --map {option}")


def _doubt(column: Column, what: str, meaning: str, other_way: str = "") -> InputError:
    return InputError(
        f"column {column.label} may give {what}: give --map {column.option(meaning)}{other_way}, "
        f"or --map {column.option('ignore')}"
    )
