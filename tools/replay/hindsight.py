"""The best estimate of each metric that a whole log gives: from the samples after a moment as well as before.

A replay notes each series as the engine takes it. Block by block, the engine's filters find its noise, its
drift and its sudden changes, and a Rauch-Tung-Striebel smoother then gives the levels. Those that are
news wait on disk.
"""

import math
import struct
from array import array
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from apcd.core.engine.estimation import filters
from apcd.core.engine.estimation.filters import Array
from apcd.core.engine.estimation.level import (
    FORESEEN_WITHIN,
    LIKE_THE_USUAL,
    Level,
    Trust,
    odds_of_no_change,
)
from apcd.core.engine.estimation.metrics import METRICS, Metric
from apcd.core.engine.estimation.monitor import Estimate
from apcd.core.kernels.jit import kernel
from apcd.trace_file import Sample

Name = tuple[str, ...]
COUNTED = "Counts"
"""Starts the name of a series of pooled counts."""

_LONGEST_BLOCK, _SHORTEST_BLOCK = 8192, 128  # Short blocks forget the noise, and long ones take memory.
_SAMPLES_OF_ALL_LINKS = 1 << 17  # Bounds the memory of a large network.
_FEWEST_TO_SHOW_NOISE = 8  # Fewer cannot tell noise from change.
_HELD_RUN = 6  # Noise does not repeat a value so often.
_CHANGE_SIGMAS = 4.5  # Noise strays so far once in 150,000 samples.
ODDS_TO_BE_AS_DESCRIBED = 10.0  # At lower odds, a small true offset would be ignored.


class Hindsight:
    """``noting`` is the estimator of a first pass over the log, and ``recalling`` that of a later one."""

    def __init__(self, links: int, file: IO[bytes]) -> None:
        self._block = min(max(_SAMPLES_OF_ALL_LINKS // links, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        self._file = file
        self._series: dict[Name, _Noted] = {}
        self._recalled: dict[Name, _Recalled] = {}

    @property
    def found_noise(self) -> bool:
        return any(series.found_noise for series in self._series.values())

    def noting(
        self, name: Name, metric: Metric, known: float, smoothing_s: float | None, trust: Trust
    ) -> Estimate:
        self._series[name] = _Noted(metric, known, smoothing_s, trust, self._file, self._block)
        return self._series[name]

    def finish(self) -> None:
        for series in self._series.values():
            series.smooth(len(series.samples) // 3)

    def rewind(self) -> None:
        """Before each later pass."""
        self._recalled = {name: _Recalled(one.news(), one.known) for name, one in self._series.items()}

    def recalling(self, name: Name, *_: object) -> Estimate:
        return self._recalled[name]

    def counted(self) -> dict[str, dict[str, Estimate]]:
        """By link, its series of counts. An instrument that spoke more often keeps its metric."""
        found: dict[str, dict[str, Estimate]] = {}
        for (kind, link, key), recalled in self._recalled.items():
            metric = key if key in METRICS else "f0"
            read = self._series.get(("Link", link, metric))
            if kind == COUNTED and not (read and read.count > self._series[kind, link, metric].count):
                found.setdefault(link, {})[key] = recalled
        return found

    def links_with(self, metric: str) -> list[str]:
        return [link for _, link, key in self._series if key == metric]

    def without_repeats(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """For a later pass. Most plain samples of a noisy link change no level, and are left out."""
        series: dict[str, dict[str, _Recalled]] = {}
        for (kind, link, key), recalled in self._recalled.items():
            if kind == "Link":
                series.setdefault(link, {})[key] = recalled
        counted = {link for kind, link, _ in self._recalled if kind == COUNTED}
        plain = {
            link: own for link, own in series.items() if own.keys() <= METRICS.keys() and link not in counted
        }
        is_up: dict[str, bool | None] = {}
        for sample in samples:
            if sample.kind != "link" or (own := plain.get(sample.link)) is None:
                yield sample
                continue
            now, values, up = sample.ts, sample.values, is_up.get(sample.link)
            is_up[sample.link] = values.get("up", up)
            if sample.stamp is not None or is_up[sample.link] != up:
                yield sample
                continue
            for key in values:
                if own[key].news_at <= now if key in own else key != "up":
                    yield sample
                    break


class _Noted(Level):
    """A belief that keeps its samples, three numbers each, until it has two blocks and smooths the older."""

    def __init__(
        self,
        metric: Metric,
        known: float,
        smoothing_s: float | None,
        trust: Trust,
        file: IO[bytes],
        block: int,
    ) -> None:
        super().__init__(metric, known, smoothing_s, trust)
        self.known, self.found_noise = known, False
        self.samples, self.count = array("d"), 0
        self._file, self._block = file, block
        self._places: list[tuple[int, int]] = []

    def add(self, value: float, variance: float | None, now: float) -> bool:
        self.samples.fromlist([value, math.nan if variance is None else variance, now])
        if len(self.samples) == 6 * self._block:
            self.smooth(self._block)
        return Level.add(self, value, variance, now)

    def smooth(self, count: int) -> None:
        values, variances, times = np.array(self.samples[: 3 * count]).reshape(-1, 3).T.copy()
        del self.samples[: 3 * count]
        self.count += count
        levels, sds = smoothed(values, variances, times, self._metric, self.known)
        self.found_noise |= bool(sds.any())
        is_news = np.zeros(count, dtype=bool)
        _mark_news(levels, sds, self._metric.news_sigmas, is_news)
        news = np.stack([times, levels, sds], axis=1)[is_news]
        self._places.append((self._file.seek(0, 2), self._file.write(news.tobytes())))

    def news(self) -> Iterator[tuple[float, float, float]]:
        for start, size in self._places:
            self._file.seek(start)
            yield from struct.iter_unpack("3d", self._file.read(size))
        yield math.inf, 0.0, 0.0


class _Recalled:
    __slots__ = ("_levels", "_next", "level", "news_at", "sd")

    def __init__(self, levels: Iterator[tuple[float, float, float]], known: float) -> None:
        self.level, self.sd, self._levels = known, 0.0, levels
        self.news_at, *self._next = next(levels)

    def add(self, value: float, variance: float | None, now: float) -> bool:
        is_news = self.news_at <= now
        while self.news_at <= now:
            self.level, self.sd = self._next
            self.news_at, *self._next = next(self._levels)
        return is_news


def smoothed(
    values: Array, variances: Array, times: Array, metric: Metric, known: float
) -> tuple[Array, Array]:
    """The level at each sample, and its standard deviation. A variance that was not stated is NaN."""
    levels, sds = values.copy(), np.zeros(len(values))
    noisy = np.flatnonzero((variances > 0.0) | (np.isnan(variances) & ~_is_exact(values)))
    stated = variances[noisy][variances[noisy] > 0.0]
    unit = float(np.median(stated)) if 2 * len(stated) > len(noisy) else 0.0
    if not unit and len(noisy) < _FEWEST_TO_SHOW_NOISE:
        return levels, sds
    values, gaps = values[noisy], np.diff(times[noisy], prepend=times[noisy[0]])
    gap_s = float(gaps.sum()) / max(len(gaps) - 1, 1)
    steps = np.maximum(gaps / (gap_s or 1.0) - 1.0, 1.0)
    own = np.nan_to_num(variances[noisy], nan=unit)
    variances = np.clip(unit, own / LIKE_THE_USUAL, own * LIKE_THE_USUAL) if unit else np.ones(len(own))
    bank, starts = filters.new_bank(values[0], variances[0]), np.zeros(len(values))
    filters.update_all(
        bank, values[1:], variances[1:], unit, steps[1:], metric.usual_drift(gap_s), starts[1:]
    )
    if not unit and filters.finds_no_noise(bank):
        return levels, sds
    noise, drift = filters.noise_and_drift(bank)
    found = _between_changes(values, noise * variances, drift * steps, starts)
    end = int(np.argmax(starts)) or None
    _allow_for_no_change(found[:, :end], values[:end], noise * variances[:end], known, metric)
    levels[noisy], sds[noisy] = found[0], np.sqrt(found[1])
    return levels, sds


def _is_exact(values: Array) -> np.typing.NDArray[np.bool_]:
    """As the engine has it: values that are set or computed repeat, or keep their slope."""
    steps = np.abs(np.diff(values))
    near = FORESEEN_WITHIN * steps[:-1]
    if 2 * np.sum((steps[1:] <= near) | (np.abs(np.diff(steps)) <= near)) > len(values) - 2:
        return np.ones(len(values), dtype=bool)
    runs = np.concatenate([[0], np.cumsum(steps > 0.0)])
    return np.asarray(np.bincount(runs)[runs] >= _HELD_RUN)


def _between_changes(values: Array, noises: Array, walks: Array, starts: Array) -> Array:
    """Levels and variances. ``starts`` loses the sudden changes that the later samples do not bear out."""
    found = np.empty((2, len(values)))
    while True:
        _smooth(values, noises, np.where(starts > 0.0, math.inf, walks), found)
        at = np.flatnonzero(starts)
        jumps = (found[0, at] - found[0, at - 1]) ** 2 / (found[1, at] + found[1, at - 1] + walks[at])
        if not len(doubtful := at[jumps < _CHANGE_SIGMAS**2]):
            return found
        starts[doubtful] = 0.0


def _allow_for_no_change(found: Array, values: Array, noises: Array, known: float, metric: Metric) -> None:
    """For the samples before the first sudden change, if their level never strays from the config's."""
    if np.all((found[0] - known) ** 2 < _CHANGE_SIGMAS**2 * found[1]):
        mean, variance = float(np.average(values, weights=1.0 / noises)), 1.0 / float(np.sum(1.0 / noises))
        if odds_of_no_change(mean - known, variance, metric) > ODDS_TO_BE_AS_DESCRIBED:
            found[0], found[1] = known, variance


@kernel
def _smooth(values: Array, noises: Array, walks: Array, found: Array) -> None:
    """``walks`` are the variances that the level gains before each sample, infinite at a sudden change."""
    found[0, 0], found[1, 0] = values[0], noises[0]
    for i in range(1, len(values)):
        gain = 1.0 / (1.0 + noises[i] / (found[1, i - 1] + walks[i]))
        found[0, i] = found[0, i - 1] + gain * (values[i] - found[0, i - 1])
        found[1, i] = gain * noises[i]
    for i in range(len(values) - 2, -1, -1):
        pull = found[1, i] / (found[1, i] + walks[i + 1])
        found[0, i] += pull * (found[0, i + 1] - found[0, i])
        found[1, i] = (1.0 - pull) * found[1, i] + pull * pull * found[1, i + 1]


@kernel
def _mark_news(levels: Array, sds: Array, sigmas: float, is_news: np.typing.NDArray[np.bool_]) -> None:
    """As a belief does, a level stands still until it is out by enough to matter."""
    level = sd = math.nan
    for i in range(len(levels)):
        if not (abs(levels[i] - level) <= sigmas * sds[i] and 0.5 * sds[i] <= sd <= 2.0 * sds[i]):
            is_news[i], level, sd = True, levels[i], sds[i]
