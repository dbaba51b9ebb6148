"""What the hardware really was at each moment of a log, as far as that can be known."""

import math
from collections.abc import Mapping

from msgspec import structs

from apcd.config import Config
from apcd.core.engine.estimation.metrics import METRICS
from apcd.core.engine.estimation.monitor import Arrival, Estimator
from apcd.core.engine.estimation.reading import Reading
from apcd.core.engine.estimation.table import LinkTable
from apcd.core.engine.policy import ReplanPolicy, Smoothing
from apcd.core.models.model import Links
from apcd.core.planners.planner import AnyPlanner
from apcd.core.planners.registry import planner_for
from apcd.core.routing.router import Router
from apcd.errors import InputError
from apcd.trace_file import Sample

_EVERY_SAMPLE = Smoothing(f0=0, loss_db=0, p1=0, p2=0, p_meas=0, t2_s=0)


class World:
    """With no ``estimator``, it follows a synthetic trace's values before noise.

    ``learnt`` is what each path's delivered pairs showed in the end. It holds for all of the time.
    """

    def __init__(self, config: Config, estimator: Estimator | None, learnt: Mapping[str, object]) -> None:
        self._network, self._learnt, self._is_synthetic = config.network, learnt, estimator is None
        if estimator is None:
            self._table = LinkTable(config.network, config.planner, ReplanPolicy(smoothing_s=_EVERY_SAMPLE))
        else:
            self._table = LinkTable(config.network, config.planner, config.replan, estimator)
        self.links = self._table.believed
        self.changed = self._table.changed
        """The links that have changed since this was cleared."""

    def observe(self, sample: Sample) -> None:
        if sample.kind != "path":
            values = true_values(sample) if self._is_synthetic else sample.values
            observe = self._table.observe if sample.kind == "link" else self._table.observe_node
            observe(sample.link, values, Arrival(sample.ts, sample.stamp, sample.ts))

    def seen_by(self, request: str, links: Links, nodes: tuple[str, ...] = ()) -> Links:
        """The links with what the request's delivered pairs showed of them."""
        return links

    def is_as_described(self, request: str, links: tuple[str, ...]) -> bool:
        """Whether the log does not show these links to differ from the config."""
        return request not in self._learnt and all(
            math.isclose(
                *[metric.read(each[name].at(node)) or 0.0 for each in (self.links, self._network.links)]
            )
            for name in links
            for node in self.links[name].nodes
            for metric in METRICS.values()
        )

    def readings(self, links: tuple[str, ...]) -> list[Reading]:
        return list(self._table.readings(links).values())


def true_values(sample: Sample) -> Mapping[str, object]:
    if sample.truth is None:
        raise InputError("--truth needs a synthetic trace that holds the values before noise")
    return sample.truth


def true_planners(config: Config) -> dict[str, AnyPlanner]:
    """By request. The world follows the operational model, whichever the config names."""
    options, router = structs.replace(config.planner, model="operational"), Router(config.network)
    return {request.name: planner_for(request, router, options) for request in config.requests}
