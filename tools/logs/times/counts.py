"""Times that are plain numbers: what they count, and from when."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from shlex import quote
from statistics import median_low

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.decimal_mark import MAYBE_THOUSANDS, DecimalMark
from apcd.tools.logs.columns.quantities import GARBLED_SECONDS, SECONDS, squash
from apcd.tools.logs.columns.rows import Survey
from apcd.tools.logs.columns.values import garbled_unit
from apcd.tools.logs.text.dates import PLAIN_NUMBER
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes, Unreadable, quoted
from apcd.tools.logs.times.compact_dates import fitting_formats

_RECENT = (6e8, 3e9)  # 1989 to 2065, in Unix seconds. LabVIEW's count of today lies above it.
_DAY_NUMBERS = (30_000, 70_000)  # Today, as a spreadsheet's or a modified Julian date.
_NAMES_OF_SECONDS = {"time", "ts", "timestamp", "epoch", "unix", "unixtime", "unixtimestamp", "epochtime"}
_SAYS_UNIX = re.compile(r"(?i)unix|epoch")
_LONGER_UNITS = {"min": 60, "h": 3600, "days": 86400, "excel": 86400, "mjd": 86400, "labview": 1}
UNIX_EPOCH_IN = {"excel": 25569, "mjd": 40587, "labview": 2082844800}


class TimeCounts:
    def __init__(self, name: str, unit: str | None, survey: Survey, mark: DecimalMark, notes: Notes) -> None:
        self._name = name
        self._unit = unit
        self._survey = survey
        self._mark = mark
        self._notes = notes

    def parse(self, text: str) -> float:
        if MAYBE_THOUSANDS.fullmatch(text) and self._mark.of(text, self._name) not in text:
            text = text.replace(text[-4], "")
        return float(text.replace(",", "."))

    def converter(self, first: str, *, among_dates: bool) -> Callable[[float], float]:
        """From the column's numbers to seconds."""
        texts = [cell for cell in self._first_cells if PLAIN_NUMBER.fullmatch(cell)]
        numbers = list(map(self.parse, texts or [first]))
        self._rule_out_compact_dates(first, texts)
        if among_dates or 2 * len(texts) < len(self._first_cells):
            return _unix_time
        typical, unit = median_low(numbers), self._unit
        if unit in _LONGER_UNITS:
            start, length = UNIX_EPOCH_IN.get(unit, 0), _LONGER_UNITS[unit]
            return lambda count: (count - start) * length
        if unit == GARBLED_SECONDS:
            raise garbled_unit(self._name, "time")
        with suppress(Unreadable):
            ts = _unix_time(typical)
            if unit is None or ts == typical / 10 ** -SECONDS.get(unit, 0):
                return _unix_time
        if unit is None and self._are_likely_seconds(numbers):
            unit, option = "s", quote(f"{self._name}=ms")
            self._notes.remark(
                f"column {quoted(self._name)} has no unit, and is read in seconds (see --unit {option})"
            )
        if unit in SECONDS:
            per_second: int = 10 ** -SECONDS[str(unit)]
            return lambda count: count / per_second
        if _DAY_NUMBERS[0] < typical < _DAY_NUMBERS[1]:
            raise no_clear_unit(self._name, typical, "excel", "for a spreadsheet's dates, or mjd, s or ms")
        raise no_clear_unit(
            self._name, typical, "s", "or ms, min, h, days, mjd, labview, or excel for a spreadsheet's dates"
        )

    @cached_property
    def _first_cells(self) -> list[str]:
        return [text for cell in self._survey.first_cells(self._name) if (text := tidy(cell))]

    def _are_likely_seconds(self, numbers: list[float]) -> bool:
        is_small = abs(median_low(numbers)) < _RECENT[0]
        look_like_days = all(_DAY_NUMBERS[0] < number < _DAY_NUMBERS[1] for number in numbers)
        return is_small and not look_like_days and squash(self._name) in _NAMES_OF_SECONDS

    def _rule_out_compact_dates(self, first: str, others: list[str]) -> None:
        # Now and then the present Unix time spells a date, which must not stop a live log at its first row.
        is_today = abs(self.parse(first) - time.time()) < _LONGER_UNITS["days"]
        if self._unit or is_today or _SAYS_UNIX.search(self._name):
            return
        if not (formats := " or ".join(fitting_formats({first, *others}))):
            return
        # In telemetry, ts means Unix seconds.
        if squash(self._name) == "ts" and _RECENT[0] < self.parse(first) < time.time():
            self._notes.remark(
                f"column {quoted(self._name)} is read as Unix time (see --time-format {formats})"
            )
            return
        option = quote(f"{self._name}={'us' if len(first) == 16 else 's'}")
        raise InputError(
            f"column {quoted(self._name)} has times such as {first}, which may be a count or the digits "
            f"of a date or clock: give --unit {option}, or --time-format {formats}"
        )


def no_clear_unit(column: str, number: float, likeliest: str, others: str) -> InputError:
    return InputError(
        f"column {quoted(column)} has times such as {number:.12g}, in no clear unit: "
        f"give --unit {quote(f'{column}={likeliest}')}, {others}"
    )


def _unix_time(number: float) -> float:
    """In seconds, milliseconds, microseconds or nanoseconds: only one of them gives a recent year."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if _RECENT[0] < number / per_second < _RECENT[1]:
            return number / per_second
    raise Unreadable("the time is not a recent Unix time")
