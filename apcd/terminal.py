"""Terminal output in which users' names stay text."""

import math
import os
import sys
import time

import msgspec
from rich.console import Console

from apcd.names import is_printable

_UNITS_OF_TIME = (("days", 86400, 3), ("h", 3600, 2), ("min", 60, 2))
HEALTH = {
    "no_plan": ("no plan yet", "yellow"),
    "paused": ("paused", "yellow"),
    "stopped": ("stopped", "red"),
    "not_running": ("not running", "red"),
    "below_target": ("measured below target", "red"),
    "resting": ("waiting for applications", ""),
    "unmeasured": ("unmeasured", ""),
    "unconfirmed": ("unconfirmed", "yellow"),
    "confirmed": ("confirmed", "green"),
}
"""The words and the colour of each ``PathStatus.health``."""


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot steer a terminal."""
    if is_printable(text):
        return text
    return "".join(char if is_printable(char) else repr(char)[1:-1] for char in text)


def console(*, stderr: bool = False) -> Console:
    """A console that never reads markup or emoji codes in a string. Style with ``rich.text.Text``."""
    plain = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not plain.is_terminal:
        plain.width = 160  # A pipe has no width to wrap to.
    return plain


def warn(text: str) -> None:
    print(printable(f"apcd: {text}"), file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value), indent=2) + b"\n")


def discard_output() -> None:
    """For a standard output that can no longer be written: Python would try again at exit, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def format_seconds(seconds: float | None) -> str:
    if seconds is None or not math.isfinite(seconds):
        return "never"
    for unit, scale in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{seconds / scale:.4g} {unit}"
    return f"{seconds * 1e6:.4g} µs"


def format_rate(rate_hz: float) -> str:
    return f"{rate_hz:,.0f}/s" if rate_hz >= 1000 else f"{rate_hz:.4g}/s"


def format_duration(seconds: float) -> str:
    for unit, size, least in _UNITS_OF_TIME:
        if seconds >= least * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def local_time(ts: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(ts))


def format_share(share: float) -> str:
    return f"{100 * share:.3g}%"
