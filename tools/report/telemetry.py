"""A log's values in the time bins of a replay."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from apcd.core.engine.estimation.sample import METRIC_OF, PLAIN_KEYS, taken_at_its_word
from apcd.core.network.link import Link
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


def bin_telemetry(samples: Iterable[Sample], links: Mapping[str, Link], result: ReplayResult) -> Telemetry:
    per_second = result.bins / ((result.end - result.start) or 1.0)
    histories: Telemetry = {}
    for sample in samples:
        if sample.kind != "link" or sample.link not in links:
            continue
        at = min(max((sample.ts - result.start) * per_second, 0.0), result.bins)
        for metric, value in _as_metrics(sample.values, links[sample.link]).items():
            if metric == "up":
                metric, value = "down", float(not value)
            if (history := histories.get((sample.link, metric))) is None:
                history = histories[sample.link, metric] = History(result.bins)
            history.change(at, None if value == inf else value)
    for history in histories.values():
        history.change(result.bins, None)
    return histories


def _as_metrics(values: Mapping[str, Any], link: Link) -> Mapping[str, Any]:
    if PLAIN_KEYS.issuperset(values):
        return values
    link = taken_at_its_word(link, values)
    metrics = dict.fromkeys(METRIC_OF.get(key, key) for key in values if key != "alpha")
    return {key: link.state[0] if key == "f0" else getattr(link, key) for key in metrics}
