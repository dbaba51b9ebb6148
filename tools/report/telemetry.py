"""A log's values in the time bins of a replay."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from apcd.core.engine.estimation.sample import METRIC_OF, PLAIN_KEYS, SETTINGS, taken_at_its_word
from apcd.core.network.link import Link
from apcd.tools.replay.bins import Bins, Held
from apcd.tools.replay.result import ReplayResult
from apcd.trace_file import Sample

Telemetry = dict[tuple[str, str], Held]
"""By link and metric. Bell weights count as ``f0``, and ``down`` is 1 during an outage."""


def bin_telemetry(samples: Iterable[Sample], links: Mapping[str, Link], result: ReplayResult) -> Telemetry:
    bins = Bins(result.start, result.end, result.bins)
    histories: Telemetry = {}
    for sample in samples:
        if sample.kind != "link" or sample.link not in links or "paused" in sample.values:
            continue
        for metric, value in _as_metrics(sample.values, links[sample.link]).items():
            if metric == "up":
                metric, value = "down", float(not value)
            if (history := histories.get((sample.link, metric))) is None:
                history = histories[sample.link, metric] = Held(bins, counts_instants=True)
            history.change(sample.ts, None if value == inf else value)
    for history in histories.values():
        history.change(result.end, None)
    return histories


def _as_metrics(values: Mapping[str, Any], link: Link) -> Mapping[str, Any]:
    if PLAIN_KEYS.issuperset(values):
        return values
    link = taken_at_its_word(link, values)
    metrics = dict.fromkeys(METRIC_OF.get(key, key) for key in values if key not in (*SETTINGS, "probe"))
    return {key: link.state[0] if key == "f0" else getattr(link, key) for key in metrics}
