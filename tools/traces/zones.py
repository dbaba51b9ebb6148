"""The instant that a clock time stands for."""

import math
from datetime import UTC, datetime, tzinfo

from apcd.core.errors import InputError
from apcd.tools.traces.dates import find_zone
from apcd.tools.traces.notes import Notes, quoted

EPOCH = datetime(1970, 1, 1)

_IN_ENGLISH = {"MEZ": "CET", "MESZ": "CEST"}
_ADVICE = "give --timezone, such as --timezone Europe/Berlin"


class Zones:
    """Of one column. A cell's zone beats the heading's, which beats ``--timezone``."""

    def __init__(self, column: str, in_heading: str | None, given: str | None, notes: Notes) -> None:
        self._column = column
        self._notes = notes
        self._given = given
        stated = find_zone(in_heading or "")
        if in_heading and not stated and not given:
            raise InputError(
                f"column {quoted(column)}: {quoted(in_heading)} is neither a unit nor one certain time zone: "
                + _ADVICE
            )
        self._default = stated or find_zone(given or "") or UTC
        self._is_known_name: dict[str, bool] = {}
        """By abbreviation met in the cells, whether the zone of ``--timezone`` uses it."""

    def instant(self, moment: datetime, written: str, previous: float) -> float:
        """Of a naive moment. ``written`` is the cell's zone, and ``previous`` the time of the row before."""
        zone = find_zone(written) if written else self._default
        if zone is UTC:
            return (moment - EPOCH).total_seconds()
        readings = _folds(moment, zone) if zone else self._abbreviated(moment, written)
        first, second = readings[0].timestamp(), readings[-1].timestamp()
        if first == second:
            return first
        self._notes.remark("the clocks changed: times in that hour are placed next to the row before them")
        return second if abs(second - previous) <= abs(first - previous) < math.inf else first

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
