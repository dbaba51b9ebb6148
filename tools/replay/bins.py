"""Values that hold until they change, summed in equal bins of time."""

import math
from bisect import bisect_right


class Bins:
    def __init__(self, start: float, end: float, parts: int) -> None:
        self.start, self.end, self.parts = start, end, parts
        self.starts = [start + (end - start) * index / parts for index in range(parts)]
        self.ends = [*self.starts[1:], math.inf]


class Held:
    """None is no value. One that holds for no time is among the extremes only if it ``counts_instants``."""

    def __init__(self, bins: Bins, value: float | None = None, *, counts_instants: bool = False) -> None:
        self.lowest: list[float | None] = [None] * bins.parts
        self.highest: list[float | None] = [None] * bins.parts
        self.integrals, self._seconds = [0.0] * bins.parts, [0.0] * bins.parts
        self._ends, self._counts_instants = bins.ends, counts_instants
        self._value, self._since = value, bins.start

    @property
    def means(self) -> list[float | None]:
        bins = zip(self.integrals, self._seconds, self.highest, strict=True)
        return [integral / seconds if seconds else only for integral, seconds, only in bins]

    def change(self, now: float, value: float | None) -> None:
        held, since = self._value, self._since
        self._value, self._since = value, now
        if held is None or (now <= since and not self._counts_instants):
            return
        for index in range(bisect_right(self._ends, since), len(self._ends)):
            until = min(now, self._ends[index])
            self.integrals[index] += held * (until - since)
            self._seconds[index] += until - since
            if (low := self.lowest[index]) is None or held < low:
                self.lowest[index] = held
            if (high := self.highest[index]) is None or held > high:
                self.highest[index] = held
            if (since := until) == now:
                return
