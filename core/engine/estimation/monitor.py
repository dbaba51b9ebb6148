"""What the engine believes of one link or node."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from apcd.core.engine.estimation.belief import Belief, SavedBelief, Trust
from apcd.core.engine.estimation.counts import (
    BASES,
    ENOUGH_HERALDS,
    Measured,
    bell_with,
    contrast,
    counted_loss,
)
from apcd.core.engine.estimation.metrics import ERROR_SHARE, METRICS, Metric
from apcd.core.engine.estimation.sample import (
    METRIC_OF,
    PLAIN_KEYS,
    alpha_of,
    checked_node_sample,
    checked_sample,
    error_mix,
    fidelity_from,
    raw_pair,
)
from apcd.core.engine.estimation.senders import Senders
from apcd.core.engine.policy import Smoothing
from apcd.core.network.link import Link
from apcd.core.network.node import Node

Hardware = TypeVar("Hardware", Link, Node)

_LEAST_DISAGREEMENT = 0.1  # Of a metric's typical spread.
_LEAST_ERRORS = 1e-3
_NO_ERRORS = 1e-9


class Estimate(Protocol):
    """A ``Belief``, or in a replay what takes its place."""

    level: float
    sd: float

    def add(self, value: float, variance: float | None, now: float) -> bool: ...


Estimator = Callable[[tuple[str, ...], Metric, float, float | None, Trust], Estimate]
"""Makes the estimate of one series, from its name and the arguments of a ``Belief``."""


def believe(
    _: tuple[str, ...], metric: Metric, known: float, smoothing_s: float | None, trust: Trust
) -> Estimate:
    return Belief(metric, known, smoothing_s, trust)


class Arrival(NamedTuple):
    """How a sample came. ``ts`` is the sender's stamp, and ``wall`` the present on its clock."""

    now: float
    ts: float | None = None
    wall: float | None = None
    sender: Hashable = None


class Monitor(Generic[Hardware]):
    """``believed`` is replaced by another object whenever a belief changes, and only then."""

    def __init__(
        self, configured: Hardware, smoothing: Smoothing, estimator: Estimator, trust: Trust
    ) -> None:
        self.believed: Hardware = configured
        self.heard_at: float | None = None
        self.senders = Senders()
        self.newest: dict[str, float] = {}
        """The last sample of each metric that comes as a plain number, believed or not."""
        self.usual_t2_s: float | None = None
        """Where the config gives a node no lifetime of its own, that of its links."""
        self._configured: Hardware = configured
        self._smoothing = smoothing
        self._estimator, self._trust = estimator, trust
        self._trust_in_the_mix = Trust()  # A mix of errors outlasts a drift in their size.
        self._estimates: dict[str, Estimate] = {}
        self._reported: dict[str, None] = {}

    @property
    def reported(self) -> dict[str, Any]:
        """The believed values that came from telemetry."""
        return {key: value for key in self._reported if (value := getattr(self.believed, key)) is not None}

    @property
    def doubts(self) -> dict[str, float]:
        """The standard deviation of each metric's number, where it has one."""
        return {key: one.sd for key, one in self._estimates.items() if one.sd}

    def restore(self, values: Mapping[str, Any], stamps: Mapping[str, float]) -> None:
        self.believed = self.believed.updated(values)
        self._reported.update(dict.fromkeys(values))
        self.senders.restore(stamps)
        for key in values:
            for series in ("f0", *BASES) if key in ("f0", "bell") else (key,):
                self._estimates.pop(series, None)
                self.newest.pop(series, None)

    def saved_beliefs(self, wall_offset: float) -> dict[str, SavedBelief]:
        return {
            key: one.saved(wall_offset) for key, one in self._estimates.items() if isinstance(one, Belief)
        }

    def restore_beliefs(self, saved: Mapping[str, SavedBelief], wall_offset: float) -> None:
        """After ``restore``. Only the metrics that it brought back get theirs."""
        metrics = {METRIC_OF.get(key, key) for key in self._reported}
        for series, one in saved.items():
            if ("f0" if series in BASES else series) in metrics:
                estimate = self._start(series, METRICS.get(series, ERROR_SHARE), 0.0)
                assert isinstance(estimate, Belief)
                estimate.restore(one, wall_offset)

    def reconfigure(self, configured: Hardware, smoothing: Smoothing) -> None:
        """Put what telemetry reported on top of newly configured values."""
        if configured.t2_s != self._configured.t2_s:
            self.senders.forget_t2()
        self.believed, self._configured = configured.updated(self.reported), configured
        if smoothing != self._smoothing:
            self._smoothing = smoothing
            self._estimates = {}

    def _in_order(self, sample: dict[str, Any], arrival: Arrival) -> dict[str, Any] | None:
        """The part of the sample that is newer than what is held, or None if all of it is late."""
        metrics = {METRIC_OF.get(key, key) for key in sample if key != "alpha"}
        fresh = self.senders.newer(metrics, arrival.ts, arrival.wall, arrival.now)
        if len(fresh) == len(metrics):
            return sample
        return {key: value for key, value in sample.items() if METRIC_OF.get(key, key) in fresh} or None

    def _take_plain(self, sample: Mapping[str, Any], arrival: Arrival, news: dict[str, Any]) -> bool:
        """Put the values that change in ``news``, and say whether any value counted."""
        counted = False
        for key, value in sample.items():
            if key == "up":
                counted, self._reported[key] = True, None
                if value != getattr(self.believed, key):
                    news[key] = value
            elif key != "t2_s" or self.senders.admits_t2(value, self._configured.t2_s or self.usual_t2_s):
                metric = METRICS[key]
                number = metric.number(value)
                if (changed := self._take(metric, number, None, arrival)) is None:
                    continue
                counted, self.newest[key] = True, value
                if changed or key not in self._reported or getattr(self.believed, key) is None:
                    level = self._estimates[key].level
                    news[key] = value if level == number else metric.value(level)
        return counted

    def _take(self, metric: Metric, number: float, variance: float | None, arrival: Arrival) -> bool | None:
        """Whether the belief changes, or None if the value does not count."""
        key, now = metric.key, arrival.now
        if not self.senders.admits(key, number, now, arrival.sender, _LEAST_DISAGREEMENT * metric.spread):
            return None
        if (estimate := self._estimates.get(key)) is None:
            known = metric.read(self.believed)
            self._start(key, metric, number if known is None else known).add(number, variance, now)
            return True
        return estimate.add(number, variance, now)

    def _start(self, series: str, metric: Metric, known: float) -> Estimate:
        name = (type(self.believed).__name__, self.believed.name, series)
        smoothing_s = getattr(self._smoothing, series if series in METRICS else "f0")
        trust = self._trust if series in METRICS else self._trust_in_the_mix
        estimate = self._estimates[series] = self._estimator(name, metric, known, smoothing_s, trust)
        return estimate

    def _conclude(self, news: dict[str, Any], now: float) -> None:
        self.heard_at = now
        if news:
            self.believed = self.believed.updated(news)
            self._reported.update(dict.fromkeys(news))


class NodeMonitor(Monitor[Node]):
    def observe(self, values: Mapping[str, Any], arrival: Arrival) -> bool:
        sample, news = self._in_order(checked_node_sample(values), arrival), dict[str, Any]()
        if sample is None or (not self._take_plain(sample, arrival, news) and sample):
            return False
        self._conclude(news, arrival.now)
        return True


class LinkMonitor(Monitor[Link]):
    _pooled: tuple[int, int, float | None] = (0, 0, None)
    """Attempts and heralds that are too few to judge yet, and their ``alpha``."""
    _herald_chance: float | None = None
    _bases: frozenset[str] = frozenset()
    """Those that are being counted. ``_waiting`` has the error rates of a round that is not whole yet."""
    _waiting: dict[str, Measured] | None = None

    def observe(self, values: Mapping[str, Any], arrival: Arrival) -> bool:
        """Take what is newer than the values held, and say whether any of it counted."""
        sample: dict[str, Any] | None = checked_sample(values)
        assert sample is not None
        is_plain, alpha = PLAIN_KEYS.issuperset(sample), None
        if not is_plain:  # All that can refuse a sample comes before anything changes.
            alpha = alpha_of(self.believed, sample)
            if "counts" in sample:
                contrast(*map(self.believed.at, self.believed.nodes))
        if (sample := self._in_order(sample, arrival)) is None:
            return False
        news: dict[str, Any] = {}
        if is_plain:
            counted = self._take_plain(sample, arrival, news)
        else:
            plain = {key: value for key, value in sample.items() if key in PLAIN_KEYS and key != "f0"}
            counted = self._take_plain(plain, arrival, news)
            counted |= "heralds" in sample and self._take_heralds(sample, alpha, arrival, news)
            counted |= self._take_pair(sample, alpha, arrival, news)
        if not counted and sample:
            return False
        self._conclude(news, arrival.now)
        return True

    def _take_heralds(
        self, sample: Mapping[str, Any], alpha: float | None, arrival: Arrival, news: dict[str, Any]
    ) -> bool:
        """A few heralds say little, and their logarithm is biased, so they wait for more."""
        attempts, heralds, _ = self._pooled if self._pooled[2] == alpha else (0, 0, alpha)
        attempts, heralds = attempts + sample["attempts"], heralds + sample["heralds"]
        expected = attempts * (self._herald_chance or self._configured.attempt_success)
        if max(heralds, expected) < ENOUGH_HERALDS:
            self._pooled = (attempts, heralds, alpha)
            return True
        self._pooled, self._herald_chance = (0, 0, alpha), (heralds + 0.5) / attempts
        self.newest.pop("loss_db", None)
        metric = METRICS["loss_db"]
        changed = self._take(metric, *counted_loss(self.believed, attempts, heralds, alpha), arrival)
        if changed:
            news["loss_db"] = metric.value(self._estimates["loss_db"].level)
        return changed is not None

    def _take_pair(
        self, sample: Mapping[str, Any], alpha: float | None, arrival: Arrival, news: dict[str, Any]
    ) -> bool:
        """The fidelity has one belief. The share of the errors that shows in each basis has one too."""
        link = self.believed.updated(news) if alpha and "loss_db" in news else self.believed
        errors = raw_pair(link, sample, alpha)
        if "counts" in sample:
            errors = self._whole_round(errors)
        fidelity = errors.pop("f0", None) or (fidelity_from(errors, self._usual_shares()) if errors else None)
        if fidelity is None:
            return "counts" in sample
        if (changed := self._take(METRICS["f0"], *fidelity, arrival)) is None:
            return False
        self.newest.pop("f0", None)
        level = self._estimates["f0"].level
        changed |= self._take_shares(errors, level, arrival.now)
        if not errors:
            if changed or link.f0 is None:
                news["f0"] = METRICS["f0"].value(level)
        elif level == fidelity.value and "bell" in sample and alpha is None:
            if sample["bell"] != link.bell:
                news["bell"] = sample["bell"]
        elif changed or link.bell is None:
            news["bell"] = bell_with(METRICS["f0"].value(level), self._mix())
        return True

    def _whole_round(self, errors: dict[str, Measured]) -> dict[str, Measured]:
        """Bases that take turns wait for each other. One that comes twice ends the round early."""
        waiting = self._waiting or {}
        self._bases = frozenset(errors if waiting.keys() & errors.keys() else self._bases) | {
            *waiting,
            *errors,
        }
        joined = waiting | errors
        self._waiting = None if joined.keys() == self._bases else joined
        return {} if self._waiting else joined

    def _take_shares(self, errors: Mapping[str, Measured], fidelity: float, now: float) -> bool:
        """Unlike error rates, their shares stay the same while only the fidelity drifts."""
        if len(errors) < 2:
            return False
        shares: dict[str, float] = dict(zip(BASES, self._usual_shares(), strict=True))
        total = sum(one.value for one in errors.values()) / sum(shares[basis] for basis in errors)
        believed, changed = max(2.0 * (1.0 - fidelity), _LEAST_ERRORS), False
        for basis, (rate, variance) in errors.items():
            estimate = self._estimates.get(basis) or self._start(basis, ERROR_SHARE, shares[basis])
            measured = shares[basis] + (rate - shares[basis] * total) / believed
            changed |= estimate.add(measured, variance and variance / believed**2, now)
        return changed

    def _usual_shares(self) -> list[float]:
        mix = [max(rate, _NO_ERRORS) for rate in error_mix(self._configured, {})]
        return [rate / sum(mix) for rate in mix]

    def _mix(self) -> list[float]:
        shares: dict[str, float] = {key: one.level for key, one in self._estimates.items() if key in BASES}
        return error_mix(self._configured, shares)
