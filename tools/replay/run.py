"""One pass over a log, with every policy beside the others."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Protocol

from msgspec import structs

from apcd.config import Config
from apcd.controller import APCController
from apcd.core.cv.request import CVRequest
from apcd.core.engine.decision import Decision
from apcd.core.network.link import METRICS, Link
from apcd.core.plans.kinds import AnyPlan
from apcd.core.requests.kinds import AnyRequest
from apcd.core.validation.errors import InputError
from apcd.tools.replay.baselines import UNPURIFIED, static_plan, static_recipes
from apcd.tools.replay.history import History
from apcd.tools.replay.result import (
    ADAPTIVE,
    FROZEN,
    ORACLE,
    PAPER,
    POLICIES,
    STATIC,
    ReplayResult,
    RequestResult,
    check_policies,
)
from apcd.tools.replay.scoreboard import Scoreboard
from apcd.tools.replay.tally import Bins
from apcd.tools.replay.virtual_daemon import VirtualDaemon
from apcd.trace_file import Sample

_MOST_BINS = 600
_LEAST_BINS = 20
_BINS_OF_ALL_REQUESTS = 20_000
_SAMPLES_PER_PROGRESS = 50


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
    progress: Callable[[int], None] | None = None,
) -> ReplayResult:
    """Score ``adaptive`` and the other policies named.

    With ``truth``, the scores and the oracle use a synthetic trace's values before measurement noise.
    """
    check_policies(policies)
    if not config.requests:
        raise InputError("there is nothing to replay: the config needs a [[path]], [[ghz]] or [[cv]] table")
    parts = max(_LEAST_BINS, min(_MOST_BINS, _BINS_OF_ALL_REQUESTS // len(config.requests)))
    contest = _Contest(config, Bins(log.start, log.end, parts), policies, truth)
    samples = told = 0
    for now, moment in groupby(log, attrgetter("ts")):
        samples += contest.play(now, moment)
        if progress and samples - told >= _SAMPLES_PER_PROGRESS:
            progress(samples - told)
            told = samples
    if progress:
        progress(samples - told)
    results = {request.name: contest.result(request) for request in config.requests}
    return ReplayResult(
        start=log.start, end=log.end, samples=samples, bins=parts, truth=truth, requests=results
    )


class _Contest:
    def __init__(self, config: Config, bins: Bins, policies: Collection[str], truth: bool) -> None:
        self._config, self._bins, self._policies = config, bins, policies
        self._daemons = {ADAPTIVE: VirtualDaemon(config, bins.start)}
        if PAPER in policies:
            by_paper = replace(config, planner=structs.replace(config.planner, model="paper"))
            self._daemons[PAPER] = VirtualDaemon(by_paper, bins.start)
        self._oracle = None
        if ORACLE in policies:
            options = structs.replace(config.planner, model="operational")
            self._oracle = APCController.from_config(replace(config, planner=options))
        self._engine = self._daemons[ADAPTIVE].engine
        self._truth = truth
        self._links = dict(config.network.links) if truth else self._engine.links
        self._history = History(config)
        same_view = config.planner.model == "operational" and not truth
        self._boards = {ADAPTIVE: Scoreboard(config, bins, self._engine.checked if same_view else None)}
        self._boards |= {
            name: Scoreboard(config, bins) for name in (ORACLE, FROZEN, PAPER) if name in policies
        }
        self._fixed: list[Scoreboard] | None = None
        for name, daemon in self._daemons.items():
            self._take(name, bins.start, (), daemon.settle(bins.start))

    def play(self, now: float, samples: Iterable[Sample]) -> int:
        """Run up to ``now``, and take the samples of that instant together. Returns how many there were."""
        for name, daemon in self._daemons.items():
            for time, decisions in daemon.idle_until(now):
                self._take(name, time, (), decisions)
        changed: dict[str, None] = {}
        count = 0
        for sample in samples:
            count += 1
            if self._observe(sample):
                changed[sample.link] = None
        for name, daemon in self._daemons.items():
            self._take(name, now, changed, daemon.settle(now))
        if self._oracle:
            for link in changed:
                self._oracle.update(link, **_measured(self._links[link]))
            self._boards[ORACLE].update(now, self._links, changed, self._oracle.plan_all())
        if self._fixed is None:
            self._fixed = self._fix_plans(now)
        for board in self._fixed:
            board.update(now, self._links, changed, ())
        return count

    def _observe(self, sample: Sample) -> bool:
        if self._truth and sample.truth is None:
            raise InputError("--truth needs a synthetic trace that holds the values before noise")
        for daemon in self._daemons.values():
            taken = daemon.observe(sample)
        if taken and self._truth:
            self._links[sample.link] = self._links[sample.link].updated(sample.truth or {})
        if taken:
            self._history.see(self._links[sample.link])
        return taken

    def _take(self, policy: str, now: float, changed: Iterable[str], decisions: list[Decision]) -> None:
        new = [decision for decision in decisions if decision.changed]
        self._boards[policy].update(now, self._links, changed, [decision.plan for decision in new])
        if new and policy == ADAPTIVE:
            self._history.add(now, new)

    def _fix_plans(self, now: float) -> list[Scoreboard]:
        """Start the policies that never re-plan, from the plans that answered the first samples."""
        first = list(self._engine.plans.values())
        fixed: dict[str, list[AnyPlan]] = {FROZEN: first} if FROZEN in self._policies else {}
        if STATIC in self._policies:
            for name, protocol, rounds in static_recipes(self._config.planner):
                fixed[name] = [static_plan(plan, self._config.network, protocol, rounds) for plan in first]
                self._boards[name] = Scoreboard(self._config, self._bins)
        for name, plans in fixed.items():
            self._boards[name].update(now, self._links, (), plans)
        return [self._boards[name] for name in fixed]

    def result(self, request: AnyRequest) -> RequestResult:
        best = self._boards[ORACLE].score(request.name).good_pairs if self._oracle else None
        scores = {
            policy: board.score(request.name, best)
            for policy, board in self._boards.items()
            if not (isinstance(request, CVRequest) and policy.startswith(STATIC) and policy != UNPURIFIED)
        }
        return self._history.result(request, scores)


def _measured(link: Link) -> Mapping[str, object]:
    return {key: value for key in METRICS if (value := getattr(link, key)) is not None}
