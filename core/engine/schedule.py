"""When a cron line fires, which the daemon follows and replay steps through."""

import math
import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from apcd.errors import InputError

_FORM = 'five fields (minute, hour, day, month, weekday) such as "*/15 * * * *"'
_FIELDS = (
    ("minute", 59, "0 to 59"),
    ("hour", 23, "0 to 23"),
    ("day", 31, "1 to 31"),
    ("month", 12, "1 to 12 or jan to dec"),
    ("weekday", 7, "0 to 7 or sun to sat"),
)
_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


class Cron:
    """A line of crontab(5), at the times at which Debian's cron(8) runs it.

    A line with a fixed hour and minute fires once on a night when the clocks go back, and at the jump if
    they skip its time. A line whose hour or minute starts with ``*`` follows the clock as it runs.
    """

    def __init__(self, line: str, timezone: str) -> None:
        self._zone = time_zone(timezone)
        fields = _NICKNAMES.get(line.strip().lower(), line).lower().split()
        if len(fields) != len(_FIELDS):
            raise InputError(f"cron must be {_FORM}, not {line!r}")
        fields[2] = fields[2].replace("last", "l")
        fields[4] = ",".join(map(_weekdays, fields[4].split(",")))
        for index, field in enumerate(fields):
            if fault := _fault(index, field):
                raise InputError(f"cron must be {_FORM}, not {line!r}: {fault}")
        self._line = " ".join(fields)
        if not _is_valid(self._line) or self.next_after(1e9) == math.inf:
            raise InputError(f"cron {line!r} would never fire: those months have no such day")

    def next_after(self, ts: float) -> float:
        """The first time after ``ts``. Both are Unix seconds."""
        from cronsim import CronSim

        # From within a repeated hour, the first time on offer may lie in its first pass.
        times = (time.timestamp() for time in CronSim(self._line, datetime.fromtimestamp(ts, self._zone)))
        return next((time for time in times if time > ts), math.inf)


def time_zone(name: str) -> tzinfo:
    if name == "UTC":  # It needs no time zone database.
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'timezone must be a name such as "Europe/Berlin", not {name!r}') from None


def _weekdays(term: str) -> str:
    """A range may end on Sunday, and a step from one day ends on Saturday."""
    term = re.sub(r"^(?!sun-|0-)(\w+)-(sun|0)\b", r"\1-7", term)
    return re.sub(r"^(?!7/)(\w+)/", r"\1-6/", term)


def _fault(index: int, field: str) -> str | None:
    if _is_valid(" ".join(field if place == index else "*" for place in range(len(_FIELDS)))):
        return None
    name, most, allowed = _FIELDS[index]
    if re.fullmatch(r"[0-9]{1,9}", field) and int(field) > most:
        return f"the {name} {field!r} is higher than the maximum value, {most}"
    return f"the {name} {field!r} is not {allowed}, or a list or a rising range of those"


def _is_valid(line: str) -> bool:
    from cronsim import CronSim, CronSimError

    try:
        CronSim(line, datetime.fromtimestamp(0, UTC))
    except (CronSimError, ValueError):
        return False
    return True
