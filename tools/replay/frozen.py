"""The plan that a lab without apcd would run: one plan, which suits its links as they usually are.

The first plan would not do. It may answer one lucky sample, an outage or a wrong config, and any policy would
seem to gain on it. So the config's plan and those that ``adaptive`` had at even moments of the log are each
tried at many more.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

from apcd.core.engine.machine import Engine
from apcd.core.models.model import Links
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.kinds import AnyPlan
from apcd.tools.replay.scoreboard import Scoreboard
from apcd.tools.replay.world import World
from apcd.trace_file import Sample

_MOMENTS, _TRIALS_EACH = 20, 5
"""The trials tell plans apart to about a hundredth of a log, at up to 2,000 evaluations for a request."""


class Kept(NamedTuple):
    plan: AnyPlan
    links: Links
    """The values that it was run on."""


class Candidates:
    def __init__(self, start: float, end: float) -> None:
        trials = _MOMENTS * _TRIALS_EACH
        self._trials = [start + (end - start) * (number + 0.5) / trials for number in range(trials)]
        self._due = [-math.inf, *self._trials[_TRIALS_EACH // 2 :: _TRIALS_EACH]]
        self._kept: dict[str, list[Kept]] = {}

    def note(self, engine: Engine, until: float) -> None:
        """The engine's plans hold for the moments before ``until``. Call it first before any sample."""
        if _passed(self._due, until):
            links = dict(engine.links)
            for name, plan in engine.plans.items():
                known = self._kept.setdefault(name, [])
                if not any(
                    same_steps(plan, one.plan) and one.plan.feasible >= plan.feasible for one in known
                ):
                    known.append(Kept(plan, links))

    def best(
        self, samples: Iterable[Sample], world: World, new_judge: Callable[[], Scoreboard]
    ) -> list[Kept]:
        """For each request, the one with the most good pairs. It plays the samples to the judges' world."""
        due, goodputs = self._trials.copy(), {name: [0.0] * len(kept) for name, kept in self._kept.items()}
        judges = [
            new_judge() for _ in range(max(map(len, goodputs.values())))
        ]  # Each keeps its plans' models.
        for sample in chain(samples, [None]):
            if moments := _passed(due, sample.ts if sample else math.inf):
                for name, sums in goodputs.items():
                    for index, (plan, _) in enumerate(self._kept[name]):
                        sums[index] += moments * judges[index].goodput_alone(plan)
            if sample:
                world.observe(sample)
        return [
            max(zip(goodputs[name], kept, strict=True), key=lambda one: (one[0], one[1].plan.feasible))[1]
            for name, kept in self._kept.items()
        ]


def _passed(due: list[float], until: float) -> int:
    """Take the moments before ``until`` out of the list, and count them."""
    count = bisect_left(due, until)
    del due[:count]
    return count
