"""The policy's schedule as APScheduler triggers, which the daemon runs and replay steps through."""

import re
from typing import Any, Protocol
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from apcd.core.validation.errors import InputError

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_EPOCH = "1970-01-02"
_CRON_FORM = 'five fields (minute, hour, day, month, weekday) such as "*/15 * * * *"'


class Schedule(Protocol):
    """The keys of ``[replan]`` that say when to re-plan."""

    @property
    def interval_s(self) -> float | None: ...
    @property
    def cron(self) -> str | None: ...
    @property
    def timezone(self) -> str: ...


def triggers(policy: Schedule) -> list[Any]:
    """A re-plan is due whenever one of these fires."""
    from apscheduler.triggers.interval import IntervalTrigger

    found = cron_triggers(policy)
    if policy.interval_s is not None:
        found.append(IntervalTrigger(seconds=policy.interval_s, timezone="UTC"))
    return found


def cron_triggers(policy: Schedule) -> list[Any]:
    """Triggers that follow crontab(5), from which APScheduler's own reading differs in two ways.

    It counts weekdays from Monday, and it wants both the day and the weekday to match.
    """
    from apscheduler.triggers.cron import CronTrigger

    zone = _zone(policy.timezone)
    if policy.cron is None:
        return []
    fields = policy.cron.split()
    if len(fields) != 5:
        raise InputError(f"cron must be {_CRON_FORM}, not {policy.cron!r}")
    minute, hour, day, month, weekday = fields
    either = not day.startswith("*") and not weekday.startswith("*")
    try:
        weekday = _weekday_names(weekday)
        days = [(day, "*"), ("*", weekday)] if either else [(day, weekday)]
        found = [
            CronTrigger(
                minute=minute, hour=hour, day=d, month=month, day_of_week=w, timezone=zone, start_date=_EPOCH
            )
            for d, w in days
        ]
    except ValueError as error:
        raise InputError(f"cron must be {_CRON_FORM}, not {policy.cron!r}: {error}") from None
    if not any(trigger.get_next_fire_time(None, trigger.start_date) for trigger in found):
        raise InputError(f"cron {policy.cron!r} would never fire: those months have no such day")
    return found


def _zone(name: str) -> Any:
    if name == "UTC":  # APScheduler knows this one even where there is no time zone database.
        return name
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'timezone must be a name such as "Europe/Berlin", not {name!r}') from None


def _weekday_names(field: str) -> str:
    days: set[int] = set()
    for part in field.lower().split(","):
        match = re.fullmatch(r"(?:\*|(\w+)(?:-(\w+))?)(?:/([1-7]))?", part)
        if not match:
            raise ValueError(f"{part!r} is not a weekday or a range of them")
        first, last, step = match.groups()
        start = _weekday_number(first) if first else 0
        end = (_weekday_number(last) or (7 if start else 0)) if last else start if first and not step else 6
        if end < start:
            raise ValueError(f"the weekdays {part!r} run backwards")
        days.update(day % 7 for day in range(start, end + 1, int(step or 1)))
    return ",".join(_WEEKDAYS[day] for day in sorted(days))


def _weekday_number(word: str) -> int:
    if word in _WEEKDAYS:
        return _WEEKDAYS.index(word)
    if word in tuple("01234567"):
        return int(word)
    raise ValueError(f"the weekday {word!r} is not 0 to 7 or sun to sat")
