"""Dates and clock times written as bare digits, which may also be counts of seconds."""

import re
from collections.abc import Collection
from datetime import datetime

_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_DIGITS = re.compile(r"(\d{6,})(\.0+)?")
_DATES = ("%Y%m%d", "%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
_CLOCKS = ("", "%H", "%H%M", "%H%M%S", "%H%M%S%f")
_FORMATS = (*(date + clock for date in _DATES for clock in _CLOCKS), "%H%M%S")
_YEARS = range(1989, 2066)
_SHARE_THAT_MUST_FIT = 0.9


def spelled_out(text: str) -> str | None:
    """ISO 8601's own compact forms, which no recent Unix time resembles."""
    match = _YEAR_FIRST.fullmatch(text)
    return match and "{}-{}-{} {}:{}:{}".format(*match.groups("00"))


def fitting_formats(numbers: Collection[str]) -> list[str]:
    """The ``strptime`` formats in which nearly all of the numbers are times."""
    matches = [match for number in numbers if (match := _DIGITS.fullmatch(number))]
    ending = ".%f" if any(match[2] for match in matches) else ""
    least = _SHARE_THAT_MUST_FIT * len(numbers)
    return [form + ending for form in _FORMATS if sum(_fits(match[1], form) for match in matches) > least]


def with_leading_zero(text: str, form: str) -> str:
    """A spreadsheet drops it, and ``strptime`` would then cut the digits in the wrong places."""
    return text.zfill(_width(form)) if form in _FORMATS and len(text) + 1 == _width(form) else text


def _width(form: str) -> int:
    return len(form) + 2 * ("%Y" in form)


def _fits(digits: str, form: str) -> bool:
    if len(digits) == 9:  # Shorter ones are too often counts.
        digits = with_leading_zero(digits, form)
    if len(digits) != _width(form):
        return False
    try:
        moment = datetime.strptime(digits, form)
    except ValueError:
        return False
    return moment.year in _YEARS or form == "%H%M%S"
