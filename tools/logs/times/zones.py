"""The instant that a clock time stands for, by the zone that its row, its heading or a title states."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import NamedTuple

from apcd.errors import InputError
from apcd.tools.logs.columns.column import Column, listed
from apcd.tools.logs.columns.survey import Survey
from apcd.tools.logs.columns.values import is_blank
from apcd.tools.logs.text.dates import ZONE_IN_TEXT, find_zone, stated_zone
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Unreadable, quoted

EPOCH = datetime(1970, 1, 1)

_IN_ENGLISH = {"MEZ": "CET", "MESZ": "CEST"}
_HOURS = re.compile(r"[-+]?(\d|1[0-4])([.,](0+|50*|75))?")
_MAYBE_MINUTES = re.compile(r"[-+](\d{3}|[1-9]\d)")
_ADVICE = "--timezone, such as --timezone Europe/Berlin"
_ABOUT_TIMES = re.compile(r"(?i)\b(time(s|stamps?| ?zone)?|tz|(uhr)?zeit(en|zone)?|clocks?|utc offset)\b")
_AFTER_A_CLOCK = re.compile(r"(?i)\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)? ?\(?(\S.*)")
_ZONE_IN_WORDS = re.compile(r"(?i)\b(?:(?:time[ _]?zone|tz)\b[ :=]+|times are (?:in )?(?=.* time\b))(\S.*)")
_DENIAL = re.compile(r"(?i)\b(not|from|except|behind|ahead|nicht)\b")


class TitleZone(NamedTuple):
    written: str
    is_certain: bool
    """Whether it is one known zone, and is said of the table's times."""


def title_zone(title: str) -> TitleZone | None:
    mentions = [mention for line in title.splitlines() if (mention := _mention(tidy(line)))]
    mentions = [mention for mention in mentions if mention.is_certain] or mentions
    if len({find_zone(mention.written) or mention.written for mention in mentions}) > 1:
        return TitleZone(" and ".join(mention.written for mention in mentions), False)
    return next(iter(mentions), None)


def _mention(line: str) -> TitleZone | None:
    zone, rest = stated_zone(line), _AFTER_A_CLOCK.search(line)
    if rest and (own := ZONE_IN_TEXT.match(rest[1])) and zone in (None, own[0]):
        # The zone in which a file was exported need not be that of its rows.
        return None if find_zone(own[0]) is UTC else TitleZone(own[0], False)
    if not zone:
        return (words := _ZONE_IN_WORDS.search(line)) and TitleZone(words[1], bool(find_zone(words[1])))
    if _ABOUT_TIMES.search(line) or line.strip("#/%()[] ") == zone:
        named = {find_zone(match[0]) for match in ZONE_IN_TEXT.finditer(line)} - {None}
        return TitleZone(zone, len(named) == 1 and bool(find_zone(zone)) and not _DENIAL.search(line))
    may_be_anything = not zone[0].isalpha() or zone.replace(" ", "").isalpha()  # As -1550 or WEST.
    return None if may_be_anything else TitleZone(zone, False)


def zone_in_headings(parts: Mapping[str, Column]) -> str | None:
    """The heading of the date or that of the clock time may give it."""
    date = parts["time"]
    clock = parts.get("clock") or parts.get("hour") or date
    first, last = date.meaning.zone, clock.meaning.zone or stated_zone(tidy(clock.name))
    if first and last and (find_zone(first) or first) != (find_zone(last) or last):
        raise InputError(f"columns {listed([date, clock])} name different time zones: give --header with one")
    return last or first


@dataclass
class Zones:
    """Of one column. The nearest statement counts: the row's, the heading's, the title's, ``--timezone``."""

    column: Column
    in_heading: str | None
    in_title: TitleZone | None
    survey: Survey
    _is_known_name: dict[str, bool] = field(default_factory=dict)
    """By abbreviation met in the cells, whether the zone of ``--timezone`` uses it."""

    def __post_init__(self) -> None:
        self._given = find_zone(self.survey.options.timezone or "")
        if self.in_heading and not (find_zone(self.in_heading) or self._given):
            raise self.column.doubt(
                f"says {quoted(self.in_heading)}, which is no unit or certain zone", _ADVICE
            )

    @cached_property
    def _stated(self) -> tzinfo | None:
        """Looked up only once a time needs it, so that a vague title does not stop a log of Unix times."""
        if (zone := find_zone(self.in_heading or "")) or not (title := self.in_title):
            return zone or self._given
        if title.is_certain:
            self.survey.notes.remark(f"going by the title, the times are in {title.written}")
            return find_zone(title.written)
        if not self._given:
            raise InputError(f"the title's {quoted(title.written)} leaves the time zone open: give {_ADVICE}")
        return self._given

    def instant(self, moment: datetime, written: str | None, previous: float) -> float:
        """Of a naive moment. ``written`` is the row's zone, and ``previous`` the time of the row before."""
        zone = (self._stated or UTC) if written is None else self._of_row(written)
        if zone is UTC:
            return (moment - EPOCH).total_seconds()
        readings = _folds(moment, zone) if zone else self._abbreviated(moment, str(written))
        first, second = readings[0].timestamp(), readings[-1].timestamp()
        if first == second:
            return first
        self.survey.notes.remark(
            "the clocks changed: times in that hour are placed next to the row before them"
        )
        return second if abs(second - previous) <= abs(first - previous) < math.inf else first

    def _of_row(self, written: str) -> tzinfo | None:
        """None for an abbreviation."""
        if (zone := find_zone(written)) and not _MAYBE_MINUTES.fullmatch(written):
            return zone
        if _HOURS.fullmatch(written):
            return timezone(timedelta(hours=float(written.replace(",", "."))))
        if is_blank(written) and not self._stated:
            raise Unreadable("the time has no zone (see --timezone)")
        return self._stated if is_blank(written) else None

    def _abbreviated(self, moment: datetime, written: str) -> list[datetime]:
        """In the hour that comes twice, CEST or CET says which one is meant."""
        if self._given is None:
            raise self.column.doubt(f"has times in {written!r}, which is not one certain zone", _ADVICE)
        name, readings = _IN_ENGLISH.get(written.upper(), written.upper()), _folds(moment, self._given)
        named = [reading for reading in readings if reading.tzname() == name]
        known = self._is_known_name | {name: bool(named)}
        if len(known) > 1 and not all(known.values()):
            trouble = f"has times in {' and '.join(known)} by {moment:%Y-%m-%d}, unlike {self._given}"
            raise self.column.doubt(trouble, "--timezone with a place that uses them")
        self._is_known_name = known
        if not named:
            self.survey.notes.remark(f"times in {written!r} are read as in {self._given}")
        return named or readings


def _folds(moment: datetime, zone: tzinfo) -> list[datetime]:
    return [moment.replace(tzinfo=zone), moment.replace(tzinfo=zone, fold=1)]
