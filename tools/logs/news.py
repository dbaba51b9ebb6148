"""Which rows of a followed file are news, though the file may have a past or be saved again."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from apcd.core.engine.estimation.sample import PLAIN_KEYS
from apcd.tools.logs.columns.outages import RAW_KEYS, LinkStates
from apcd.trace_file import Sample

SETTLING_POLLS = 10
"""How long a file that is being saved again may take to become whole."""

_MOST_HELD_SAMPLES = 100_000
_PLAIN_KEYS = PLAIN_KEYS | RAW_KEYS | {"bell"}

_time_of = attrgetter("ts")


class _Value(NamedTuple):
    ts: float
    link: str
    key: str
    value: Any

    @property
    def slot(self) -> tuple[str, str]:
        return self.link, "f0" if self.key == "bell" else self.key  # Each replaces the other.


def _values(sample: Sample) -> Iterator[_Value]:
    """A sample that is not a link's plain values is one value, as its keys only mean something together."""
    if sample.kind == "link" and _PLAIN_KEYS.issuperset(sample.values):
        return (_Value(sample.ts, sample.link, key, value) for key, value in sample.values.items())
    return iter([_Value(sample.ts, sample.link, f"{sample.kind} {sorted(sample.values)}", sample)])


class _Newest:
    """The newest value of each metric in a file, which may run in either direction."""

    def __init__(self) -> None:
        self._top_and_bottom: dict[tuple[str, str], tuple[_Value, _Value]] = {}
        self._first_ts = self._last_ts = 0.0

    def add(self, sample: Sample) -> None:
        if not self._top_and_bottom:
            self._first_ts = sample.ts
        self._last_ts = sample.ts
        for value in _values(sample):
            held = self._top_and_bottom.get(slot := value.slot)
            if held is None or held[0].ts <= value.ts:
                self._top_and_bottom[slot] = (held[0] if held and held[0].ts == value.ts else value, value)

    @property
    def runs_backwards(self) -> bool:
        return self._last_ts < self._first_ts

    def values(self) -> list[_Value]:
        return [top if self.runs_backwards else bottom for top, bottom in self._top_and_bottom.values()]


class News:
    """An added row is news whatever its time. Of a file read from its top, the times decide.

    At the start, that is the newest value of each metric. In a replaced file it is each row later than
    its link's last, and then, once the file has settled, any newest value that is not yet in force.
    """

    def __init__(self, deliver: Callable[[Sample], None]) -> None:
        self._deliver = deliver
        self._states = LinkStates()
        self._in_force: dict[tuple[str, str], _Value] = {}
        self._latest: dict[str, float] = {}
        self._newest: _Newest | None = _Newest()
        """None once rows are only being added."""
        self._later: list[Sample] | None = None
        """None where only the newest values are wanted."""
        self._polls_left = 0

    def take(self, sample: Sample) -> None:
        if self._newest is None:
            self._send([sample])
            return
        self._newest.add(sample)
        if self._later is not None and sample.ts > self._latest.get(sample.link, -float("inf")):
            self._later.append(sample)
            if len(self._later) > _MOST_HELD_SAMPLES:
                self._later = None

    def reached_end(self) -> None:
        if self._newest is None or not self._newest.values():
            return
        if self._later:
            self._send(sorted(self._later[:: -1 if self._newest.runs_backwards else 1], key=_time_of))
            self._later.clear()
        self._polls_left -= 1
        if self._later is None or self._polls_left < 0:
            self._send_newest(self._newest.values())
            self._newest = None

    def start_again(self) -> None:
        self._polls_left = 0
        self.reached_end()
        self._newest, self._later = _Newest(), [] if self._in_force else None
        self._polls_left = SETTLING_POLLS

    def _send(self, samples: list[Sample]) -> None:
        for sample in samples:
            self._in_force.update((value.slot, value) for value in _values(sample))
            self._latest[sample.link] = max(sample.ts, self._latest.get(sample.link, sample.ts))
        for sample in self._states.settled(samples):
            self._deliver(sample)

    def _send_newest(self, newest: list[_Value]) -> None:
        """One sample for each link that has any news. Its outages are worked out from all of its values."""
        by_link: dict[str, list[_Value]] = {}
        for value in sorted(newest, key=_time_of):
            by_link.setdefault(value.link, []).append(value)
        whole = [value for own in by_link.values() for value in own if isinstance(value.value, Sample)]
        whole = [value for value in whole if self._in_force.get(value.slot) != value]
        for link, everything in by_link.items():
            own = [value for value in everything if not isinstance(value.value, Sample)]
            known = {value.key for value in own if self._in_force.get(value.slot) == value}
            if len(known) == len(own):
                continue
            known.discard("up")
            joined: dict[str, Any] = {}
            for sample in self._states.settled(_moments(link, own)):
                joined |= {key: value for key, value in sample.values.items() if key not in known}
            self._in_force.update((value.slot, value) for value in own)
            self._latest[link] = own[-1].ts
            if joined:
                self._deliver(Sample(own[-1].ts, link, joined))
        self._send([value.value for value in whole])


def _moments(link: str, values: Iterable[_Value]) -> Iterator[Sample]:
    for ts, group in groupby(values, _time_of):
        yield Sample(ts, link, {value.key: value.value for value in group})
