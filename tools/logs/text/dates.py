"""Dates and clock times as people write them.

General date parsers guess at 01/02/2024 cell by cell, which is the one thing that must not happen here.
"""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from apcd.tools.logs.text.lines import tidy

ORDERS = ("dmy", "mdy", "ymd")

_ABBREVIATIONS = (
    "CET CEST EET EEST WET WEST BST IST IDT MSK MEZ MESZ EST EDT CST CDT MST MDT PST PDT AST ADT AKST AKDT "
    "HST BRT SAST JST KST HKT SGT AWST ACST ACDT AEST AEDT NZST NZDT"
).replace(" ", "|")
ZONE_IN_TEXT = re.compile(
    r"(?<![^\W_])(?:(?i:utc|gmt)(?: ?[-+] ?\d[\d:.,]*h?)?|[-+]\d\d:?\d\d"
    r"|(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)/[-+\w/]+"
    rf"|{_ABBREVIATIONS}|(?<=[ _])(?i:{_ABBREVIATIONS})$)(?![^\W_])"
)

PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b|\b(at|of)\b")
_CLOCK = re.compile(
    r"(?<![\d:+])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])\s*(?:([ap])\.?m\b\.?)?"
    r"\s*((?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?(?![-/.\d])"
    r"|(?!(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[a-z]{1,5}\b)?"
    # An offset may be followed by its name.
    r"(?:(?:(?<=[-+]\d{4})|(?<=[-+]\d\d:\d\d))\s*(?:\([^()]*\)|\[[^\[\]]*\]|[a-z]{3,5})$)?",
    re.IGNORECASE,
)
_FILE_NAME_STAMP = re.compile(r"(\d{4})[-_]?(\d\d)[-_]?(\d\d)[-_T ](\d\d)[-_.]?(\d\d)(?:[-_.]?(\d\d))?(Z?)")
_DOTTED_CLOCK = re.compile(r"(\S+\d\.?,?) +(\d\d?)[.h](\d\d)(?:\.(\d\d))?")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+]) ?(\d\d?):?(\d\d)?h?", re.IGNORECASE)
_PARTS = re.compile(r"([a-z\d]+)[-_/., 年]+([a-z\d]+)[-_/., 月]+([a-z\d]+)[.日]?", re.ASCII)


class Written(NamedTuple):
    """A time taken apart, with its date still as text."""

    date: str
    seconds: float
    """Since midnight."""
    zone: str


def take_apart(text: str) -> Written | None:
    clock = _CLOCK.search(text)
    if clock is None:
        if stamp := _FILE_NAME_STAMP.fullmatch(text):
            return take_apart("{}-{}-{} {}:{}:{}{}".format(*stamp.groups("00")))
        if dotted := _DOTTED_CLOCK.fullmatch(text):
            return take_apart("{} {}:{}:{}".format(*dotted.groups("00"))) if readings(dotted[1]) else None
        return Written(text, 0.0, "")
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if clock[4]:
        if hour > (23 if clock[4] in "pP" else 12):
            return None
        hour = hour % 12 + (12 if clock[4] in "pP" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 61 or seconds > 86401:
        return None
    day = f"{text[: clock.start()].removesuffix('T')} {text[clock.end() :]}".strip(" ,_-")
    return Written(day, seconds, clock[5] or "")


@lru_cache(maxsize=4096)
def readings(text: str) -> dict[str, date]:
    """The date under each order in which it is a valid one."""
    match = _PARTS.fullmatch(_WEEKDAY.sub("", text.casefold()).strip(" ,."))
    if not match:
        return {}
    parts = match.groups()
    found = {order: day for order in ORDERS if (day := _date(dict(zip(order, parts, strict=True))))}
    has_month_name = not all(part.isdigit() for part in parts)
    if has_month_name and len(found) > 1:
        del found["ymd"]  # 02-Mar-26, as spreadsheets write it.
    if len(found) == 1 and (has_month_name or len(parts[0]) == 4):
        return dict.fromkeys(ORDERS, *found.values())
    return found


def looks_like_time(cell: str) -> bool:
    written = take_apart(text) if (text := tidy(cell)) and len(text) < 64 else None
    return written is not None and (not written.date or bool(readings(written.date)))


@lru_cache(maxsize=256)
def find_zone(text: str) -> tzinfo | None:
    """UTC, an offset, or a place such as Europe/Berlin. Abbreviations such as CST mean several zones."""
    if text.casefold() in ("utc", "gmt", "z"):
        return UTC
    try:
        if offset := _OFFSET.fullmatch(text):
            size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(-size if offset[1] == "-" else size)
        return ZoneInfo(text) if "/" in text else None
    except (KeyError, ValueError, OSError):
        return None


def stated_zone(text: str) -> str | None:
    """In ``CET (UTC+1)``, the offset says more."""
    zones = [match[0] for match in ZONE_IN_TEXT.finditer(text)]
    return next((zone for zone in zones if not zone.isalpha()), " ".join(dict.fromkeys(zones)) or None)


def format_time(ts: float) -> str:
    """ISO 8601 in UTC, with a fraction of a second only where there is one."""
    return (datetime(1970, 1, 1) + timedelta(seconds=ts)).isoformat() + "Z"


def _date(parts: dict[str, str]) -> date | None:
    year, month, day = parts["y"], parts["m"], parts["d"]
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
