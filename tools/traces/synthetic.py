"""Seeded synthetic telemetry.

Each link has three hidden strains, on its fidelity, its loss and its memory. A strain is the sum of
a mean-reverting random walk, a daily sine and a level that jumps now and then. It scales the
configured infidelity, transmittance or T2 by ``exp(strain)``, so that 0.2 means about 20% worse.
"""

import math
import random
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from apcd.core.belief.counts import BASES, Admixture, admixture, contrast, error_rates
from apcd.core.network.checked import Checked, PositiveSeconds, Seconds
from apcd.core.network.link import MAX_LOSS_DB, Link
from apcd.errors import InputError
from apcd.trace_file import Sample

DEFAULT_START = 1767225600.0  # 2026-01-01T00:00:00Z: fixed, so that a seed gives one trace.

_DB_PER_STRAIN = 10 / math.log(10)
_LEAST_T2_S = 1e-15  # T2 must stay above 0.
_WORST_INFIDELITY = 0.75  # That of a wholly mixed pair.
_LEAST_INFIDELITY = 1e-3  # A perfect link would have nothing to scale.

Strain = Annotated[float, Meta(ge=0, le=3)]
PerDay = Annotated[float, Meta(ge=0, le=1e6)]


class Scenario(Checked, frozen=True, kw_only=True):
    """What happens to the links. Zero turns an effect off."""

    seed: int = 0
    duration_s: Seconds | None = 86400.0
    """None never ends."""
    interval_s: PositiveSeconds = 10.0
    """Between two samples of one link."""
    drift: Strain = 0.2
    """The standard deviation of the random walk."""
    drift_time_s: PositiveSeconds = 7200.0
    """How long the random walk remembers."""
    daily: Strain = 0.2
    """The amplitude of the daily cycle."""
    day_s: PositiveSeconds = 86400.0
    """The length of a day, for the cycle, the steps and the outages."""
    steps_per_day: PerDay = 2.0
    step: Strain = 0.25
    """The standard deviation of the level that a step jumps to."""
    outages_per_day: PerDay = 1.0
    outage_s: PositiveSeconds = 600.0
    """The mean length of an outage."""
    noise: Annotated[float, Meta(ge=0, le=0.5)] = 0.002
    """The standard error of a measured fidelity. Transmittance and T2 get ten times this, relatively."""
    shots: Annotated[int, Meta(ge=0, le=10**9)] = 0
    """If not 0, the fidelity has the shot noise of this many pairs in place of ``noise``."""
    counts: bool = False
    """Those pairs are given as counts in three bases, and not as a fidelity."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.counts and self.shots < len(BASES):
            raise InputError("counts need shots, at least one for each of the three bases")


def generate(links: Iterable[Link], scenario: Scenario, start: float = DEFAULT_START) -> Iterator[Sample]:
    """One sample per link and interval, in time order. ``values`` are measured, ``truth`` is exact."""
    sources = [_DriftingLink(link, scenario) for link in links]
    for tick in count():
        elapsed = tick * scenario.interval_s
        if scenario.duration_s is not None and elapsed > scenario.duration_s * (1 + 1e-12):
            return
        for source in sources:
            yield source.sample(start, elapsed)


def _chance(per_day: float, scenario: Scenario) -> float:
    return -math.expm1(-per_day * scenario.interval_s / scenario.day_s)


class _Strain:
    def __init__(self, scenario: Scenario, seed: str, phase: float) -> None:
        self._scenario = scenario
        self._random = random.Random(seed)
        self._phase = phase
        self._memory = math.exp(-scenario.interval_s / scenario.drift_time_s)
        self._kick = scenario.drift * math.sqrt(1 - self._memory**2)
        self._step_chance = _chance(scenario.steps_per_day, scenario)
        self._walk = self._level = 0.0

    def advance(self, elapsed: float) -> float:
        scenario = self._scenario
        cycle = scenario.daily * math.sin(math.tau * elapsed / scenario.day_s + self._phase)
        strain = self._walk + self._level + cycle
        self._walk = self._walk * self._memory + self._random.gauss(0, self._kick)
        if self._random.random() < self._step_chance:
            self._level = self._random.gauss(0, scenario.step)
        return strain


class _DriftingLink:
    """Has random streams of its own, so that adding a link or changing the noise leaves the rest alone."""

    def __init__(self, link: Link, scenario: Scenario) -> None:
        seed = f"{scenario.seed}/{link.name}"
        self._link = link
        self._noise = scenario.noise
        self._meter = random.Random(f"{seed}/noise")
        self._shots, self._as_counts = scenario.shots, scenario.counts
        self._counter = np.random.default_rng(random.Random(f"{seed}/shots").getrandbits(64))
        self._fate = random.Random(f"{seed}/outages")
        phase = self._fate.uniform(-0.5, 0.5)  # The links of one site see nearly the same day.
        self._strains = [_Strain(scenario, f"{seed}/{what}", phase) for what in ("pair", "loss", "t2")]
        self._fail_chance = _chance(scenario.outages_per_day, scenario)
        self._repair_chance = -math.expm1(-scenario.interval_s / scenario.outage_s)
        self._up = True

    def sample(self, start: float, elapsed: float) -> Sample:
        pair, loss, memory = [strain.advance(elapsed) for strain in self._strains]
        truth: dict[str, Any] = {"up": False}
        measured = dict(truth)
        if self._up:
            infidelity = max(1 - self._link.state[0], _LEAST_INFIDELITY) * math.exp(pair)
            truth = self._values(infidelity, loss, memory)
            error, noise = self._meter.gauss, self._noise
            measured = self._values(
                error(infidelity, noise), error(loss, 10 * noise), error(memory, 10 * noise)
            )
            if self._shots:
                state = self._link.updated(truth)
                measured = self._counted(state) | {
                    key: measured[key] for key in measured if key not in ("f0", "bell")
                }
        if self._fate.random() < (self._fail_chance if self._up else self._repair_chance):
            self._up = not self._up
        return Sample(round(start + elapsed, 6), self._link.name, measured, truth=truth)

    def _counted(self, link: Link) -> dict[str, Any]:
        """A single-click link is counted at the least of its ``alpha``."""
        if not self._as_counts:
            return {"f0": int(self._counter.binomial(self._shots, link.state[0])) / self._shots}
        mixed = admixture(link, link.alpha[0]) if link.alpha else Admixture()
        state = [mixed.kept * own + added for own, added in zip(link.state, mixed.weights, strict=True)]
        total, left, counts = self._shots // len(BASES), contrast(*map(link.at, link.nodes)), {}
        for basis, rate in zip(BASES, error_rates(state), strict=True):
            wrong = int(
                self._counter.binomial(
                    total, 0.5 - (0.5 - rate) * left * (link.phase_locked or basis == "zz")
                )
            )
            counts[basis] = [wrong if basis == "yy" else total - wrong, total]
        return {"counts": counts} | ({"alpha": link.alpha[0]} if link.alpha else {})

    def _values(self, infidelity: float, loss: float, memory: float) -> dict[str, Any]:
        link = self._link
        values = _raw_pair(link, min(max(infidelity, 0.0), _WORST_INFIDELITY))
        values["loss_db"] = round(min(max(link.total_loss_db + _DB_PER_STRAIN * loss, 0.0), MAX_LOSS_DB), 4)
        if math.isfinite(link.t2_s):
            values["t2_s"] = float(f"{max(link.t2_s * math.exp(-memory), _LEAST_T2_S):.5g}")
        values["up"] = True
        return values


def _raw_pair(link: Link, infidelity: float) -> dict[str, Any]:
    """A link given by Bell weights keeps the proportions of its errors."""
    fidelity = round(1 - infidelity, 6)
    if link.bell is None or (total := sum(link.bell[1:])) == 0:
        return {"f0": fidelity}
    return {"bell": [fidelity, *(round(infidelity * weight / total, 6) for weight in link.bell[1:])]}
