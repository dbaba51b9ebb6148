"""A plan's part of the timetable."""

from msgspec import Struct


class Turns(Struct, frozen=True, kw_only=True):
    """The plan works in each of ``slots``, which are a start and an end in seconds into a repeating cycle."""

    cycle_s: float
    slots: tuple[tuple[float, float], ...]
