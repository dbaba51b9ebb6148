"""The one interface of the executors, and which plans they execute for how long."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from msgspec import structs

from apcd.config import Config
from apcd.core.models.path import node_shortfall
from apcd.core.routing.calibration import kept
from apcd.core.routing.timetable import with_share
from apcd.protocol.plans.cv import CVPlan
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.terminal import format_duration
from apcd.tools.execute.measured import Measured

Advance = Callable[[float], object]
"""Takes each further number of pairs delivered."""

_USUAL_S = 10
"""How long a plan runs unless the pairs are given: a user is waiting."""


class NotExecuted(Exception):
    """Why a plan is left out. The others still run."""


class Trial(NamedTuple):
    plan: Plan | GHZPlan
    pairs: int
    warning: str | None = None


class Executor(ABC):
    usual_pairs: int
    raw_pairs_per_s: float
    """Roughly, on one core."""
    most_unasked: float
    """The raw pairs beyond which a plan runs only if the pairs are given, and then with a warning."""
    most_raw_pairs: float

    def __init__(self, config: Config) -> None:
        self.config = config
        self.requests = {request.name: request for request in config.requests}
        self.kept: dict[str, float] = {}
        """By plan, the part of its rate that calibration leaves."""

    @abstractmethod
    def prepare(self, plan: Plan | GHZPlan, pairs: int | None) -> tuple[Plan | GHZPlan, float]:
        """The plan with the prediction that a run should match, and the raw pairs drawn for each delivery."""

    @abstractmethod
    def run(self, plan: Plan | GHZPlan, pairs: int, seed: int, advance: Advance) -> Measured:
        """The plan has its links to itself."""

    def trial(self, plan: AnyPlan, pairs: int | None) -> Trial:
        """Raises ``NotExecuted`` if the plan cannot run, or would take too long."""
        network = self.config.network
        if isinstance(plan, CVPlan):
            raise NotExecuted("a CV plan has no circuit to execute")
        if isinstance(plan, GHZPlan) and plan.passes:
            raise NotExecuted("its stabiliser passes are an estimate, with no circuit to execute")
        if down := [name for name in plan.links if not network.links[name].up]:
            raise NotExecuted(f"link {down[0]!r} is down")
        for arm in plan.arms if plan.steps else ():
            if lacking := node_shortfall(network.route(arm.nodes), arm.tree):
                raise NotExecuted(f"it {lacking}")
        plan, raw_pairs = self.prepare(plan, pairs) if plan.steps else (plan, 0.0)
        if plan.predicted.makespan_s is None:
            raise NotExecuted(plan.reason or "it never delivers")
        if (part := kept(plan, network.links)) < 1.0:  # A run counts that time too.
            self.kept[plan.path] = part
            plan = plan if plan.share < 1.0 else with_share(plan, part)
            predicted = structs.replace(plan.predicted, rate_hz=plan.predicted.rate_hz * part)
            plan = structs.replace(plan, predicted=predicted, share=plan.share / (part or 1.0))
        count = pairs or max(min(self.usual_pairs, int(_USUAL_S * self.raw_pairs_per_s / raw_pairs)), 2)
        if (work := count * raw_pairs) <= self.most_unasked:
            return Trial(plan, count)
        cost = f"{count:,} pairs take about {work:.1e} raw pairs"
        if work > self.most_raw_pairs:
            raise NotExecuted(f"{cost}, and the limit is {self.most_raw_pairs:.0e}")
        cost += f", or some {format_duration(work / self.raw_pairs_per_s)}"
        if not pairs:
            raise NotExecuted(f"{cost}; --pairs {count} runs it even so")
        return Trial(plan, count, cost)
