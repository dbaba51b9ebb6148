"""The true hardware: how it changes, and what a plan delivers on it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from apcd.config import Config
from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.link import METRICS
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.wire.messages import QBERS
from apcd.tools.logs.log import Log
from apcd.tools.testbed.execution import on_real_circuits
from apcd.tools.testbed.lab import Lab

_NO_RATE_HZ = 1e-6  # Less than a pair a week, as over a dark link.


class Change(NamedTuple):
    """New true values of a link or a node, under telemetry's keys."""

    time_s: float
    name: str
    values: Mapping[str, Any]
    of_node: bool = False


def changes_in(log: Log, hardware: Network) -> Iterator[Change]:
    """The log's first sample is at time 0. Counts are no values, so they give apcd's estimate from them."""
    estimate = Engine(hardware, (), PlannerOptions(), ReplanPolicy())
    for sample in log:
        time_s, name, given = sample.ts - log.start, sample.link, sample.truth or sample.values
        if sample.kind == "node" and "paused" not in given:
            yield Change(time_s, name, given, of_node=True)
        elif sample.kind == "link":
            values = {key: value for key, value in given.items() if key in METRICS}
            is_by_basis = not given.keys().isdisjoint(("counts", *QBERS))
            if is_by_basis or "attempts" in given:
                estimate.observe(name, given, time_s)
                estimate.settle(time_s)
                if is_by_basis:
                    values["bell"] = estimate.links[name].state
                if "attempts" in given:
                    values["loss_db"] = estimate.links[name].total_loss_db
            yield Change(time_s, name, values)


class Truth:
    def __init__(self, config: Config, hardware: Network, lab: Lab) -> None:
        self.links, self._hardware, self._lab = dict(hardware.links), hardware, lab
        self._requests = {request.name: request for request in config.requests}
        self._options = config.planner
        self._fidelities: dict[object, float | None] = {}

    def change(self, change: Change) -> None:
        if change.of_node:
            self._hardware.check_node(change.name)
            node = self._lab.nodes[change.name] = self._lab.nodes[change.name].updated(change.values)
            links = [self.links[name].with_node(node) for name in self._lab.links_of(node.name)]
        else:
            links = [self.links[self._hardware.link(change.name).name].updated(change.values)]
        for link in links:
            self.links[link.name] = link
            self._lab.change(link)
        self._fidelities.clear()

    def fidelity(self, plan: AnyPlan) -> float | None:
        """None if the plan makes no pairs on this hardware."""
        if (key := (plan.path, plan.nodes, plan.steps)) not in self._fidelities:
            assert isinstance(plan, Plan | GHZPlan)
            request = self._requests[plan.path]
            try:
                true = on_real_circuits(plan, request, self._hardware, self.links, self._options).predicted
                self._fidelities[key] = true.fidelity if true.rate_hz > _NO_RATE_HZ else None
            except InputError:  # The hardware cannot run these steps.
                self._fidelities[key] = None
        return self._fidelities[key]
