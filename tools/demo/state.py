"""What the demo has seen so far."""

from collections import deque
from typing import NamedTuple

import msgspec
from msgspec import structs

from apcd.config import Config
from apcd.core.network.link import Link
from apcd.protocol import PlanUpdate
from apcd.protocol.plans.comparison import same_steps
from apcd.protocol.plans.plan import Plan
from apcd.protocol.wire.replies import LinkStatus, PathStatus, Status
from apcd.tools.replay.world import true_planners

_HISTORY = 400  # More than the widest chart or the longest list shows.


class Change(NamedTuple):
    seconds: float
    version: int
    plan: Plan
    why: str


class DemoState:
    def __init__(self, config: Config, hardware: dict[str, Link], first: PlanUpdate) -> None:
        self.nodes = tuple(config.network.neighbours)
        self.hardware = hardware
        """The truth, which the daemon is never told."""
        self.seconds = 0.0
        self.plan = msgspec.convert(first.plan, Plan)
        self.changes = deque([Change(0.0, first.steps_version, self.plan, first.why)], maxlen=_HISTORY)
        self.change_count = 0
        self.path = PathStatus(path=first.path, kind="path", target_fidelity=self.plan.target_fidelity)
        self.links: tuple[LinkStatus, ...] = ()
        self.raw_fidelities = {name: deque[float | None](maxlen=_HISTORY) for name in hardware}
        self.doubts = deque[float | None](maxlen=_HISTORY)
        """Half the width of the path's interval."""
        self.truth: float | None = None
        """The fidelity of the plan in force on the true hardware, while it makes pairs."""
        self._planner = true_planners(config)[first.path]

    def take_plan(self, update: PlanUpdate) -> None:
        self.plan = msgspec.convert(update.plan, Plan)
        last = self.changes[-1].plan
        if self.plan.feasible != last.feasible or not same_steps(self.plan, last):
            self.changes.append(Change(self.seconds, update.steps_version, self.plan, update.why))
            self.change_count += 1

    def take_status(self, status: Status, seconds: float) -> None:
        self.seconds, (self.path,), self.links = seconds, status.paths, status.links
        for link in self.links:
            self.raw_fidelities[link.link].append(link.values["f0"] if link.values["up"] else None)
        bounds = self.path.fidelity_interval
        self.doubts.append((bounds[1] - bounds[0]) / 2 if bounds else None)
        true = self._planner.assess(structs.replace(self.plan, target_fidelity=0.0), self.hardware)
        self.truth = true.predicted.fidelity if true.feasible and self.plan.feasible else None
