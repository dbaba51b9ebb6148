"""A log's values in the time bins of a replay."""

from collections.abc import Collection, Iterable
from math import inf

from apcd.tools.replay.result import ReplayResult
from apcd.trace_file import Sample


class History:
    """One metric of one link. A value holds until the next, and a bin before the first has None."""

    def __init__(self, bins: int) -> None:
        self.lowest: list[float | None] = [None] * bins
        self.highest: list[float | None] = [None] * bins
        self._sums = [0.0] * bins
        self._weights = [0.0] * bins
        self._since = 0.0
        self._value: float | None = None

    @property
    def means(self) -> list[float | None]:
        bins = zip(self._sums, self._weights, self.highest, strict=True)
        return [total / weight if weight else only for total, weight, only in bins]

    def change(self, at: float, value: float | None) -> None:
        """``at`` is the time, counted in bins."""
        held, since = self._value, self._since
        self._value, self._since = value, at
        if held is None:
            return
        index = min(int(since), len(self._sums) - 1)
        while True:
            weight = min(at, index + 1) - since
            self._sums[index] += weight * held
            self._weights[index] += weight
            low, high = self.lowest[index], self.highest[index]
            if low is None or held < low:
                self.lowest[index] = held
            if high is None or held > high:
                self.highest[index] = held
            since = index = index + 1
            if since >= at:
                return


Telemetry = dict[tuple[str, str], History]
"""By link and metric. Bell weights count as ``f0``, and ``down`` is 1 during an outage."""


def bin_telemetry(samples: Iterable[Sample], links: Collection[str], result: ReplayResult) -> Telemetry:
    per_second = result.bins / ((result.end - result.start) or 1.0)
    histories: Telemetry = {}
    for sample in samples:
        if sample.link not in links:
            continue
        at = min(max((sample.ts - result.start) * per_second, 0.0), result.bins)
        for metric, value in sample.values.items():
            if metric == "bell":
                metric, value = "f0", value[0]
            elif metric == "up":
                metric, value = "down", float(not value)
            if (history := histories.get((sample.link, metric))) is None:
                history = histories[sample.link, metric] = History(result.bins)
            history.change(at, None if value == inf else value)
    for history in histories.values():
        history.change(result.bins, None)
    return histories
