"""Which columns give the time: one alone, a date and a clock time, or a column for each part."""

import re
from collections import Counter
from collections.abc import Callable
from functools import cache

from apcd.errors import InputError
from apcd.tools.logs.columns.column import Column, only_one
from apcd.tools.logs.columns.headings import TIME_PARTS, bare_name
from apcd.tools.logs.columns.values import is_blank
from apcd.tools.logs.text.dates import PLAIN_NUMBER, ZONE_IN_TEXT, looks_like_time, take_apart
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.times.cells import AM_OR_PM, FIRST_DAY, bare_date
from apcd.tools.logs.times.zones import zone_in_headings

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
_MAY_NAME_A_TIME_OF_DAY = f"{_SPELLINGS['clock']} {_SPELLINGS['hour']} hours hhmm hhmmss".split()
_KINDS = ("stamp", "number", "date", "clock", "word", "empty")  # From the best to the worst as the only time.
_JUDGED_CELLS = 50
_DATE_NUMBER = re.compile(r"(?:19|20)\d{6}|[3-6]\d{4}")
_HOUR_OR_WORD = re.compile(r"([01]?\d|2[0-4])([.,]0*)?|\D.*")
_DAY = re.compile(r"[0-2]?\d|3[01]")
_WITHOUT_SECONDS = re.compile(r"[^:]*\d:\d\d(?!:)")
_AFTERNOON = re.compile(r"(?<![\d:+])(1[3-9]|2\d)(:|$)")
_ZONE = re.compile(rf"(?![-+]\d+$){ZONE_IN_TEXT.pattern}")  # -1550 may be any number.

_Test = Callable[[str], object]


class TimeSearch:
    """``rows`` are the first under the header."""

    def __init__(self, columns: list[Column], rows: list[list[str]]) -> None:
        self._columns = columns
        self._parts: dict[str, Column] = {}
        self._cells = cache(
            lambda column: [tidy(row[column.at]) for row in rows if not is_blank(row[column.at])]
        )

    def parts(self) -> dict[str, Column]:
        """By ``time``, which is the whole of it or its date, by ``clock``, and by each of ``TIME_PARTS``."""
        kinds = {column: self._kind(column) for column in self._columns if column.meaning.role == "time"}
        if not kinds:
            return {}
        day = None
        if "date" not in kinds.values() and self._named("year") and self._named("month"):
            days = (column for column in kinds if column.meaning.is_mapped or bare_name(column.name) == "day")
            if day := next((column for column in days if self._all(column, _DAY.fullmatch)), None):
                kinds[day] = "date"
        self._choose(kinds)
        time = self._parts["time"]
        if time == day:
            self._take("year")
            self._take("month")
        if kinds[time] == "date" and "clock" not in self._parts:
            self._find_time_of_day()
        clock = self._parts.get("clock") or self._parts.get("hour") or time
        if clock != time or kinds[time] in ("stamp", "clock", "empty"):
            self._find_seconds(clock)
            self._find_half_of_day(clock)
        if kinds[time] != "number" or clock != time or time.meaning.unit == "excel":
            self._find_zone(clock)
        for column in self._columns:
            if (role := str(column.meaning.role)) in TIME_PARTS and column not in self._parts.values():
                raise InputError(f"--map {column.option(role)}: the time in {time.label} has no place for it")
        return self._parts

    def _choose(self, kinds: dict[Column, str]) -> None:
        """Of the columns whose headings say that they are times: one, or a date and a clock time."""
        mapped = [column for column in kinds if column.meaning.is_mapped]
        dates, clocks, empty = ([c for c in kinds if kinds[c] == kind] for kind in ("date", "clock", "empty"))
        if len(mapped) == 2 and len(others := [column for column in mapped if column not in dates]) == 1:
            clocks = others
        elif not mapped:
            clocks = clocks or empty  # A growing log may have no clock time yet.
        if dates and clocks and all(column in dates + clocks for column in mapped):
            self._take("time", dates)
            self._take("clock", clocks)
        else:
            rivals = mapped or [column for column in kinds if kinds[column] != "word"] or list(kinds)
            self._take("time", sorted(rivals, key=lambda column: _KINDS.index(kinds[column])))

    def _find_time_of_day(self) -> None:
        """Beside a date, which alone would be read as midnight."""
        hours = self._named("hour")
        hours = [c for c in hours if c.meaning.is_mapped or all(map(_HOUR_OR_WORD.fullmatch, self._cells(c)))]
        clocks = self._holding(lambda cell: ":" in cell and looks_like_time(cell))
        if hours:
            self._take("hour", hours)
            self._take("minute")
        elif len(clocks) == 1 and clocks[0] in self._named("clock") and self._kind(clocks[0]) == "clock":
            self._take("clock", clocks)
        elif clocks:
            raise _doubt(clocks[0], "the time of day", "time")
        else:
            for column in self._holding(lambda cell: cell[0].isdigit()):
                if bare_name(column.name) in _MAY_NAME_A_TIME_OF_DAY:
                    both = f"--map {self._parts['time'].option('time')} --map {column.option('time')}"
                    raise _doubt(column, "the time of day", "hour", f" for whole hours, {both} --time-format")

    def _find_seconds(self, clock: Column) -> None:
        seconds = self._named("second")
        if "minute" in self._parts or any(column.meaning.is_mapped for column in seconds):
            self._take("second")
        elif seconds and self._all(clock, _WITHOUT_SECONDS.match):
            raise _doubt(seconds[0], "the seconds of the time", "second")

    def _find_half_of_day(self, clock: Column) -> None:
        if not self._all(clock, AM_OR_PM.search):
            alike = self._holding(AM_OR_PM.fullmatch)
            self._take("am_pm", self._named("am_pm") or [column for column in alike if not column.name])
            if alike and "am_pm" not in self._parts and not any(map(_AFTERNOON.search, self._cells(clock))):
                raise _doubt(
                    alike[0], "the half of the day", "am_pm"
                )  # Or a kind of fibre, or of modulation.

    def _find_zone(self, clock: Column) -> None:
        named = [column for column in self._named("zone") if self._cells(column) or column.meaning.is_mapped]
        in_cells = self._all(clock, lambda cell: (written := take_apart(cell)) and written.zone)
        if not (zone_in_headings(self._parts) or in_cells) or any(c.meaning.is_mapped for c in named):
            alike = self._holding(_ZONE.fullmatch)
            self._take("zone", named or [c for c in alike if bare_name(c.name) in ("", "zone", "offset")])
            if alike and "zone" not in self._parts:
                raise _doubt(alike[0], "the time zone", "zone")

    def _take(self, part: str, columns: list[Column] | None = None) -> None:
        meaning = part.replace("clock", "time")
        if column := only_one(self._named(part) if columns is None else columns, f"the {meaning}", meaning):
            self._parts[part] = column

    def _named(self, part: str) -> list[Column]:
        mapped = [column for column in self._columns if column.meaning.role == part]
        return mapped or [c for c in self._spare() if bare_name(c.name) in _SPELLINGS[part].split()]

    def _holding(self, test: _Test) -> list[Column]:
        """The spare columns in which most cells pass the test."""
        return [c for c in self._spare() if 2 * len([*filter(test, self._cells(c))]) > len(self._cells(c))]

    def _spare(self) -> list[Column]:
        free = [c for c in self._columns if c not in self._parts.values()]
        hour = None if any(bare_name(c.name) == "hv" for c in free) else "hh"  # Beside HV, it counts pairs.
        return [c for c in free if c.meaning.is_unknown or bare_name(c.name) == hour]

    def _all(self, column: Column, test: _Test) -> bool:
        return bool(self._cells(column)) and all(map(test, self._cells(column)))

    def _kind(self, column: Column) -> str:
        kinds = Counter(_kind_of(FIRST_DAY.sub("", cell)) for cell in self._cells(column)[:_JUDGED_CELLS])
        # Full times may begin at midnight, and a count may pass through the numbers that dates have.
        if kinds["stamp"] + kinds["number"] >= kinds["date"] / 2:
            del kinds["date"]
        return kinds.most_common(1)[0][0] if kinds else "empty"


def _kind_of(text: str) -> str:
    if PLAIN_NUMBER.fullmatch(text):
        return "date" if _DATE_NUMBER.fullmatch(text) else "number"
    if not any(map(str.isdigit, text)):
        return "word"
    if (written := take_apart(text)) and not written.date:
        return "clock"
    return "stamp" if (written and written.seconds) or ":" in bare_date(text)[0] else "date"


def _doubt(column: Column, what: str, meaning: str, other_way: str = "") -> InputError:
    advice = f"--map {column.option(meaning)}{other_way}, or --map {column.option('ignore')}"
    return column.doubt(f"may give {what}", advice)
