"""What the engine knows about one link."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from apcd.core.engine.estimation.estimator import Estimator
from apcd.core.engine.estimation.metrics import METRICS, natural
from apcd.core.engine.policy import Smoothing
from apcd.core.network.link import Link

_CLOCK_SKEW_S = 1.0
_RAW_SIGMAS = 3.0


class LinkStatus(NamedTuple):
    link: Link
    """The newest values."""
    reported: dict[str, Any]
    """Those of them that came from telemetry."""
    stamps: dict[str, float]
    """The newest ``ts`` of each."""
    silent_s: float | None
    """None if nothing was heard since the start."""
    stale: bool


class Reading(NamedTuple):
    """A link at one moment, safe to hand to another thread."""

    link: Link
    estimates: dict[str, tuple[float, float]]
    """Level and noise of each metric whose newest value is not simply believed."""


class LinkMonitor:
    def __init__(self, link: Link, smoothing: Smoothing) -> None:
        self.link = link
        self.heard_at: float | None = None
        self._smoothing = smoothing
        self._stamps: dict[str, float] = {}
        self._early_stamps: dict[str, float] = {}
        self._estimators: dict[str, Estimator] = {}
        self._reported: dict[str, None] = {}

    def observe(self, values: Mapping[str, Any], now: float, ts: float | None, wall: float | None) -> bool:
        """Take the values that are newer than those held, and say whether there were any."""
        link = self.link.updated(values)
        if ts is not None and values:
            fresh = self._newer(values, ts, math.inf if wall is None else wall + _CLOCK_SKEW_S)
            if not fresh:
                return False
            if len(fresh) < len(values):
                values = {key: values[key] for key in fresh}
                link = self.link.updated(values)
        self.link = link
        for key in values:
            self._reported[key] = None
            if key != "up":
                self._estimate("f0" if key == "bell" else key, now)
        self.heard_at = now
        return True

    def _newer(self, values: Mapping[str, Any], ts: float, horizon: float) -> list[str]:
        """Metrics are ordered one by one, because different instruments report them.

        A stamp from the future may be a mistake, so it can only outdate stamps just before its own.
        """
        stamps, until = (self._stamps, horizon) if ts <= horizon else (self._early_stamps, ts + _CLOCK_SKEW_S)
        fresh = []
        for key in values:
            metric = "f0" if key == "bell" else key
            if not ts <= stamps.get(metric, -math.inf) <= until:
                stamps[metric] = ts
                fresh.append(key)
        return fresh

    def _estimate(self, key: str, now: float) -> None:
        if estimator := self._estimators.get(key):
            estimator.add(METRICS[key].read(self.link), now)
        else:
            metric, constant_s = METRICS[key], getattr(self._smoothing, key)
            self._estimators[key] = Estimator(metric.read(self.link), now, metric.largest_noise, constant_s)

    def restore(self, values: Mapping[str, Any], stamps: Mapping[str, float]) -> None:
        self.link = self.link.updated(values)
        self._reported.update(dict.fromkeys(values))
        self._stamps.update(stamps)

    def reconfigure(self, link: Link, smoothing: Smoothing) -> None:
        """Put what telemetry reported on top of newly configured values."""
        self.link = link.updated(self._reported_values())
        if smoothing != self._smoothing:
            self._smoothing = smoothing
            self._estimators = {}

    def _reported_values(self) -> dict[str, Any]:
        return {key: value for key in self._reported if (value := getattr(self.link, key)) is not None}

    def status(self, now: float, stale: bool) -> LinkStatus:
        silent_s = None if self.heard_at is None else now - self.heard_at
        return LinkStatus(self.link, self._reported_values(), dict(self._stamps), silent_s, stale)

    def reading(self, now: float) -> Reading:
        estimators = self._estimators.items()
        return Reading(self.link, {key: (e.level, e.noise) for key, e in estimators if now < e.quiet_at})

    def next_quiet(self, now: float) -> float:
        """When silence will next make a doubted value believed."""
        return min([e.quiet_at for e in self._estimators.values() if now < e.quiet_at], default=math.inf)

    def movement(self, then: Reading, now: float, limits: Mapping[str, float], *, raw: bool) -> str | None:
        """What has crossed its threshold since ``then``, in words. ``raw`` looks at the newest values."""
        link = self.link
        if link.up != then.link.up:
            return f"{link.name} is {'up' if link.up else 'down'}"
        for key, estimator in self._estimators.items():
            before, noise_then = then.estimates.get(key) or (METRICS[key].read(then.link), 0.0)
            limit, noise = limits[key], estimator.noise if now < estimator.quiet_at else 0.0
            if raw or now >= estimator.quiet_at:
                level, limit = (
                    METRICS[key].read(link),
                    max(limit, (METRICS[key].sigmas + _RAW_SIGMAS) * noise),
                )
                before = METRICS[key].read(then.link) if raw else before
            else:
                level, limit = estimator.level, max(limit, METRICS[key].sigmas * noise)
            if abs(level - before) > limit:
                return f"{link.name} {key} went from {natural(key, before):.4g} to {natural(key, level):.4g}"
            if noise_then > limits[key] / 2 and noise < noise_then / 2:
                return f"{link.name} {key} has steadied"
        if link.bell is not then.link.bell and self._errors_shifted(then.link, limits["f0"]):
            return f"{link.name} has another mix of errors"
        return None

    def _errors_shifted(self, then: Link, limit: float) -> bool:
        now, before = self.link.state, then.state
        scale = (1.0 - now[0]) / (1.0 - before[0]) if before[0] < 1.0 else 0.0
        if estimator := self._estimators.get("f0"):
            limit = max(limit, 3.0 * estimator.noise)
        return any(abs(a - b * scale) > limit for a, b in zip(now[1:], before[1:], strict=True))
