"""What the instruments say of one link or node."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from apcd.core.belief.counts import BASES, Admixture, bell_with, error_rates
from apcd.core.engine.estimation.bases import qbers_in, state_from
from apcd.core.engine.estimation.level import Level, SavedLevel, Trust
from apcd.core.engine.estimation.metrics import ERROR_SHARE, LIFETIMES, LIKE, METRICS, Metric
from apcd.core.engine.estimation.sample import (
    COUNTED_KEYS,
    EXACT_KEYS,
    METRIC_OF,
    PLAIN_KEYS,
    checked_node_sample,
    error_mix,
    error_shares,
    read_pair,
)
from apcd.core.engine.estimation.senders import Senders
from apcd.core.engine.policy import Smoothing
from apcd.core.network.link import Link, misreads_with_mean
from apcd.core.network.node import Node

Hardware = TypeVar("Hardware", Link, Node)

_LEAST_DISAGREEMENT = 0.1  # Of a metric's typical spread.
_UNSEEN = "unseen"  # The series of the doubt that unmeasured bases leave, which no number of samples lessens.
_OF_PAIR = (*BASES, _UNSEEN)


class Estimate(Protocol):
    """A ``Level``, or in a replay what takes its place."""

    level: float
    sd: float

    def add(self, value: float, variance: float | None, now: float) -> bool: ...


Estimator = Callable[[tuple[str, ...], Metric, float, float | None, Trust], Estimate]
"""Makes the estimate of one series, from its name and the arguments of a ``Level``."""


def believe(
    _: tuple[str, ...], metric: Metric, known: float, smoothing_s: float | None, trust: Trust
) -> Estimate:
    return Level(metric, known, smoothing_s, trust)


class Arrival(NamedTuple):
    """How a sample came. ``ts`` is the sender's stamp, and ``wall`` the present on its clock."""

    now: float
    ts: float | None = None
    wall: float | None = None
    sender: Hashable = None


class Monitor(Generic[Hardware]):
    """``said`` is replaced by another object whenever a level changes, and only then."""

    def __init__(
        self, configured: Hardware, smoothing: Smoothing, estimator: Estimator, trust: Trust
    ) -> None:
        self.said: Hardware = configured
        self.heard_at: float | None = None
        self.senders = Senders()
        self.newest: dict[str, float] = {}
        """The last sample of each metric that comes as a plain number, taken or not."""
        self.read_anew: list[str] = []
        """The metrics whose value no longer follows from the one before. Whoever takes note clears it."""
        self.usual_s: dict[str, float] = {}
        """Where the config gives a node no lifetime of its own, that of its links."""
        self._configured: Hardware = configured
        self._smoothing = smoothing
        self._estimator, self._trust = estimator, trust
        self._trust_in_the_mix = Trust()  # A mix of errors outlasts a drift in their size.
        self._estimates: dict[str, Estimate] = {}
        self._read_at: dict[str, float] = {}
        self._reported: dict[str, None] = {}
        self._qbers: dict[str, float] = {}
        """Bases may take turns, so each holds until its next."""
        self._counted: set[str] = set()

    @property
    def reported(self) -> dict[str, Any]:
        """The values that came from telemetry."""
        return {key: value for key in self._reported if (value := getattr(self.said, key)) is not None}

    @property
    def doubts(self) -> dict[str, float]:
        """The standard deviation of each metric's number, where it has one."""
        doubts = {key: one.sd for key, one in self._estimates.items() if one.sd and key != _UNSEEN}
        if (unseen := self._estimates.get(_UNSEEN)) and unseen.level:
            doubts["f0"] = math.hypot(doubts.get("f0", 0.0), unseen.level)
        return doubts

    def restore(
        self,
        values: Mapping[str, Any],
        stamps: Mapping[str, float],
        saved: Mapping[str, SavedLevel],
        wall_offset: float,
    ) -> None:
        """Only the metrics that are reported get their beliefs back."""
        self.said = self.said.updated(values)
        self._reported.update(dict.fromkeys(values))
        self.senders.stamps.update(stamps)
        for key in values:
            for series in ("f0", *_OF_PAIR) if key in ("f0", "bell") else (key,):
                self._estimates.pop(series, None)
                self.newest.pop(series, None)
        metrics = {METRIC_OF.get(key, key) for key in self._reported}
        for series, one in saved.items():
            if ("f0" if series in _OF_PAIR else series) in metrics:
                estimate = self._start(series, METRICS.get(series, ERROR_SHARE), 0.0)
                assert isinstance(estimate, Level)
                estimate.restore(one, wall_offset)
                self._read_at[series] = one.at - wall_offset

    def saved_beliefs(self, wall_offset: float) -> dict[str, SavedLevel]:
        return {key: one.saved(wall_offset) for key, one in self._estimates.items() if isinstance(one, Level)}

    def retire(self, before: float) -> bool:
        """Counts take over from instruments that have been silent since then, and whose doubt would stay."""
        silent = [
            key
            for key in self._estimates
            if self._read_at.get("f0" if key in _OF_PAIR else key, before) < before
        ]
        for key in silent:
            del self._estimates[key]
        return bool(silent)

    def reconfigure(self, configured: Hardware, smoothing: Smoothing) -> None:
        """Put what telemetry reported on top of newly configured values."""
        if any(getattr(configured, key) != getattr(self._configured, key) for key in LIFETIMES):
            self.senders.odd_lifetimes.clear()
        self.said, self._configured = configured.updated(self.reported), configured
        if smoothing != self._smoothing:
            self._smoothing = smoothing
            self._estimates = {}

    def in_order(self, sample: dict[str, Any], arrival: Arrival) -> dict[str, Any] | None:
        """The part of the sample that is newer than what is held, or None if all of it is late."""
        metrics = {METRIC_OF.get(key, key) for key in sample if key != "alpha"}
        fresh = self.senders.newer(metrics, arrival.ts, arrival.wall, arrival.now)
        if len(fresh) == len(metrics):
            return sample
        return {key: value for key, value in sample.items() if METRIC_OF.get(key, key) in fresh} or None

    def _take_plain(self, sample: Mapping[str, Any], arrival: Arrival, news: dict[str, Any]) -> bool:
        """Put the values that change in ``news``, and say whether any value counted."""
        counted = False
        if "p_meas" in sample:
            sample = {**misreads_with_mean(self.said, sample["p_meas"]), **sample}
        for key, value in sample.items():
            if key in EXACT_KEYS:
                counted, self._reported[key] = True, None
                if value != getattr(self.said, key):
                    news[key] = value
                    self.read_anew.append(key)
            elif key not in LIFETIMES or self.senders.admits_lifetime(
                key, value, getattr(self._configured, key) or self.usual_s[key]
            ):
                metric = METRICS[key]
                number = metric.number(value)
                if (changed := self._take(metric, number, None, arrival)) is None:
                    continue
                counted, self.newest[key] = True, value
                if changed or key not in self._reported or getattr(self.said, key) is None:
                    level = self._estimates[key].level
                    news[key] = value if level == number else metric.value(level)
        return counted

    def _take(self, metric: Metric, number: float, variance: float | None, arrival: Arrival) -> bool | None:
        """Whether the level changes, or None if the value does not count."""
        key, now = metric.key, arrival.now
        if not self.senders.admits(key, number, now, arrival.sender, _LEAST_DISAGREEMENT * metric.spread):
            return None
        self._read_at[key] = now
        if (estimate := self._estimates.get(key)) is None:
            known = metric.read(self.said)
            self._start(key, metric, number if known is None else known).add(number, variance, now)
            return True
        return estimate.add(number, variance, now)

    def _start(self, series: str, metric: Metric, known: float) -> Estimate:
        name = (type(self.said).__name__, self.said.name, series)
        smoothing_s = getattr(self._smoothing, LIKE.get(series, series) if series in METRICS else "f0")
        trust = self._trust if series in METRICS else self._trust_in_the_mix
        self.read_anew.append(series)
        estimate = self._estimates[series] = self._estimator(name, metric, known, smoothing_s, trust)
        return estimate

    def _conclude(self, news: dict[str, Any], now: float) -> None:
        self.heard_at = now
        if news:
            self.said = self.said.updated(news)
            self._reported.update(dict.fromkeys(news))


class NodeMonitor(Monitor[Node]):
    def observe(self, values: Mapping[str, Any], arrival: Arrival) -> bool:
        sample, news = self.in_order(checked_node_sample(values), arrival), dict[str, Any]()
        if sample is None or (not self._take_plain(sample, arrival, news) and sample):
            return False
        self._conclude(news, arrival.now)
        return True


class LinkMonitor(Monitor[Link]):
    def observe(self, sample: Mapping[str, Any], mixed: Admixture | None, arrival: Arrival) -> bool:
        """The sample is checked and in order. Says whether any of it counted. Its counts are the belief's."""
        news, rates, unseen = dict[str, Any](), dict[str, float](), 0.0
        if PLAIN_KEYS.issuperset(sample):
            counted = self._take_plain(sample, arrival, news)
        else:
            plain = {key: value for key, value in sample.items() if key in PLAIN_KEYS and key != "f0"}
            counted = self._take_plain(plain, arrival, news) or not COUNTED_KEYS.isdisjoint(sample)
            if rates := qbers_in(sample):
                self._qbers |= rates
                bell, unseen = state_from(self._qbers, self._configured)
                sample = {**sample, "bell": bell}
            if "f0" in sample or "bell" in sample:
                counted |= self._take_pair(sample, mixed, arrival, news)
        if not counted and sample:
            return False
        if "f0" in sample or "bell" in sample:
            self._qbers = self._qbers if rates else {}
            self._doubt(unseen, arrival.now)
        self._conclude(news, arrival.now)
        return True

    def note_counted(self, bases: Iterable[str], believed: Link, now: float) -> None:
        """A lab may never count in some basis, where the belief only has the config's mix to go by."""
        self._counted.update(bases)
        rates: dict[str, float] = {
            key: rate
            for key, rate in zip(BASES, error_rates(believed.state), strict=True)
            if key in self._counted
        }
        if rates and "f0" not in self._estimates:
            self._doubt(state_from(rates, self._configured)[1], now)

    def _doubt(self, unseen: float, now: float) -> None:
        series = self._estimates.get(_UNSEEN) or (self._start(_UNSEEN, ERROR_SHARE, 0.0) if unseen else None)
        if series and series.add(unseen, 0.0, now):
            self.said = self.said.unchecked({})  # Another object, so that the change is looked at.

    def _take_pair(
        self, sample: Mapping[str, Any], mixed: Admixture | None, arrival: Arrival, news: dict[str, Any]
    ) -> bool:
        """The fidelity has one level. The share of the errors that shows in each basis has one too."""
        link, errors = self.said, read_pair(sample, mixed)
        fidelity = errors.pop("f0")
        if (changed := self._take(METRICS["f0"], *fidelity, arrival)) is None:
            return False
        self.newest.pop("f0", None)
        level = self._estimates["f0"].level
        for basis, usual, share in error_shares(self._configured, errors, level) if errors else ():
            estimate = self._estimates.get(basis) or self._start(basis, ERROR_SHARE, usual)
            changed |= estimate.add(*share, arrival.now)
        if not errors:
            if changed or link.f0 is None:
                news["f0"] = METRICS["f0"].value(level)
        elif level == fidelity.value and mixed is None:
            if sample["bell"] != link.bell:
                news["bell"] = sample["bell"]
        elif changed or link.bell is None:
            shares = {str(key): self._estimates[key].level for key in BASES if key in self._estimates}
            news["bell"] = bell_with(METRICS["f0"].value(level), error_mix(self._configured, shares))
        return True
