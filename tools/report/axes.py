"""Where a value lies on an axis, and which values get a label."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

_MOST_STEPS = 4  # More labels would touch on a low chart.
_MOST_TIME_STEPS = 8  # More labels would touch on a narrow screen.
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_CLOCK_STEPS = (
    *(1, 2, 5, 10, 15, 30),
    *(n * _MINUTE for n in (1, 2, 5, 10, 15, 30)),
    *(n * _HOUR for n in (1, 2, 3, 6, 12)),
    *(n * _DAY for n in (1, 2, 7, 14)),
)


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: tuple[tuple[float, str], ...] = ()
    logarithmic: bool = False

    def percent(self, value: float) -> float:
        """How far along the axis the value lies."""
        if self.logarithmic:
            low, high = math.log(self.low), math.log(self.high)
            return 100 * (math.log(max(value, self.low)) - low) / (high - low)
        return 100 * (value - self.low) / (self.high - self.low)


def linear_axis(values: Iterable[float | None]) -> Axis:
    """Between the round numbers next to the least and the greatest value."""
    present = [value for value in values if value is not None] or [0.0]
    low, high = min(present), max(present)
    if high < 1e-300:
        low, high = 0.0, 1.0
    elif high - low < 1e-5 * high:
        low, high = 0.99 * low, 1.01 * high
    step = _round_step((high - low) / _MOST_STEPS)
    marks = [n * step for n in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)]
    return Axis(marks[0], marks[-1], tuple((mark, _label(mark, step)) for mark in marks))


def rate_axis(values: Iterable[float]) -> Axis:
    """Logarithmic where the values span more than a decade or so."""
    positive = [value for value in values if value > 1e-300]
    if not positive or max(positive) < 30 * min(positive):
        return linear_axis([0.0, *positive])
    first, last = math.floor(math.log10(min(positive))), math.ceil(math.log10(max(positive)))
    marks = [10.0**power for power in range(first, last + 1, math.ceil((last - first) / 6))]
    return Axis(10.0**first, 10.0**last, tuple((mark, _label(mark, mark)) for mark in marks), True)


def time_axis(start: float, end: float) -> Axis:
    """Labelled in UTC, on whole minutes, hours or days."""
    end = max(end, start + 1e-3)
    least = (end - start) / _MOST_TIME_STEPS
    step: float
    if least < 0.5:
        step = max(_round_step(least), 1e-3)
    else:
        step = next((step for step in _CLOCK_STEPS if step >= least), _round_step(least / _DAY) * _DAY)
    marks = (n * step for n in range(math.ceil(start / step), math.floor(end / step) + 1))
    return Axis(start, end, tuple((mark, _time_label(mark, step)) for mark in marks))


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least * (1 - 1e-9))


def _label(value: float, step: float) -> str:
    if not 1e-6 <= step < 1e7:
        return f"{value:.6g}"
    return f"{value:,.{max(0, math.ceil(-math.log10(step) - 1e-9))}f}"


def _time_label(ts: float, step: float) -> str:
    moment = datetime(1970, 1, 1) + timedelta(seconds=round(ts, 3))
    if step > _CLOCK_STEPS[-1]:
        return moment.date().isoformat()
    if step >= _DAY or (step >= _MINUTE and ts % _DAY == 0):
        return f"{moment.day} {moment:%b}"
    return moment.time().isoformat(
        "minutes" if step >= _MINUTE else "seconds" if step >= 1 else "milliseconds"
    )
