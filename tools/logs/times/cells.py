"""The cells of a time that is spread over several columns, joined into one text."""

import re
from collections.abc import Mapping
from functools import lru_cache

from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Unreadable

AM_OR_PM = re.compile(r"(?i)(?<![a-z])([ap])\.? ?m\b\.?")

# A spreadsheet pads a date with midnight, and a clock time with its first day.
FIRST_DAY = re.compile(r"^(?:1899-12-3[01]|1900-01-01)[ T]")
_MIDNIGHT = re.compile(r"(?i)(?<=\d)[ T]+(?:0?0:00(?::00(?:[.,]0+)?)?|12:00(?::00)? ?AM) ?(Z|[-+][\d:]+)?$")
_NUMBER = re.compile(r"(\d\d?)(?:[.,]0*|([.,]\d+))?")


def joined(cells: Mapping[str, str]) -> str:
    """``cells`` are by the part of the time that each gives. The zone is left out."""
    text, zone = cells["time"], ""
    if "year" in cells:
        text = f"{tidy(cells['year'])}-{tidy(cells['month'])}-{tidy(text)}"
    if "clock" in cells or ("hour" in cells and ":" not in bare_date(text)[0]):
        if "clock" in cells:
            clock = FIRST_DAY.sub("", cells["clock"].strip())
        else:
            clock = f"{_two_digits(cells['hour'])}:{_two_digits(cells.get('minute', '0'))}"
        day, zone = bare_date(text)
        if not (day and clock):  # A date alone would be read as midnight.
            raise Unreadable("there is no time")
        text = f"{day} {clock}"
    if "second" in cells:
        text += f":{_two_digits(cells['second'])}"
    if "am_pm" in cells:
        if not (half := AM_OR_PM.fullmatch(tidy(cells["am_pm"]))):
            raise Unreadable("the time is neither AM nor PM")
        text += f" {half[1]}M"
    return text + zone


@lru_cache(maxsize=256)
def bare_date(cell: str) -> tuple[str, str]:
    """And its zone."""
    day = tidy(cell)
    if midnight := _MIDNIGHT.search(day):
        return day[: midnight.start()], midnight[1] or ""
    return f"{day[:4]}-{day[4:6]}-{day[6:]}" if len(day) == 8 and day.isdigit() else day, ""


def _two_digits(cell: str) -> str:
    if not (match := _NUMBER.fullmatch(tidy(cell))):
        raise Unreadable("an hour, a minute or a second cannot be read")
    return match[1].zfill(2) + (match[2] or "")
