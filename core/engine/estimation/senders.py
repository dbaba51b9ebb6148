"""Which samples count, and what their senders may be doing wrong."""

import math
from collections.abc import Hashable, Iterator
from enum import Enum
from typing import NamedTuple

from apcd.core.engine.estimation.metrics import LONGEST_T2_S, METRICS

_CLOCK_SKEW_S = 1.0
_LIVE_DELAY_S = 60.0  # A live sender's stamps may lag by this, and one bad stamp must not block them.
_LATE_IN_A_ROW = 3
_RETURNS_IN_A_ROW = 10
_RIVALS_IN_A_ROW = 7
_LONGEST_RUN = 8
_NEAR = 0.25
_WRONG_UNIT_FACTOR = 200.0

_GAPS_OF_SILENCE = 3.0
_LEAST_SILENCE_S = 10.0
_REGULAR_SAMPLES = 3


class Mistake(Enum):
    """Each name is a kind of problem in the status, and its value is that kind's words."""

    instrument_stopped = "an instrument has stopped"
    clock_stepped = "a sender's clock has stepped back"
    senders_disagree = "two senders disagree"
    wrong_unit = "a value seems to be in the wrong unit"
    wrong_bell_state = "pairs are not in their link's bell_state"


class Problem(NamedTuple):
    kind: Mistake
    detail: str


class Recurring:
    """Something that happens again and again. It is over after a silence of a few of its own gaps."""

    __slots__ = ("at", "count", "gap_s")

    def __init__(self) -> None:
        self.at, self.count, self.gap_s = -math.inf, 0, 0.0

    def happened(self, now: float) -> None:
        self.gap_s = now - self.at if self.count else 0.0
        self.at = now
        self.count += 1

    def goes_on(self, now: float, stale_s: float) -> bool:
        return now - self.at <= min(max(_GAPS_OF_SILENCE * self.gap_s, _LEAST_SILENCE_S), stale_s)


class _Stream(Recurring):
    """One metric's samples. Two senders that disagree show as values going to and fro between two levels."""

    __slots__ = ("here", "returns", "rivals", "run", "senders", "there")

    def __init__(self) -> None:
        super().__init__()
        self.here = self.there = math.inf
        self.returns = self.rivals = self.run = 0
        self.senders: tuple[Hashable, Hashable] = (None, None)

    def add(self, number: float, sender: Hashable, least_step: float) -> None:
        here, there = self.here, self.there
        near = _NEAR * abs(here - there)
        self.here = number
        if abs(number - here) <= near < math.inf:
            self.run += 1
            if self.run > _LONGEST_RUN:
                self.returns = self.rivals = 0
            return
        if abs(number - there) <= near < math.inf and abs(number - here) > least_step:
            self.returns += 1
            self.rivals = self.rivals + 1 if sender == self.senders[1] != self.senders[0] else 0
        else:
            self.returns = self.rivals = 0
        self.there, self.run, self.senders = here, 0, (sender, self.senders[0])


class Senders:
    """Of one link or node."""

    __slots__ = ("_early_stamps", "_late", "_streams", "odd_lifetimes", "stamps")

    def __init__(self) -> None:
        self.stamps: dict[str, float] = {}
        """When each metric's newest value was measured."""
        self._early_stamps: dict[str, float] = {}
        self._streams: dict[str, _Stream] = {}
        self._late: dict[str, tuple[float, Recurring]] = {}
        self.odd_lifetimes: dict[str, str] = {}

    @property
    def has_instruments(self) -> bool:
        return bool(self._streams)

    def newer(self, metrics: set[str], ts: float | None, wall: float | None, now: float) -> set[str]:
        """Metrics are ordered one by one, because different instruments report them.

        A stamp from the future may be a mistake, so of such stamps it can only outdate those just before
        its own. Otherwise that sample, like one with no stamp, dates from shortly before it came.
        """
        horizon = math.inf if wall is None else wall + _CLOCK_SKEW_S
        if ts is not None and ts <= horizon:
            return self._advance(self.stamps, metrics, ts, horizon, now)
        if ts is not None:
            metrics = self._advance(self._early_stamps, metrics, ts, ts + _CLOCK_SKEW_S, now)
        if wall is not None:
            sent = wall - (_CLOCK_SKEW_S if ts is None else _LIVE_DELAY_S)
            for metric in metrics:
                if not sent <= self.stamps.get(metric, -math.inf) <= horizon:
                    self.stamps[metric] = sent
        return metrics

    def _advance(
        self, stamps: dict[str, float], metrics: set[str], ts: float, until: float, now: float
    ) -> set[str]:
        fresh = set()
        for metric in metrics:
            newest = stamps.get(metric, -math.inf)
            if not ts <= newest <= until:
                stamps[metric] = ts
                fresh.add(metric)
                self._late.pop(metric, None)
            elif ts < newest:
                late = self._late[metric][1] if metric in self._late else Recurring()
                late.happened(now)
                self._late[metric] = (newest - ts, late)
        return fresh

    def admits(self, key: str, number: float, now: float, sender: Hashable, least_step: float) -> bool:
        """Of two connections that disagree, only the one with the worse value counts."""
        if (stream := self._streams.get(key)) is None:
            stream = self._streams[key] = _Stream()
        stream.happened(now)
        stream.add(number, sender, least_step)
        return stream.rivals < _RIVALS_IN_A_ROW or (number - stream.there) * METRICS[key].worse > 0.0

    def admits_lifetime(self, key: str, seconds: float, configured_s: float) -> bool:
        """A lifetime far from the config's is probably in another unit. Believing a short one is safe."""
        self.odd_lifetimes.pop(key, None)
        ratio = seconds / configured_s if max(seconds, configured_s) < LONGEST_T2_S else 1.0
        if max(ratio, 1.0 / ratio) >= _WRONG_UNIT_FACTOR:
            fate = "ignored, as" if ratio > 1.0 else "believed, though"
            self.odd_lifetimes[key] = f"{key} = {seconds:g} is {fate} the config has {configured_s:g}"
        return ratio < _WRONG_UNIT_FACTOR

    def stopped(self, now: float, stale_s: float) -> list[str]:
        """The metrics that are overdue. One that was only ever set once or twice is not expected again."""
        return [
            key
            for key, stream in self._streams.items()
            if (key == "f0" or stream.count >= _REGULAR_SAMPLES)
            and now - stream.at > max(stale_s, _GAPS_OF_SILENCE * stream.gap_s)
        ]

    def problems(self, now: float, stale_s: float) -> Iterator[Problem]:
        for metric, (behind_s, late) in self._late.items():
            if late.count >= _LATE_IN_A_ROW and late.goes_on(now, stale_s):
                detail = f"{metric} is ignored, as its ts is {behind_s:.3g} s before an earlier sample's"
                yield Problem(Mistake.clock_stepped, detail)
                break
        for key, stream in self._streams.items():
            disagree = stream.returns >= _RETURNS_IN_A_ROW or stream.rivals >= _RIVALS_IN_A_ROW
            if disagree and stream.goes_on(now, stale_s):
                low, high = sorted(map(METRICS[key].value, (stream.here, stream.there)))
                yield Problem(
                    Mistake.senders_disagree, f"{key} goes to and fro between {low:.4g} and {high:.4g}"
                )
        yield from (Problem(Mistake.wrong_unit, detail) for detail in self.odd_lifetimes.values())
