"""Which rows of a followed file are news, though the file may have a past or be saved again."""

import math
from collections.abc import Callable, Iterator
from operator import attrgetter

from msgspec import structs

from apcd.core.engine.estimation.sample import METRIC_OF, PLAIN_KEYS
from apcd.tools.logs.columns.outages import RAW_KEYS, LinkStates
from apcd.tools.logs.spool import join_simultaneous
from apcd.trace_file import Sample

SETTLING_POLLS = 10
"""How long a file that is being saved again may take to become whole."""

_MOST_HELD_SAMPLES = 100_000  # Some tens of megabytes.
_PLAIN_KEYS = PLAIN_KEYS | RAW_KEYS | {"bell"}

_Slot = tuple[str, ...]


class News:
    """An added row is news. Of a file read from its top, the times decide.

    At the start, that is the newest value of each metric. In a replaced file it is each row later than
    its link's last, and then, once the file has settled, any newest value that is not yet in force.
    """

    def __init__(self, deliver: Callable[[Sample], None]) -> None:
        self._deliver = deliver
        self._states = LinkStates()
        self._in_force: dict[_Slot, Sample] = {}
        self._latest: dict[str, float] = {}
        self._newest: dict[_Slot, tuple[Sample, Sample]] = {}
        """Each metric's top and bottom value of the newest time, as a file may run in either direction."""
        self._later: list[Sample] = []
        self._first_ts = self._last_ts = 0.0
        self._polls_left = 1
        """0 once rows are only being added."""

    def take(self, sample: Sample) -> None:
        if not self._polls_left:
            self._send([sample])
            return
        self._first_ts, self._last_ts = self._first_ts if self._newest else sample.ts, sample.ts
        for slot, value in _values(sample):
            top, _ = self._newest.get(slot, (value, value))
            if top.ts <= value.ts:
                self._newest[slot] = (top if top.ts == value.ts else value, value)
        is_later = self._latest and sample.ts > self._latest.get(sample.link, -math.inf)
        if is_later and len(self._later) < _MOST_HELD_SAMPLES:
            self._later.append(sample)

    def reached_end(self) -> None:
        if not self._newest:
            return
        runs_backwards = self._last_ts < self._first_ts
        self._send(self._later[:: -1 if runs_backwards else 1])
        self._later.clear()
        self._polls_left -= 1
        if not self._polls_left:
            newest = {slot: top if runs_backwards else bottom for slot, (top, bottom) in self._newest.items()}
            self._newest.clear()
            self._send([value for slot, value in newest.items() if self._in_force.get(slot) != value])

    def start_again(self) -> None:
        self._polls_left = 1
        self.reached_end()
        self._polls_left = 1 + SETTLING_POLLS * bool(self._in_force)

    def _send(self, samples: list[Sample]) -> None:
        """Each value keeps its own time, for the daemon may have newer ones of some metrics only."""
        for sample in samples:
            self._in_force.update(_values(sample))
            self._latest[sample.link] = max(sample.ts, self._latest.get(sample.link, sample.ts))
        copies = [structs.replace(sample, values=dict(sample.values)) for sample in samples]
        for sample in self._states.settled(join_simultaneous(sorted(copies, key=attrgetter("ts")))):
            self._deliver(sample)


def _values(sample: Sample) -> Iterator[tuple[_Slot, Sample]]:
    """One sample for each value. Keys that are not plain only mean something together."""
    if sample.kind == "link" and _PLAIN_KEYS.issuperset(sample.values):
        for key, value in sample.values.items():
            yield (sample.link, METRIC_OF.get(key, key)), structs.replace(sample, values={key: value})
    else:
        yield (sample.link, sample.kind, *sorted(sample.values)), sample
