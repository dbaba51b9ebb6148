"""Which of several columns give the time: one alone, or a date and a clock time."""

import re
from collections import Counter
from dataclasses import replace
from functools import lru_cache
from typing import Literal, get_args

from apcd.core.errors import InputError
from apcd.tools.traces.columns import Column, listed
from apcd.tools.traces.dates import find_zone, take_apart
from apcd.tools.traces.headings import Meaning
from apcd.tools.traces.rows import Header, Survey
from apcd.tools.traces.text import tidy
from apcd.tools.traces.values import is_blank

_Kind = Literal["stamp", "number", "date", "clock", "word", "empty"]
_BEST_ALONE_FIRST = get_args(_Kind)

_JUDGED_CELLS = 50
# A spreadsheet pads a date with midnight, and a clock time with its first day.
_MIDNIGHT = re.compile(r"(?i)(?<=\d)[ T]+(?:0?0:00(?::00(?:[.,]0+)?)?|12:00(?::00)? ?AM) ?(Z|[-+][\d:]+)?$")
_FIRST_DAY = re.compile(r"(?:1899-12-3[01]|1900-01-01)[ T]")
_DATE_NUMBER = re.compile(r"(?:19|20)\d{6}|[3-6]\d{4}")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")


def choose_time_columns(times: list[Column], header: Header, row: list[str], survey: Survey) -> list[Column]:
    """``row`` is the first under the header."""
    if len(times) < 2:
        return times
    rows = [row, *(cells for _, above, cells in survey.first_rows if above == header)]
    kinds = {column: _kind_of_column([cells[column.at] for cells in rows]) for column in times}
    chosen = [column for column in times if column.meaning.is_mapped]

    def of_kind(kind: _Kind) -> list[Column]:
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
    raise _rivalry(sorted(rivals, key=lambda column: _BEST_ALONE_FIRST.index(kinds[column])))


def joint_meaning(times: list[Column]) -> Meaning:
    """Either heading may give the zone."""
    first, last = times[0].meaning, times[-1].meaning
    if (
        first.zone
        and last.zone
        and (find_zone(first.zone) or first.zone) != (find_zone(last.zone) or last.zone)
    ):
        raise InputError(f"columns {listed(times)} name different time zones: give --header with one zone")
    return replace(first, zone=last.zone or first.zone)


def date_and_clock(day: str, clock: str) -> str:
    """Nothing if either is missing, for a date alone would be read as midnight."""
    (day, zone), clock = _bare_date(day), _bare_clock(clock)
    return f"{day} {clock}{zone}" if day and clock else ""


@lru_cache(maxsize=256)
def _bare_date(cell: str) -> tuple[str, str]:
    """And its zone."""
    day = tidy(cell)
    if midnight := _MIDNIGHT.search(day):
        return day[: midnight.start()], midnight[1] or ""
    if len(day) == 8 and day.isdigit():
        return f"{day[:4]}-{day[4:6]}-{day[6:]}", ""
    return "" if is_blank(day) else day, ""


def _bare_clock(cell: str) -> str:
    clock = cell.strip()
    if len(clock) > 11 and _FIRST_DAY.match(clock):
        return clock[11:]
    return "" if not clock[:1].isdigit() and is_blank(clock) else clock


def _kind_of_column(cells: list[str]) -> _Kind:
    kinds = Counter(map(_kind, [cell for cell in cells if not is_blank(cell)][:_JUDGED_CELLS]))
    # Full times may begin at midnight, and a count may pass through the numbers that dates have.
    if kinds["stamp"] + kinds["number"] >= kinds["date"] / 2:
        del kinds["date"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _kind(cell: str) -> _Kind:
    text = _bare_clock(tidy(cell))
    if _NUMBER.fullmatch(text):
        return "date" if _DATE_NUMBER.fullmatch(text) else "number"
    if not any(map(str.isdigit, text)):
        return "word"
    written = take_apart(text)
    if written and not written.date:
        return "clock"
    return "stamp" if (written and written.seconds) or ":" in _bare_date(text)[0] else "date"


def _rivalry(columns: list[Column]) -> InputError:
    option = columns[-1].option("ignore") if columns[0].meaning.is_mapped else columns[0].option("time")
    return InputError(f"columns {listed(columns)} each give a time: choose with --map {option}")
