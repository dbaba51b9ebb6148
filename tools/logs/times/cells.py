"""The cells of a time that is spread over several columns, joined into one text."""

import re
from collections.abc import Mapping
from functools import lru_cache

from apcd.tools.logs.columns.values import is_blank
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Unreadable

AM_OR_PM = re.compile(r"(?i)(?<![a-z])([ap])\.? ?m\b\.?")
CLOCK = re.compile(r"(?<![\d:+])(?P<hour>\d\d?):\d\d(?P<seconds>:\d\d(?:[.,]\d+)?)?")

# A spreadsheet pads a date with midnight, and a clock time with its first day.
_MIDNIGHT = re.compile(r"(?i)(?<=\d)[ T]+(?:0?0:00(?::00(?:[.,]0+)?)?|12:00(?::00)? ?AM) ?(Z|[-+][\d:]+)?$")
_FIRST_DAY = re.compile(r"(?:1899-12-3[01]|1900-01-01)[ T]")
_WHOLE = re.compile(r"(\d\d?)(?:[.,]0*)?")
_SECONDS = re.compile(r"(\d\d?)([.,]\d+)?")


def joined(cells: Mapping[str, str]) -> str:
    """``cells`` are by the part of the time that each gives. The zone is left out."""
    text = cells["time"]
    if "year" in cells:
        text = f"{tidy(cells['year'])}-{tidy(cells['month'])}-{tidy(text)}"
    if "clock" in cells:
        text = date_and_clock(text, cells["clock"])
    elif "hour" in cells and ":" not in bare_date(text)[0]:
        hour, minute = (_number(_WHOLE, cells.get(part, "0"), part)[1] for part in ("hour", "minute"))
        text = date_and_clock(text, f"{hour:0>2}:{minute:0>2}")
    if "second" in cells:
        text = _with_seconds(text, cells["second"])
    return _with_half_of_day(text, cells["am_pm"]) if "am_pm" in cells else text


@lru_cache(maxsize=256)
def bare_date(cell: str) -> tuple[str, str]:
    """And its zone."""
    day = tidy(cell)
    if midnight := _MIDNIGHT.search(day):
        return day[: midnight.start()], midnight[1] or ""
    if len(day) == 8 and day.isdigit():
        return f"{day[:4]}-{day[4:6]}-{day[6:]}", ""
    return "" if is_blank(day) else day, ""


def bare_clock(cell: str) -> str:
    clock = cell.strip()
    if len(clock) > 11 and _FIRST_DAY.match(clock):
        return clock[11:]
    return "" if not clock[:1].isdigit() and is_blank(clock) else clock


def date_and_clock(date_cell: str, clock_cell: str) -> str:
    (day, zone), clock = bare_date(date_cell), bare_clock(clock_cell)
    if not (day and clock):  # A date alone would be read as midnight.
        raise Unreadable("there is no time")
    return f"{day} {clock}{zone}"


def _number(pattern: re.Pattern[str], cell: str, part: str) -> re.Match[str]:
    if not (match := pattern.fullmatch(tidy(cell))):
        raise Unreadable(f"the {part} cannot be read")
    return match


def _with_seconds(text: str, cell: str) -> str:
    whole, fraction = _number(_SECONDS, cell, "second").groups("")
    clock = CLOCK.search(text)
    if not clock or clock["seconds"]:
        raise Unreadable("the time has no place for the seconds")
    return f"{text[: clock.end()]}:{whole:0>2}{fraction}{text[clock.end() :]}"


def _with_half_of_day(text: str, cell: str) -> str:
    half = match[1].upper() if (match := AM_OR_PM.fullmatch(tidy(cell))) else None
    clock = CLOCK.search(text)
    if clock and int(clock["hour"]) > 12 and half != "A":
        return text
    if not half:
        raise Unreadable("the time is neither AM nor PM")
    end = clock.end() if clock else len(text)
    return f"{text[:end]} {half}M{text[end:]}"
