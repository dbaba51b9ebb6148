"""Three passes over a log: the daemons decide, the fixed plans are chosen, and every policy is scored.

A log with counts gets one more, after the first, for what they show beyond its series.
"""

import math
import pickle
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from operator import attrgetter
from typing import IO, Protocol

from msgspec import structs

from apcd.config import Config
from apcd.core.engine.decision import Decision
from apcd.core.engine.estimation.monitor import believe
from apcd.core.engine.estimation.sample import COUNTED_KEYS, checked_sample
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.honours import beyond_paper_model
from apcd.core.models.requests import AnyRequest
from apcd.core.network.request import PathRequest
from apcd.errors import InputError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.tools.replay.baselines import ALWAYS_ON, UNPURIFIED, Oracle, fixed_plans, static_recipes
from apcd.tools.replay.bins import Bins
from apcd.tools.replay.frozen import Candidates
from apcd.tools.replay.hindsight import Hindsight
from apcd.tools.replay.history import History
from apcd.tools.replay.pools import Pools
from apcd.tools.replay.remainder import learn_remainder
from apcd.tools.replay.result import (
    ADAPTIVE,
    FROZEN,
    ORACLE,
    PAPER,
    POLICIES,
    STATIC,
    ReplayResult,
    RequestResult,
    policies_named,
)
from apcd.tools.replay.scoreboard import Scoreboard
from apcd.tools.replay.virtual_daemon import VirtualDaemon
from apcd.tools.replay.world import Learnt, World, true_values
from apcd.trace_file import Sample

_MOST_BINS = 600  # About one for each pixel of a report's chart.
_LEAST_BINS = 20  # Fewer would show no course.
_BINS_OF_ALL_REQUESTS = 20_000  # Bounds the memory and the exports of a large network.
_SAMPLES_PER_PROGRESS = 100  # Telling the bar of each would slow the replay.

_Change = tuple[float, str, list[AnyPlan]]
"""When a policy took which plans."""


class Samples(Protocol):
    """Samples in time order, such as a ``Log``."""

    @property
    def start(self) -> float: ...
    @property
    def end(self) -> float: ...
    def __iter__(self) -> Iterator[Sample]: ...


def replay(
    config: Config,
    log: Samples,
    policies: Collection[str] = POLICIES,
    *,
    truth: bool = False,
    progress: Callable[[float], None] = lambda samples: None,
) -> ReplayResult:
    """Score ``adaptive`` and the other policies named, on the best estimate of the links that the log gives.

    With ``truth``, the scores and the oracle use a synthetic trace's values before measurement noise.
    """
    policies = policies_named(policies)
    if not config.requests:
        raise InputError("there is nothing to replay: the config needs a [[path]], [[ghz]] or [[cv]] table")
    parts = max(_LEAST_BINS, min(_MOST_BINS, _BINS_OF_ALL_REQUESTS // len(config.requests)))
    history = History(config)
    with tempfile.TemporaryFile() as levels, tempfile.TemporaryFile() as changes:
        hindsight = Hindsight(len(config.network.links), levels)
        judge = None if truth else hindsight
        deciding = _Deciding(config, log, policies, judge, history, changes)
        for now, moment in groupby(_half_done(log, progress), attrgetter("ts")):
            deciding.play(now, moment)
        for pools in deciding.pools.values():
            pools.finish()
        hindsight.finish()
        bins, fixed, learnt = Bins(log.start, log.end, parts), list[_Change](), Learnt()
        if deciding.has_counts:
            learnt = learn_remainder(config, log, World(config, judge, []))
        if FROZEN in policies or STATIC in policies:
            world = World(config, judge, learnt)
            kept = deciding.candidates.best(
                hindsight.without_repeats(log), world, lambda: Scoreboard(config, bins, world)
            )
            fixed = [(log.start, name, plans) for name, plans in fixed_plans(kept, config, policies)]
        scoring = _Scoring(
            config, bins, policies, World(config, judge, learnt), history, chain(fixed, _read(changes))
        )
        for now, moment in groupby(hindsight.without_repeats(_half_done(log, progress)), attrgetter("ts")):
            scoring.play(now, moment)
        scoring.play(log.end, ())
    return ReplayResult(
        start=log.start,
        end=log.end,
        samples=deciding.samples,
        bins=parts,
        truth=truth,
        requests={request.name: scoring.result(request) for request in config.requests},
        estimated=hindsight.found_noise or bool(learnt),
    )


def _half_done(samples: Iterable[Sample], progress: Callable[[float], None]) -> Iterator[Sample]:
    """The first pass and the last each count for half. The second is quick."""
    for count, sample in enumerate(samples, 1):
        if not count % _SAMPLES_PER_PROGRESS:
            progress(_SAMPLES_PER_PROGRESS / 2)
        yield sample


class _Deciding:
    """Writes each policy's changes of plan to a file. The oracle's come later, since it knows the truth."""

    def __init__(
        self,
        config: Config,
        log: Samples,
        policies: Collection[str],
        hindsight: Hindsight | None,
        history: History,
        changes: IO[bytes],
    ) -> None:
        self._config, self._history, self._changes, start = config, history, changes, log.start
        self._hindsight, self.pools, self.has_counts = hindsight, dict[str, Pools](), False
        self._daemons = {ADAPTIVE: VirtualDaemon(config, start, hindsight.noting if hindsight else believe)}
        if PAPER in policies and not beyond_paper_model(config.network):
            # The paper's model has no circuit noise, even if the config names it.
            by_paper = replace(
                config, planner=structs.replace(config.planner, model="paper", gate_noise="lumped")
            )
            # Reports are of the recorded steps, which the paper's model may not be able to rate.
            self._daemons[PAPER] = VirtualDaemon(by_paper, start, takes_reports=False)
        self.candidates, self.samples = Candidates(start, log.end), 0
        for name, daemon in self._daemons.items():
            self._write(start, name, daemon.settle(start))

    def play(self, now: float, samples: Iterable[Sample]) -> None:
        """Run up to ``now``, and take the samples of that instant together."""
        daemons = self._daemons.items()
        timed = [(time, name, made) for name, one in daemons for time, made in one.idle_until(now)]
        for change in sorted(timed, key=lambda change: change[0]):
            self._write(*change)
        self.candidates.note(self._daemons[ADAPTIVE].engine, now)
        for sample in samples:
            self.samples += 1
            if not self._hindsight and sample.kind != "path":
                true_values(sample)
            for name, daemon in daemons:
                is_counted = daemon.observe(sample) and name == ADAPTIVE
                if is_counted and (sample.kind == "path" or not COUNTED_KEYS.isdisjoint(sample.values)):
                    self._note_counts(sample, daemon)
        for name, daemon in daemons:
            if decisions := daemon.settle(now):
                self._write(now, name, decisions)

    def _note_counts(self, sample: Sample, daemon: VirtualDaemon) -> None:
        name, self.has_counts = sample.link, bool(self._hindsight)
        if self._hindsight and sample.kind == "link":
            if name not in self.pools:
                self.pools[name] = Pools(self._config.network.links[name], self._hindsight)
            self.pools[name].take(
                checked_sample(sample.values), daemon.engine.telemetry.belief.said[name], sample.ts
            )

    def _write(self, now: float, policy: str, decisions: list[Decision]) -> None:
        if new := [decision for decision in decisions if decision.changed]:
            pickle.dump((now, policy, [decision.plan for decision in new]), self._changes)
            if policy == ADAPTIVE:
                self._history.add(now, new)


def _read(changes: IO[bytes]) -> Iterator[_Change]:
    end = changes.tell()
    changes.seek(0)
    while changes.tell() < end:
        yield pickle.load(changes)
    yield math.inf, "", []


class _Scoring:
    def __init__(
        self,
        config: Config,
        bins: Bins,
        policies: Collection[str],
        world: World,
        history: History,
        changes: Iterator[_Change],
    ) -> None:
        self._world, self._history, self._changes = world, history, changes
        self._next = next(changes)
        names = [ADAPTIVE, *[name for name in (ORACLE, FROZEN, PAPER) if name in policies]]
        names += [name for name, _, _ in static_recipes(config) if STATIC in policies]
        names += [ALWAYS_ON] * (STATIC in policies and config.planner.streaming)
        self._boards = {name: Scoreboard(config, bins, world, is_sure=name == ORACLE) for name in names}
        self._beyond_paper = beyond_paper_model(config.network)
        self._oracle = Oracle(config, world) if ORACLE in policies else None

    def play(self, now: float, samples: Iterable[Sample]) -> None:
        world = self._world
        while self._next[0] < now:
            self._take_change()
        for sample in samples:
            world.observe(sample)
        while self._next[0] == now:
            self._take_change()
        if self._oracle and (plans := self._oracle.plans(world.changed)):
            self._boards[ORACLE].update(now, (), plans)
        if world.changed:
            for board in self._boards.values():
                board.update(now, world.changed, ())
            for link in world.changed:
                self._history.see(world.links[link])
            world.changed.clear()

    def _take_change(self) -> None:
        time, policy, plans = self._next
        self._boards[policy].update(time, (), plans)
        self._next = next(self._changes)

    def result(self, request: AnyRequest) -> RequestResult:
        best = self._boards[ORACLE].score(request.name).good_pairs if self._oracle else None
        scores = {
            policy: board.score(request.name, best)
            for policy, board in self._boards.items()
            if not (isinstance(request, CVRequest) and policy.startswith(STATIC) and policy != UNPURIFIED)
            and (policy != ALWAYS_ON or isinstance(request, PathRequest))
        }
        if PAPER in scores and self._beyond_paper:
            note = f"its model cannot honour {self._beyond_paper}, so it makes no plan"
            scores[PAPER] = structs.replace(scores[PAPER], note=note)
        return self._history.result(request, scores)
