"""The instant that a clock time stands for."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.values import is_blank
from apcd.tools.logs.text.dates import ZONE_IN_TEXT, find_zone
from apcd.tools.logs.text.notes import Notes, Unreadable, quoted
from apcd.tools.logs.times.title_zone import TitleZone

EPOCH = datetime(1970, 1, 1)

_IN_ENGLISH = {"MEZ": "CET", "MESZ": "CEST"}
_HOURS = re.compile(r"[-+]?(\d|1[0-4])([.,](0+|50*|75))?")
_MAYBE_MINUTES = re.compile(r"[-+](\d{3}|[1-9]\d)")
_ADVICE = "give --timezone, such as --timezone Europe/Berlin"


def looks_like_zone(cell: str) -> bool:
    """Unlike -1550, which may be any number."""
    return bool(ZONE_IN_TEXT.fullmatch(cell)) and not cell[1:].isdigit()


class Zones:
    """Of one column. The nearest statement counts: the row's, the heading's, the title's, ``--timezone``."""

    def __init__(
        self, column: str, in_heading: str | None, in_title: TitleZone | None, given: str | None, notes: Notes
    ) -> None:
        self._column = column
        self._notes = notes
        self._given = given
        self._in_title = in_title
        self._in_heading = find_zone(in_heading or "")
        if in_heading and not self._in_heading and not given:
            raise InputError(
                f"column {quoted(column)}: {quoted(in_heading)} is neither a unit nor one certain time zone: "
                + _ADVICE
            )
        self._is_known_name: dict[str, bool] = {}
        """By abbreviation met in the cells, whether the zone of ``--timezone`` uses it."""

    @cached_property
    def _stated(self) -> tzinfo | None:
        """Looked up only once a time needs it, so that a vague title does not stop a log of Unix times."""
        title = None if self._in_heading else self._in_title
        if title and title.is_certain:
            self._notes.remark(f"going by the title, the times are in {title.written}")
            return find_zone(title.written)
        if title and not self._given:
            raise InputError(f"the title's {quoted(title.written)} leaves the time zone open: {_ADVICE}")
        return self._in_heading or find_zone(self._given or "")

    def instant(self, moment: datetime, written: str | None, previous: float) -> float:
        """Of a naive moment. ``written`` is the row's zone, and ``previous`` the time of the row before."""
        zone = (self._stated or UTC) if written is None else self._of_row(written)
        if zone is UTC:
            return (moment - EPOCH).total_seconds()
        readings = _folds(moment, zone) if zone else self._abbreviated(moment, str(written))
        first, second = readings[0].timestamp(), readings[-1].timestamp()
        if first == second:
            return first
        self._notes.remark("the clocks changed: times in that hour are placed next to the row before them")
        return second if abs(second - previous) <= abs(first - previous) < math.inf else first

    def _of_row(self, written: str) -> tzinfo | None:
        """None for an abbreviation."""
        if (zone := find_zone(written)) and not _MAYBE_MINUTES.fullmatch(written):
            return zone
        if _HOURS.fullmatch(written):
            return timezone(timedelta(hours=float(written.replace(",", "."))))
        if not is_blank(written):
            return None
        if not self._stated:
            raise Unreadable("the time has no zone (see --timezone)")
        return self._stated

    def _abbreviated(self, moment: datetime, written: str) -> list[datetime]:
        """In the hour that comes twice, CEST or CET says which one is meant."""
        zone = find_zone(self._given or "")
        if zone is None:
            raise InputError(
                f"column {quoted(self._column)}: {written!r} is not one certain time zone: {_ADVICE}"
            )
        name = _IN_ENGLISH.get(written.upper(), written.upper())
        readings = _folds(moment, zone)
        named = [reading for reading in readings if reading.tzname() == name]
        known = self._is_known_name | {name: bool(named)}
        if len(known) > 1 and not all(known.values()):
            raise InputError(
                f"column {quoted(self._column)}: --timezone {self._given} does not explain "
                f"{' and '.join(known)} on {moment:%Y-%m-%d}: give --timezone with a place that uses them"
            )
        self._is_known_name = known
        if not named:
            self._notes.remark(f"times in {written!r} are read as in --timezone {self._given}")
        return named or readings


def _folds(moment: datetime, zone: tzinfo) -> list[datetime]:
    return [moment.replace(tzinfo=zone), moment.replace(tzinfo=zone, fold=1)]
