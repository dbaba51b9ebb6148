"""The best streaming plan of a route.

The flow model offers shapes. For the most promising, short runs find the highest rung of each ladder that
meets the target. Whichever plan may still be the best is then run for longer, up to the run that predictions
rest on. All work is counted in events, and the seeds are fixed, so one question always has one answer.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from apcd.core.models.stream.model import states_after
from apcd.core.models.stream.run import FIDELITY_ERROR, RATE_ERROR, Outcome, Run, settled
from apcd.core.models.stream.stages import MAX_STEPS, encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import at_ends, hardware_table
from apcd.core.physics.lines import TOGETHER
from apcd.core.search.streaming.ladders import Layout
from apcd.core.search.streaming.room import room
from apcd.core.search.streaming.shapes import shapes
from apcd.protocol.plans import maps
from apcd.protocol.plans.steps import Step

Steps = tuple[Step, ...]

# Up to so many events in all, the search tries ladders, tells near rivals apart, and starts long runs.
_FOR_LADDERS, _FOR_RIVALS, _IN_ALL = 500_000, 850_000, 1_300_000
_SHORT, _MEDIUM, _LONG = range(3)
_LENGTHS = ((20_000, 60_000, 200), (110_000, 200_000, 1000))
"""Of short and medium runs: the fewest and the most events, and the pairs that are wanted."""

# The fastest few, and then ever sparser ones, in case pairs age more than the flow model knows.
_SHAPES_RANKED = (*range(8), 9, 11, 14, 18, 23, 29, 36, 44)
_TRIES, _TRIES_AGAIN = 5, 2  # Short runs on one ladder. More would use up the other ladders' events.
_SLACK_TO_CUT = 4.0
"""Pairs that may wait for this many others need no cut-off."""
_HOPE = 1.2
"""How much faster than the flow model a stream can be."""
_CUTOFF_RUNGS, _RUNGS_PER_DOUBLING = 25, 4  # Cut-offs 19% apart, over a factor of 64.
_SURE = 2.0
"""The standard errors by which a plan clears its target."""
_LOOSEST = 3.5
"""A plan is given up if the long run leaves more than this many times the errors that it aims for."""
_FRONTIER_POINTS = 6  # Each takes a long run.


class _Trial(NamedTuple):
    steps: Steps
    outcome: Outcome
    length: int


@dataclass
class _Ladder:
    rungs: int
    steps: Callable[[int], Steps]
    tried: dict[int, Steps] = field(default_factory=dict)


class StreamSearch:
    """For one set of link values. It keeps its short runs, which other targets can use."""

    def __init__(self, route: Route, options: PlannerOptions) -> None:
        self.route, self.options, self.table = route, options, hardware_table(route, options)
        self._room = room(route)
        self._modes = [min(link.modes, *ends) for link, ends in zip(route.links, self._room, strict=True)]
        self._runs: dict[tuple[Steps, int], Outcome] = {}

    def best(self, target: float, to_beat: float, *, secret_key: bool) -> Steps | None:
        """``to_beat`` is in pairs or bits a second, without the links' duty. None if no plan is found."""
        return _Question(self, target, to_beat, secret_key).answer()

    def survey(self) -> Iterator[Steps]:
        """A few plans from the fastest to the purest."""
        layouts = self.layouts(0.5, math.inf)
        asap = bool(at_ends(self.table, "p_bsm").min() == 1.0)
        for place in np.unique(np.linspace(0, len(layouts) - 1, min(_FRONTIER_POINTS, len(layouts))).round()):
            layout = layouts[int(place)]()
            steps = layout.steps((layout.lean + layout.rungs) // 2, asap=asap)
            if len(steps) <= MAX_STEPS and _is_precise(self.run(steps, _LONG)):
                yield steps

    def layouts(self, target: float, slowest_s: float) -> list[Callable[[], Layout]]:
        found = shapes(self.table, self._room, self._modes, self.options, target, slowest_s)
        return [partial(Layout, self.route, self.table, shape, self._modes) for shape in found]

    def run(self, steps: Steps, length: int) -> Outcome:
        if length == _LONG:
            return settled(self.table, encode_stages(self.route.tree(steps)))
        if (steps, length) not in self._runs:
            fewest, most, pairs = _LENGTHS[length]
            run = Run(self.table, encode_stages(self.route.tree(steps)), seed=length, patience=fewest / 2)
            run.advance(fewest, fewest)
            run.advance(most, pairs)
            self._runs[steps, length] = run.outcome()
        return self._runs[steps, length]


class _Question:
    def __init__(self, search: StreamSearch, target: float, to_beat: float, secret_key: bool) -> None:
        self._search, self._target, self._to_beat, self._secret_key = search, target, to_beat, secret_key
        self._ladders: list[_Ladder] = []
        self._known: dict[Steps, _Trial] = {}
        self._events = 0
        self._optimism = 0.0
        """By how much short runs have been found to overrate the fidelity."""

    def answer(self) -> Steps | None:
        for ladder, hope in self._offers():
            if self._events >= _FOR_LADDERS:
                break
            if hope > self._best_merit():
                self._ladders.append(ladder)
                self._climb(ladder, _TRIES)
        while self._events < _IN_ALL:
            is_early = self._events < _FOR_RIVALS
            trials = [(one, self._known[steps]) for one in self._ladders for steps in one.tried.values()]
            best = max(trials, key=lambda each: self._promise(each[1], is_early), default=None)
            if best is None or best[1].length == _LONG or self._merit(best[1], 1.0) <= self._to_beat:
                break
            self._confirm(*best, best[1].length + 1 if is_early else _LONG)
        long = [one for one in self._known.values() if one.length == _LONG]
        sure = [one for one in long if self._merit(one, -_SURE) > self._to_beat]
        return max(sure, key=self._merit).steps if sure else None

    def _promise(self, trial: _Trial, is_early: bool) -> tuple[bool, float]:
        """Late in the search there may be only one more run, so it goes to a plan that is sure to pass."""
        if is_early:
            return True, self._merit(trial, 1.0)
        is_sure = trial.length == _LONG or self._clearance(trial) >= trial.outcome.fidelity_error
        return is_sure and self._merit(trial) > self._to_beat, self._merit(trial)

    def _confirm(self, ladder: _Ladder, trial: _Trial, length: int) -> None:
        longer = self._run(trial.steps, length)
        if -math.inf < self._clearance(longer) < 0.0:
            missed = self._clearance(trial) - self._clearance(longer)
            # Late in the search there is no time for another miss.
            self._optimism += missed if length == _LONG else 0.25 * missed
            self._climb(ladder, _TRIES_AGAIN)

    def _offers(self) -> Iterator[tuple[_Ladder, float]]:
        """Ladders, the most promising first, each with the most that it might deliver."""
        search, slowest_s = self._search, _HOPE / self._to_beat if self._to_beat else math.inf
        layouts = search.layouts(self._target, slowest_s)
        success = at_ends(search.table, "p_bsm").min()
        offers = []
        for layout in (layouts[place]() for place in _SHAPES_RANKED if place < len(layouts)):
            if len(layout.steps(0, asap=False)) > MAX_STEPS:
                continue
            wait_s, worth = self._affordable_wait_s(layout), self._worth(layout.shape.state)
            hope, slack = worth / layout.shape.seconds, wait_s / layout.shape.seconds
            # Rough parts of the hope that each kind of ladder reaches, to put them in order.
            buffered, cut = slack / (slack + 0.7) * min(slack / 0.4, 1.0), slack / (slack + 0.9)
            for asap in (True, False) if success < 1.0 else (True,):
                suits = 1.0 if asap == (success > 0.9) else 0.75
                offers.append(
                    (hope * buffered * suits, _Ladder(layout.rungs, partial(layout.steps, asap=asap)), hope)
                )
            if search.options.cutoffs and slack < _SLACK_TO_CUT and len(search.table) > 1:
                for asap in (False, True) if slack < 1.0 and success > 0.9 else (False,):
                    cutoffs = _Ladder(_CUTOFF_RUNGS, partial(_with_cutoff, layout, asap, wait_s))
                    offers.append((hope * cut * (0.75 if asap else 1.0), cutoffs, hope))
        for _, ladder, hope in sorted(offers, key=lambda offer: -offer[0]):
            yield ladder, _HOPE * hope

    def _affordable_wait_s(self, layout: Layout) -> float:
        """How long the pairs may wait for each swap."""
        search, shape = self._search, layout.shape
        stages = encode_stages(search.route.tree(layout.steps(0, asap=False)))
        takers = stages["ends"]["taker"]
        waits = 0.1 * shape.seconds * ((stages["line"]["kind"][takers] == TOGETHER) & (takers >= 0))
        fresh, aged = (
            states_after(search.table, stages, each).states[-1, 0] for each in (0.0 * waits, waits)
        )
        spare = shape.state[0] - self._target
        if self._secret_key:
            spare = min(spare, 0.08 * maps.secret_fraction(shape.state))
        return float(0.2 * shape.seconds * max(spare, 1e-9) / max(fresh - aged, 1e-12))

    def _climb(self, ladder: _Ladder, tries: int) -> None:
        """Find the highest rung that meets the target, by false position."""
        for _ in range(tries):
            clearances = {rung: self._clearance(self._known[steps]) for rung, steps in ladder.tried.items()}
            high = min(
                (rung for rung, by in clearances.items() if -math.inf < by < 0.0), default=ladder.rungs
            )
            low = max((rung for rung in clearances if rung < high), default=-1)
            if high - low <= (1 if high == ladder.rungs or low < 0 else max(high // 12, 1)):
                break
            if high == ladder.rungs:
                rung = high - 1
            elif self._known[ladder.tried[high]].outcome.seconds * self._best_merit() >= 1.0:
                break
            elif low < 0 or clearances[low] < 0.0:
                rung = low + (high - low + 1) // 3
            else:
                part = clearances[low] / (clearances[low] - clearances[high])
                rung = low + round(min(max(part, 0.15), 0.85) * (high - low))
            self._try(ladder, min(max(rung, low + 1), high - 1))
        if self._secret_key:  # Fresher pairs hold more key.
            met = [rung for rung, steps in ladder.tried.items() if self._clearance(self._known[steps]) >= 0.0]
            for part in (0.6, 0.35, 0.15) if met else ():
                self._try(ladder, int(part * max(met)))

    def _try(self, ladder: _Ladder, rung: int) -> None:
        ladder.tried[rung] = steps = ladder.steps(rung)
        if steps not in self._known:
            self._run(steps, _SHORT)

    def _run(self, steps: Steps, length: int) -> _Trial:
        self._known[steps] = trial = _Trial(steps, self._search.run(steps, length), length)
        self._events += trial.outcome.events
        return trial

    def _clearance(self, trial: _Trial) -> float:
        """Minus infinity if it delivers too seldom to tell."""
        outcome = trial.outcome
        if outcome.seconds == math.inf or (trial.length == _LONG and not _is_precise(outcome)):
            return -math.inf
        doubt = _SURE * outcome.fidelity_error
        if trial.length != _LONG:
            doubt = max(0.5 * doubt, min(doubt, _SURE * FIDELITY_ERROR)) + self._optimism
        return outcome.state[0] - doubt - self._target

    def _worth(self, state: tuple[float, float, float, float]) -> float:
        return maps.secret_fraction(state) if self._secret_key else 1.0

    def _merit(self, trial: _Trial, errors: float = -1.0) -> float:
        """With so many standard errors added. The best of many noisy runs is a lucky one."""
        if self._clearance(trial) < 0.0:
            return 0.0
        outcome = trial.outcome
        return self._worth(outcome.state) / outcome.seconds * math.exp(errors * outcome.rate_error)

    def _best_merit(self) -> float:
        return max([self._to_beat, *map(self._merit, self._known.values())])


def _with_cutoff(layout: Layout, asap: bool, wait_s: float, rung: int) -> Steps:
    """The newest pair is fresh however full the buffer is, but the oldest is not."""
    cutoff_s = float(f"{0.5 * wait_s * 2.0 ** (rung / _RUNGS_PER_DOUBLING):.3g}")
    buffers = layout.lean if asap else (layout.lean + layout.rungs) // 2
    return layout.steps(buffers, asap=asap, cutoff_s=cutoff_s)


def _is_precise(outcome: Outcome) -> bool:
    return outcome.rate_error <= _LOOSEST * RATE_ERROR and outcome.fidelity_error <= _LOOSEST * FIDELITY_ERROR
