"""Times that are plain numbers: what they count and from when, unless they are the digits of a date."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from statistics import median_low

from apcd.tools.logs.columns.column import Column
from apcd.tools.logs.columns.quantities import SECONDS, squash
from apcd.tools.logs.columns.survey import MAYBE_THOUSANDS, Survey
from apcd.tools.logs.text.dates import PLAIN_NUMBER
from apcd.tools.logs.text.notes import Unreadable

UNIX_EPOCH_IN = {"excel": 25569, "mjd": 40587, "labview": 2082844800}

_RECENT = (6e8, 3e9)  # 1989 to 2065, in Unix seconds. LabVIEW's count of today lies above it.
_YEARS = {*range(1989, 2066), 1900}  # The last is that of a clock time with no date.
_DAY_NUMBERS = (30_000, 70_000)  # Today, as a spreadsheet's or a modified Julian date.
_NAMES_OF_SECONDS = {"time", "ts", "timestamp", "epoch", "unix", "unixtime", "unixtimestamp", "epochtime"}
_SAYS_UNIX = re.compile(r"(?i)unix|epoch")
_LONGER_UNITS = {"min": 60, "h": 3600, "days": 86400, "excel": 86400, "mjd": 86400, "labview": 1}
_DIGITS = re.compile(r"(\d{6,})(\.0+)?")
_DATES = ("%Y%m%d", "%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
_FORMATS = [date + clock for date in _DATES for clock in ("", "%H", "%H%M", "%H%M%S", "%H%M%S%f")]
_WIDTHS = {form: len(form) + 2 * ("%Y" in form) for form in (*_FORMATS, "%H%M%S")}
_SHARE_THAT_MUST_FIT = 0.9


def parse_count(text: str, column: Column, survey: Survey) -> float:
    if MAYBE_THOUSANDS.fullmatch(text) and survey.decimal_mark(text, column) not in text:
        text = text.replace(text[-4], "")
    return float(text.replace(",", "."))


def to_seconds(first: str, column: Column, survey: Survey, *, among_dates: bool) -> Callable[[float], float]:
    """From the numbers of a column, of which ``first`` is one, to seconds."""
    cells, unit = survey.first_cells(column), column.meaning.unit
    texts = [cell for cell in cells if PLAIN_NUMBER.fullmatch(cell)]
    numbers = [parse_count(text, column, survey) for text in texts or [first]]
    typical = median_low(numbers)
    if not (unit or _SAYS_UNIX.search(column.name)):
        _rule_out_dates(first, {first, *texts}, column, survey)
    if among_dates or 2 * len(texts) < len(cells):
        return _unix_time
    if unit in _LONGER_UNITS:
        start, length = UNIX_EPOCH_IN.get(unit, 0), _LONGER_UNITS[unit]
        return lambda count: (count - start) * length
    per_second: int = 10 ** -SECONDS.get(unit or "s", 0)
    with suppress(Unreadable):
        if _unix_time(typical) == typical / per_second or unit is None:
            return _unix_time
    if unit not in SECONDS:
        trouble = f"has times such as {typical:.12g}, in no clear unit"
        if all(_DAY_NUMBERS[0] < number < _DAY_NUMBERS[1] for number in numbers):
            raise column.unit_doubt(f"{trouble}, perhaps a spreadsheet's dates", "excel", "mjd, s or ms")
        if unit or abs(typical) >= _RECENT[0] or squash(column.name) not in _NAMES_OF_SECONDS:
            raise column.unit_doubt(trouble, "s", "ms, min, h, days, mjd, labview or excel")
        see = f"see --unit {column.option('ms')}"
        survey.notes.remark(f"column {column.label} has no unit, and is read in seconds ({see})")
    return lambda count: count / per_second


def with_leading_zero(text: str, form: str) -> str:
    """A spreadsheet drops it, and ``strptime`` would then cut the digits in the wrong places."""
    return f"0{text}" if len(text) + 1 == _WIDTHS.get(form) else text


def _rule_out_dates(first: str, texts: set[str], column: Column, survey: Survey) -> None:
    matches = [match for text in texts if (match := _DIGITS.fullmatch(text))]
    ending = ".%f" if any(match[2] for match in matches) else ""
    least = _SHARE_THAT_MUST_FIT * len(texts)
    formats = " or ".join(f + ending for f in _WIDTHS if sum(_fits(m[1], f) for m in matches) > least)
    # Now and then the present Unix time spells a date, which must not stop a live log at its first row.
    if (
        not formats
        or abs((count := parse_count(first, column, survey)) - time.time()) < _LONGER_UNITS["days"]
    ):
        return
    if not (
        squash(column.name) == "ts" and _RECENT[0] < count < time.time()
    ):  # In telemetry, ts is Unix time.
        trouble = f"has times such as {first}, which may be a count or the digits of a date or clock"
        raise column.unit_doubt(trouble, "us" if len(first) == 16 else "s", f"--time-format {formats}")
    survey.notes.remark(f"column {column.label} is read as Unix time (see --time-format {formats})")


def _fits(digits: str, form: str) -> bool:
    if len(digits) == 9:  # Shorter ones are too often counts.
        digits = with_leading_zero(digits, form)
    with suppress(ValueError):
        return len(digits) == _WIDTHS[form] and datetime.strptime(digits, form).year in _YEARS
    return False


def _unix_time(number: float) -> float:
    """In seconds, milliseconds, microseconds or nanoseconds: only one of them gives a recent year."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if _RECENT[0] < number / per_second < _RECENT[1]:
            return number / per_second
    raise Unreadable("the time is not a recent Unix time")
