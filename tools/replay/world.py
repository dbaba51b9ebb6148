"""What the hardware really was at each moment of a log, as far as that can be known."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from msgspec import structs

from apcd.config import Config
from apcd.core.belief.counts import bell_with
from apcd.core.belief.filter import Block, Filter
from apcd.core.belief.hardware import Belief
from apcd.core.belief.slopes import slopes_of
from apcd.core.belief.variables import Key
from apcd.core.belief.watch import Watch
from apcd.core.engine.estimation.metrics import METRICS
from apcd.core.engine.estimation.monitor import Arrival
from apcd.core.engine.estimation.reading import Reading, worse_links
from apcd.core.engine.estimation.sample import COUNTED_KEYS, METRIC_OF, checked_sample, error_mix
from apcd.core.engine.estimation.table import LinkTable, SavedBeliefs
from apcd.core.engine.policy import ReplanPolicy, Smoothing
from apcd.core.models.model import Links
from apcd.core.network.options import PlannerOptions
from apcd.core.planners.planner import AnyPlanner
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.tools.replay.hindsight import Hindsight
from apcd.tools.replay.pools import raw_probe
from apcd.trace_file import Sample

_EVERY_SAMPLE = Smoothing(f0=0, loss_db=0, p1=0, p2=0, p_meas=0, t2_s=0)
_OF_COUNTS = COUNTED_KEYS | {"attempts"}

Learnt = list[tuple[float, list[Block]]]
"""What holds on top of the smoothed series, and from when. The latest comes first."""


class World:
    """With no ``hindsight``, it follows a synthetic trace's values before noise."""

    def __init__(self, config: Config, hindsight: Hindsight | None, learnt: Learnt) -> None:
        network, self._is_synthetic = config.network, hindsight is None
        if hindsight:
            hindsight.rewind()
            self._table = LinkTable(network, config.planner, config.replan, hindsight.recalling)
        else:
            self._table = LinkTable(network, config.planner, ReplanPolicy(smoothing_s=_EVERY_SAMPLE))
        self._network, self._learnt = network, learnt.copy()
        self._counted = hindsight.counted() if hindsight else {}
        self._read = hindsight.links_with("f0") if hindsight else []
        self._belief = self._table.belief
        """It has the series, and what was learnt on top once ``_stack`` has made it another."""
        if learnt:
            self._stack()
            self._belief.watches = {name: Watch(0.0) for name in network.links}
            self._advance(-math.inf)
        self.changed = self._belief.changed
        """The links that have changed since this was cleared."""

    @property
    def links(self) -> Links:
        return self._belief.links

    def start_learning(self) -> Belief:
        self._stack()
        self._belief.read_anew("f0", self._read)
        return self._belief

    def _stack(self) -> None:
        """The table's own belief would forget what was learnt at the first reading of a series."""
        self._belief = Belief(self._network)

    def observe(self, sample: Sample) -> dict[str, Any]:
        """Returns those of a link's counts that are in no series."""
        name, table, left = sample.link, self._table, dict[str, Any]()
        if self._learnt:
            self._advance(sample.ts)
        if sample.kind == "path":
            return left
        values = true_values(sample) if self._is_synthetic else sample.values
        arrival = Arrival(sample.ts, sample.stamp, sample.ts)
        if sample.kind == "node":
            table.observe_node(name, values, arrival)
        elif "paused" not in values and (name in self._counted or not COUNTED_KEYS.isdisjoint(values)):
            left = self._observe_counted(name, checked_sample(values), arrival)
        else:
            table.observe(name, values, arrival)
        while self._belief is not table.belief and table.changed:
            self._belief.say(table.believed[table.changed.popitem()[0]])
        return left

    def _observe_counted(self, name: str, sample: dict[str, Any], arrival: Arrival) -> dict[str, Any]:
        series, link = self._counted.get(name, {}), self._network.links[name]
        unpooled = {key: value for key, value in sample.items() if METRIC_OF.get(key, key) not in series}
        if read := {key: value for key, value in unpooled.items() if key not in _OF_COUNTS}:
            self._table.observe(name, read, arrival)
        if sum(one.add(0.0, None, arrival.now) for one in series.values()):
            levels = {key: one.level for key, one in series.items()}
            values: dict[str, Any] = {
                key: METRICS[key].value(levels.pop(key)) for key in METRICS & series.keys()
            }
            if "f0" in values:
                values["bell"] = bell_with(values.pop("f0"), error_mix(link, levels))
            self._table.restore(name, values, {}, SavedBeliefs())
        left = {key: value for key, value in unpooled.items() if key in _OF_COUNTS}
        if "probe" in sample and not raw_probe(sample):
            left["probe"] = sample["probe"]
        return left | {"alpha": sample["alpha"]} if left and "alpha" in sample else left

    def _advance(self, now: float) -> None:
        while self._learnt and self._learnt[-1][0] <= now:
            belief = self._belief
            belief.filter = Filter(self._learnt.pop()[1]).snapshot()
            for block in belief.filter.blocks:
                block.rows["shown"] = math.inf  # These links hold none of it yet.
            belief.configure(self._network, belief.said)
            belief.show_moves(belief.filter.blocks)
            belief.changed.update(dict.fromkeys(belief.links))

    def lack(self, request: str) -> float:
        """The fidelity that its delivered pairs had beyond what the links explain."""
        counted = self._belief.filter
        return counted.estimate({Key("lack", request): 1.0}, -math.inf)[0] if counted.blocks else 0.0

    def spread(self, request: str, links: tuple[str, ...], change: Callable[[Links], float]) -> float:
        """The standard deviation of a plan's fidelity. ``change`` is what other links would do to it."""
        readings = []
        for name, (_, doubts) in self._table.readings(links).items():
            counted = {("", key): one.sd for key, one in self._counted.get(name, {}).items() if one.sd}
            readings.append(Reading(self.links[name], {**doubts, **counted}))
        spreads, learnt = [change(one) for one in worse_links(readings)], self._belief.filter
        if learnt.blocks:
            own = [self.links[name] for name in links]
            found = slopes_of(lambda moved: np.array([change(moved)]), own, self._network, learnt.homes)
            slopes = {key: float(one[0]) for key, one in found.items()} | {Key("lack", request): 1.0}
            spreads.append(math.sqrt(learnt.estimate(slopes, -math.inf)[1]))
        return math.hypot(*spreads)

    def is_as_described(self, request: str, links: tuple[str, ...]) -> bool:
        """Whether the log does not show these links to differ from the config."""
        return not self.lack(request) and all(
            math.isclose(
                *[metric.read(each[name].at(node)) or 0.0 for each in (self.links, self._network.links)]
            )
            for name in links
            for node in self.links[name].nodes
            for metric in METRICS.values()
        )


def true_values(sample: Sample) -> Mapping[str, object]:
    if sample.truth is None:
        raise InputError("--truth needs a synthetic trace that holds the values before noise")
    return sample.truth


def true_options(config: Config) -> PlannerOptions:
    """The world follows the operational model, whichever the config names."""
    return structs.replace(config.planner, model="operational")


def true_planners(config: Config) -> dict[str, AnyPlanner]:
    """By request."""
    options, router = true_options(config), Router(config.network)
    return {request.name: planner_for(request, router, options) for request in config.requests}
